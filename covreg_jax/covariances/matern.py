"""The Matérn correlation M_ν(r) = 2^(1−ν)/Γ(ν) · r^ν K_ν(r), for any smoothness.

Values come from piecewise polynomials for log M, fitted to SciPy's Bessel function on first use.
Their variables are ν and the depth 9 − log r. Cells widen geometrically along both, so a cell's
number is the leading bits of the float, and 255 of them reach from r = 1000 to the r at which even
the roughest correlation rounds to 1. In each cell the polynomial interpolates at Chebyshev nodes.
The tables enter a compiled program as constants: 10 MB for one smoothness, 6 MB for a varying one.

The absolute error is below 1e-12 for one smoothness and 1e-10 for a varying one. That of r ∂M/∂r
and ν ∂M/∂ν is below 1e-9 and 1e-7. Forward mode, reverse mode and higher orders all work.

M is exactly 1 at r = 0, where its derivatives in r are taken as 0, and exactly 0 from r = 1000. A
smoothness outside `SMOOTHNESS_RANGE` gives NaN, which a sampler rejects. Float64 must be on.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from numpy.polynomial import chebyshev
from scipy import special

from covreg_jax.errors import CovregError
from covreg_jax.numerics.elementwise import unfused

SMOOTHNESS_RANGE = (0.04, 25.0)

# In float64, M is 1 below this range and 0 above it for every supported ν.
_DISTANCE_RANGE = (1e-215, 1000.0)
_DEPTH_AT_ONE = 9.0
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_DEGREE = 7
_NODES = chebyshev.chebpts1(_DEGREE + 1)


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


def _derivative(function: Callable[..., jax.Array], x: jax.Array, *others: jax.Array) -> jax.Array:
    """The derivative of an elementwise function in its first argument.

    Reverse mode through the tables would store every coefficient, and scatter into them.
    """

    def derivative(x: jax.Array, *others: jax.Array) -> jax.Array:
        return jax.jvp(lambda x: function(x, *others), (x,), (jnp.ones_like(x),))[1]

    return unfused(derivative, x, *others)


@jax.custom_jvp
def _single(r: jax.Array, nu: jax.Array) -> jax.Array:
    return unfused(lambda r, nu: jnp.exp(_log_matern(r, nu)), r, nu)


_single.defjvps(
    lambda dr, value, r, nu: value * _derivative(_log_matern, r, nu) * dr,
    lambda dnu, value, r, nu: value * _derivative(lambda nu, r: _log_matern(r, nu), nu, r) * dnu,
)


def _log_pair(r: jax.Array, nu_i: jax.Array, nu_j: jax.Array) -> jax.Array:
    return _log_gamma_matern(r, (nu_i + nu_j) / 2)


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
    by_r = _derivative(_log_pair, r, nu_i, nu_j)
    by_nu = _derivative(lambda nu_i, r, nu_j: _log_pair(r, nu_i, nu_j), nu_i, r, nu_j)
    value = _varying(*arrays)
    return value, value * (by_r * dr + by_nu * (dnu_i + dnu_j) - (dlog_gamma_i + dlog_gamma_j) / 2)


def _log_matern(r: jax.Array, nu: jax.Array) -> jax.Array:
    """log M_ν(r) for one ν, which first reduces the table to a single curve."""
    row, across = _SMOOTHNESS.locate(nu)
    powers = jnp.stack([across**power for power in range(_DEGREE + 1)])
    # XLA would repeat an elementwise form of this product for every distance.
    curve = jnp.tensordot(powers, _take(_single_table(), row), 1)
    cell, along = _locate_distance(r)
    return _horner([_take(term, cell) for term in curve], along)


def _log_gamma_matern(r: jax.Array, nu: jax.Array) -> jax.Array:
    """log(Γ(ν) M_ν(r)), with broadcasting."""
    row, across = _SMOOTHNESS.locate(nu)
    column, along = _locate_distance(r)
    cell = row * len(_DEPTH.nodes()) + column
    curves = [_horner([_take(term, cell) for term in terms], along) for terms in _varying_table()]
    return _horner(curves, across)


class _Axis(NamedTuple):
    """Cells that cover `low` to `high`, 2**`bits` of them between successive powers of two."""

    low: float
    high: float
    bits: int

    def nodes(self) -> np.ndarray:
        """The interpolation nodes, with a row for each cell."""
        shift = _MANTISSA_BITS - self.bits
        numbers = np.arange(_bits(self.low) >> shift, (_bits(self.high) >> shift) + 2)
        edges = (numbers << shift).view(np.float64)
        return edges[:-1, None] + np.diff(edges)[:, None] * (_NODES + 1) / 2

    def locate(self, value: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The cell of each value, and its place in the cell from −1 to 1."""
        shift = _MANTISSA_BITS - self.bits
        number = lax.bitcast_convert_type(value, jnp.int64) >> shift
        edge = lax.bitcast_convert_type(number << shift, jnp.float64)
        exponent = (number >> self.bits) - _EXPONENT_BIAS
        place = (value - edge) * _power_of_two(self.bits + 1 - exponent) - 1
        return (number - (_bits(self.low) >> shift)).astype(jnp.int32), place


_SMOOTHNESS = _Axis(*SMOOTHNESS_RANGE, bits=3)
_DEEPEST, _SHALLOWEST = _DEPTH_AT_ONE - np.log(_DISTANCE_RANGE)
_DEPTH = _Axis(_SHALLOWEST, _DEEPEST, bits=5)


def _locate_distance(r: jax.Array) -> tuple[jax.Array, jax.Array]:
    low, high = _DISTANCE_RANGE
    # Unlike clip, where discards the overflowing second derivative at the lower end.
    r = jnp.where(r < low, low, jnp.where(r > high, high, r))
    return _DEPTH.locate(_DEPTH_AT_ONE - _log(r))


def _log(x: jax.Array) -> jax.Array:
    """log x by the series for atanh. XLA's float64 log does not vectorise on a CPU."""
    exponent = (lax.bitcast_convert_type(x, jnp.int64) - _bits(0.5**0.5)) >> _MANTISSA_BITS
    near_one = x * _power_of_two(-exponent)
    ratio = (near_one - 1) / (near_one + 1)
    series = _horner([2 / odd for odd in range(1, 19, 2)], ratio * ratio)
    return exponent.astype(jnp.int32) * np.log(2) + ratio * series


def _bits(value: float) -> np.int64:
    return np.float64(value).view(np.int64)


def _power_of_two(exponent: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type((exponent + _EXPONENT_BIAS) << _MANTISSA_BITS, jnp.float64)


def _take(table: np.ndarray | jax.Array, index: jax.Array) -> jax.Array:
    return jnp.asarray(table).at[index].get(mode="clip", wrap_negative_indices=False)


def _horner(coefficients: list, x: jax.Array) -> jax.Array:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


@cache
def _single_table() -> np.ndarray:
    """Coefficients of log M by ν cell, power of ν, power of depth and depth cell."""
    return np.ascontiguousarray(_to_powers(_series()).transpose(0, 2, 3, 1))


@cache
def _varying_table() -> list[list[np.ndarray]]:
    """Coefficients of log ΓM by power of ν, power of depth and cell."""
    series = _series().copy()
    series[..., 0] += (special.gammaln(_SMOOTHNESS.nodes()) @ _interpolator().T)[:, None]
    # Every term costs a look-up per pair, so the smallest, of total degree above _DEGREE, go.
    size = _DEGREE + 1
    terms = _to_powers(series * (np.add.outer(np.arange(size), np.arange(size)) < size))
    return [[terms[..., i, j].flatten() for j in range(size - i)] for i in range(size)]


@cache
def _series() -> np.ndarray:
    """Chebyshev coefficients of log M by ν cell, depth cell, degree in ν and degree in depth."""
    nu, r = _SMOOTHNESS.nodes(), np.exp(_DEPTH_AT_ONE - _DEPTH.nodes())
    values = _exact_log_matern(r.ravel(), nu.reshape(-1, 1)).reshape(*nu.shape, *r.shape)
    return _interpolator() @ values.transpose(0, 2, 1, 3) @ _interpolator().T


def _interpolator() -> np.ndarray:
    return np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))


def _to_powers(series: np.ndarray) -> np.ndarray:
    powers = np.zeros((_DEGREE + 1, _DEGREE + 1))
    for degree, unit in enumerate(np.eye(_DEGREE + 1)):
        powers[: degree + 1, degree] = chebyshev.cheb2poly(unit)
    return powers @ series @ powers.T


def _exact_log_matern(r: np.ndarray, nu: np.ndarray) -> np.ndarray:
    """log M for a row of distances and a column of smoothnesses."""
    values = np.zeros((len(nu), len(r)))
    # K overflows as r falls, but here only the term in r^2ν exceeds rounding, and only for rough ν.
    tiny, rough = r < 1e-8, nu[:, 0] < 0.95
    weight = special.gamma(1 - nu[rough]) / special.gamma(1 + nu[rough])
    values[np.ix_(rough, tiny)] = np.log1p(-weight * (r[tiny] / 2) ** (2 * nu[rough]))
    r = r[~tiny]
    values[:, ~tiny] = np.log(2 * (r / 2) ** nu * special.kve(nu, r) / special.gamma(nu)) - r
    return values
