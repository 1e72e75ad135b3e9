"""Piecewise polynomials for log M_ν(r), fitted to SciPy's Bessel function on first use.

The variables are ν and the depth 9 − log r. Cells widen geometrically along both, so a cell's
number is the leading bits of the float, and 255 of them reach from r = 1000 to the r at which even
the roughest correlation rounds to 1. In each cell the polynomial interpolates at Chebyshev nodes.
The tables are NumPy arrays, which enter a compiled program as constants: 10 MB for one
smoothness, and 6 MB for a varying one.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import chebyshev
from scipy import special

SMOOTHNESS_RANGE = (0.04, 25.0)

# In float64, M is 1 below this range and 0 above it for every supported ν.
_DISTANCE_RANGE = (1e-215, 1000.0)
_DEPTH_AT_ONE = 9.0
_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
_DEGREE = 7
_NODES = chebyshev.chebpts1(_DEGREE + 1)


def log_matern(r: jax.Array, nu: jax.Array) -> jax.Array:
    """log M_ν(r) for one ν, which first reduces the table to a single curve."""
    row, across = _SMOOTHNESS.locate(nu)
    powers = jnp.stack([across**power for power in range(_DEGREE + 1)])
    # XLA would repeat an elementwise form of this product for every distance.
    curve = jnp.tensordot(powers, _take(_single_table(), row), 1)
    cell, along = _locate_distance(r)
    return _horner([_take(term, cell) for term in curve], along)


def log_gamma_matern(r: jax.Array, nu: jax.Array) -> jax.Array:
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
