"""Many small matrices, in blocks of equal shape."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from covreg_jax.solvers.linalg.padding import bucket, padded_size

# Entries of a block's matrices: what a core's cache holds, or enough to fill a GPU.
_ENTRIES_ON_CPU, _ENTRIES_ELSEWHERE = 2**15, 2**23


def batch_size(width: int, rows: int) -> int:
    """Matrices in a block: a power of two."""
    entries = _ENTRIES_ON_CPU if jax.default_backend() == "cpu" else _ENTRIES_ELSEWHERE
    return min(1 << max((entries // width**2).bit_length() - 1, 0), bucket(rows))


def widened(members: np.ndarray, padding: int) -> np.ndarray:
    """Members that fill whole vector registers."""
    lacking = padded_size(members.shape[1]) - members.shape[1]
    return np.pad(members, ((0, 0), (lacking, 0)), constant_values=padding)


def in_blocks(values: np.ndarray, blocks: int, batch: int, fill: Any) -> np.ndarray:
    filled = np.full((blocks * batch, *values.shape[1:]), fill, values.dtype)
    filled[: len(values)] = values
    return filled.reshape(blocks, batch, *values.shape[1:])


def gather(tree: Any, members: jax.Array) -> Any:
    def taken(array: jax.Array) -> jax.Array:
        return array.at[members].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(lambda array: taken(array) if array.ndim else array, tree)


def each(function: Callable, *batches: Any) -> Any:
    """A CPU's batched LAPACK waits for threads that other lanes hold, so give it one matrix."""
    return lax.platform_dependent(
        *batches,
        cpu=lambda *batches: lax.map(lambda one: function(*one), batches),
        default=jax.vmap(function),
    )
