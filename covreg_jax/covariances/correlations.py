"""Correlations that are valid in every dimension, and tapers that are valid in up to three."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from covreg_jax.covariances.matern import SMOOTHNESS_RANGE, matern, matern_varying
from covreg_jax.errors import CovregError
from covreg_jax.numerics.elementwise import exp_neg
from covreg_jax.util.registry import Registry

_FAR_BEYOND = 10.0  # a log smoothness whose exponential is out of range, but not infinite


@dataclass(frozen=True)
class Correlation:
    """A function of the scaled distance r and of a smoothness, which it may ignore."""

    function: Callable[[jax.Array, Any], jax.Array]
    default: float | None = None  # of the smoothness; None if there is none
    bounds: tuple[float, float] = (0.0, math.inf)
    link: Callable[[jax.Array], jax.Array] = jnp.exp  # from delta'u to the smoothness
    varying: Callable[[jax.Array, jax.Array, jax.Array], jax.Array] | None = None
    # Whether it is a rough and a smooth Matérn, and its smoothness the smooth one's share.
    mixture: bool = False


def _matern(r: jax.Array, nu: Any) -> jax.Array:
    """M_ν(r) = 2^(1−ν)/Γ(ν) · r^ν K_ν(r), with no factor √(2ν) on r."""
    if isinstance(nu, float):
        if nu == 0.5:
            return exp_neg(r)
        if nu == 1.5:
            return (1 + r) * exp_neg(r)
        if nu == 2.5:
            return (1 + r * (1 + r / 3)) * exp_neg(r)
    return matern(r, nu)


def _powered_exponential(r: jax.Array, power: Any) -> jax.Array:
    """exp(−r^κ), for κ up to 2."""
    return jnp.where(r == 0, 1.0, exp_neg(jnp.where(r == 0, 1.0, r) ** power))


def _within_range(x: jax.Array) -> jax.Array:
    """Laplace draws, prior draws and extrapolated covariates can all pass the Matérn's limits."""
    return jnp.clip(jnp.exp(jnp.minimum(x, _FAR_BEYOND)), *SMOOTHNESS_RANGE)


def _below_two(x: jax.Array) -> jax.Array:
    return 2 * jax.nn.sigmoid(x)


CORRELATIONS = Registry(
    "correlation",
    {
        "matern": Correlation(_matern, 0.5, SMOOTHNESS_RANGE, _within_range, matern_varying),
        "matern_mixture": Correlation(_matern, 0.5, (0.0, 1.0), jax.nn.sigmoid, mixture=True),
        "gaussian": Correlation(lambda r, _: exp_neg(r * r)),
        "powered_exponential": Correlation(_powered_exponential, 1.0, (0.0, 2.0), _below_two),
        "rational_quadratic": Correlation(lambda r, power: (1 + r * r) ** -power, 1.0),
    },
    " For your own, first call cr.register_correlation.",
)

HALF_INTEGERS = (0.5, 1.5, 2.5)


def _half_integer_matern(r: jax.Array, nu: jax.Array) -> jax.Array:
    return (1 + r * (jnp.where(nu > 1, 1.0, 0.0) + r * jnp.where(nu > 2, 1 / 3, 0.0))) * exp_neg(r)


# Which of the three it is, is data: one program serves them all.
ANY_HALF_INTEGER = Correlation(_half_integer_matern, link=jnp.asarray)

# Functions of the distance as a share of the taper's range, from 0 to 1.
TAPERS: Registry[Callable[[jax.Array], jax.Array]] = Registry(
    "taper",
    {
        "spherical": lambda r: (1 - r) ** 2 * (1 + r / 2),
        "wendland": lambda r: (1 - r) ** 4 * (1 + 4 * r),
    },
)


def register_correlation(
    name: str, function: Callable[..., jax.Array], *, smoothness: float | None = None
) -> None:
    """Offer an elementwise JAX function as `cr.Model(correlation=name)`.

    Args:
        name: By which models and saved fits refer to it.
        function: `function(r)` of the scaled distance, or `function(r, smoothness)`. It must be a
            correlation in every dimension, or covariances may not be positive definite.
        smoothness: The default, for a function that takes one.

    Example:
        >>> cr.register_correlation("cauchy", lambda r: 1 / (1 + r**2))
        >>> model.replace(correlation="cauchy").correlation
        'cauchy'
    """
    takes_two = function if smoothness is not None else lambda r, _: function(r)
    at_zero = takes_two(jnp.zeros(2), smoothness)
    if jnp.shape(at_zero) != (2,) or not jnp.allclose(at_zero, 1):
        raise CovregError(
            f"The correlation {name!r} must work elementwise and be 1 at distance 0, "
            f"but for two zeros it gives {at_zero}."
        )
    CORRELATIONS[name] = Correlation(takes_two, smoothness)
