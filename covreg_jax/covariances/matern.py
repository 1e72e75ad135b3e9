"""The Matérn correlation M_ν(r) = 2^(1−ν)/Γ(ν) · r^ν K_ν(r), for any smoothness.

Values come from the piecewise polynomials of `matern_table`. Against the Bessel function, the
absolute error is below 1e-12 for one smoothness and 1e-10 for a varying one. That of r ∂M/∂r and
ν ∂M/∂ν is below 1e-9 and 1e-7 respectively. Forward mode, reverse mode and higher orders all work.

M is exactly 1 at r = 0, where its derivatives in r are taken as 0, and exactly 0 from r = 1000. A
smoothness outside `SMOOTHNESS_RANGE` gives NaN, which a sampler rejects. Float64 must be on.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from covreg_jax.covariances.matern_table import SMOOTHNESS_RANGE, log_gamma_matern, log_matern
from covreg_jax.errors import CovregError
from covreg_jax.numerics.fusion import unfused

__all__ = ["SMOOTHNESS_RANGE", "matern", "matern_varying"]


@jax.jit
def matern(r: ArrayLike, nu: ArrayLike) -> jax.Array:
    """M_ν(r) for distances r ≥ 0 of any shape and one smoothness."""
    return _single(_float64(r), _supported(nu).reshape(()))


@jax.jit
def matern_varying(r: ArrayLike, nu_i: ArrayLike, nu_j: ArrayLike) -> jax.Array:
    """Γ(ν̄)/√(Γ(ν_i) Γ(ν_j)) · M_ν̄(r), where ν̄ = (ν_i + ν_j)/2, with broadcasting.

    Pass the smoothnesses as a column and a row: Γ is then evaluated per site, not per pair.
    """
    nu_i, nu_j = _supported(nu_i), _supported(nu_j)
    return _varying(_float64(r), nu_i, nu_j, lax.lgamma(nu_i), lax.lgamma(nu_j))


def _float64(value: ArrayLike) -> jax.Array:
    array = jnp.asarray(value, float)
    if array.dtype != jnp.float64:
        raise CovregError(
            'The Matérn correlation needs float64. Call jax.config.update("jax_enable_x64", True).'
        )
    return array


def _supported(nu: ArrayLike) -> jax.Array:
    nu, (low, high) = _float64(nu), SMOOTHNESS_RANGE
    return nu * jnp.where((nu >= low) & (nu <= high), 1.0, jnp.nan)


def _slope(function: Callable[..., jax.Array], x: jax.Array, *others: jax.Array) -> jax.Array:
    """The derivative of an elementwise function in its first argument.

    Reverse mode through the tables would store every coefficient, and scatter into them.
    """

    def slope(x: jax.Array, *others: jax.Array) -> jax.Array:
        return jax.jvp(lambda x: function(x, *others), (x,), (jnp.ones_like(x),))[1]

    return unfused(slope, x, *others)


@jax.custom_jvp
def _single(r: jax.Array, nu: jax.Array) -> jax.Array:
    return unfused(lambda r, nu: jnp.exp(log_matern(r, nu)), r, nu)


_single.defjvps(
    lambda dr, value, r, nu: value * _slope(log_matern, r, nu) * dr,
    lambda dnu, value, r, nu: value * _slope(lambda nu, r: log_matern(r, nu), nu, r) * dnu,
)


def _log_pair(r: jax.Array, nu_i: jax.Array, nu_j: jax.Array) -> jax.Array:
    return log_gamma_matern(r, (nu_i + nu_j) / 2)


def _pair(
    r: jax.Array, nu_i: jax.Array, nu_j: jax.Array, log_gamma_i: jax.Array, log_gamma_j: jax.Array
) -> jax.Array:
    value = jnp.exp(_log_pair(r, nu_i, nu_j) - (log_gamma_i + log_gamma_j) / 2)
    return jnp.where((r == 0) & (nu_i == nu_j), 1.0, value)


@jax.custom_jvp
def _varying(*arrays: jax.Array) -> jax.Array:
    return unfused(_pair, *arrays)


@_varying.defjvp
def _varying_jvp(arrays: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    (r, nu_i, nu_j, _, _), (dr, dnu_i, dnu_j, dlog_gamma_i, dlog_gamma_j) = arrays, tangents
    by_r = _slope(_log_pair, r, nu_i, nu_j)
    by_nu = _slope(lambda nu_i, r, nu_j: _log_pair(r, nu_i, nu_j), nu_i, r, nu_j)
    value = _varying(*arrays)
    return value, value * (by_r * dr + by_nu * (dnu_i + dnu_j) - (dlog_gamma_i + dlog_gamma_j) / 2)
