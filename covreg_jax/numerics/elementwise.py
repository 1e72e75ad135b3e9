"""Elementwise functions for the inner loop over pairs of sites, and where XLA should end a loop."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

_TAYLOR = [math.log(2) ** power / math.factorial(power) for power in range(13)]  # of 2^x
_ARTANH = [2 / (2 * power + 1) for power in range(16)]
_LARGEST = 700.0

Tree = TypeVar("Tree")


@jax.custom_jvp
def exp_neg(x: jax.Array) -> jax.Array:
    """exp(−x) for x ≥ 0, to the rounding of x. Beyond 700 it stays at 1e-304."""
    if x.dtype != jnp.float64:
        return jnp.exp(-x)
    return lax.platform_dependent(x, cpu=_polynomial_exp_neg, default=lambda x: jnp.exp(-x))


exp_neg.defjvps(lambda dx, value, x: -value * dx)


def _polynomial_exp_neg(x: jax.Array) -> jax.Array:
    """2^k · 2^rest. XLA's own float64 exp divides, and the divider is what a CPU waits for."""
    power = jnp.where(x > _LARGEST, _LARGEST, x) * -math.log2(math.e)
    exponent = lax.round(power, lax.RoundingMethod.TO_NEAREST_EVEN)
    # Adding 2**52 leaves the biased exponent in the low bits, with no conversion to integer.
    bits = lax.bitcast_convert_type(exponent + (2.0**52 + 1023), jnp.int64) << 52
    return _estrin(_TAYLOR, power - exponent) * lax.bitcast_convert_type(bits, jnp.float64)


@jax.custom_jvp
def softplus(x: jax.Array) -> jax.Array:
    """log(1 + exp(x)), through log(1 + t) = 2 artanh(t/(2 + t)). XLA's log does not vectorise."""
    t = exp_neg(jnp.abs(x))
    s = t / (2 + t)
    return jnp.maximum(x, 0) + s * _estrin(_ARTANH, s * s)


softplus.defjvps(lambda dx, _, x: jax.nn.sigmoid(x) * dx)


def _estrin(coefficients: list, x: jax.Array) -> jax.Array:
    """A polynomial by pairs of terms, whose products a CPU overlaps, unlike Horner's."""
    while len(coefficients) > 1:
        low, high = coefficients[::2], coefficients[1::2]
        coefficients = [a + b * x for a, b in zip(low, high, strict=False)] + low[len(high) :]
        x = x * x
    return coefficients[0]


@jax.custom_jvp
def distance(square: jax.Array) -> jax.Array:
    """A square root whose derivative at 0 is 0: sites that coincide do so for all parameters."""
    return jnp.sqrt(jnp.abs(square))  # rounding can leave a square just below zero


distance.defjvps(lambda dsquare, value, square: dsquare * reciprocal(2 * value))


def reciprocal(x: jax.Array) -> jax.Array:
    """1/x, and 0 at 0."""
    return jnp.where(x == 0, 0.0, 1 / jnp.where(x == 0, 1.0, x))


def unfused(function: Callable[..., Tree], *arguments: Any) -> Tree:
    """`function(*arguments)`, with its arguments and results held in memory.

    Fused into a loop over pairs, work that belongs to sites is repeated for every pair, and one
    strided load stops the whole loop from vectorising. On a CPU, XLA fuses across an optimisation
    barrier but not across a branch, so we make a branch whose other arm is never taken.
    """
    traced = jax.jit(lambda *arguments: function(*arguments))

    def never(*arguments: Any) -> Tree:
        return jax.tree.map(jnp.zeros_like, traced.eval_shape(*arguments))

    return lax.platform_dependent(
        *arguments,
        cpu=lambda *arguments: lax.cond(lax.optimization_barrier(True), traced, never, *arguments),
        default=lambda *arguments: lax.optimization_barrier(traced(*arguments)),
    )


def materialise(tree: Tree) -> Tree:
    """The same arrays, computed once and held in memory."""
    return unfused(lambda tree: tree, tree)
