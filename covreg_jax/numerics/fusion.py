"""Telling XLA where one loop should end and the next begin."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

Tree = TypeVar("Tree")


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
