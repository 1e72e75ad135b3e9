"""Many small matrices, in blocks of equal shape."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from covreg_jax.runtime.machine import batch_bytes, by_path, is_batched
from covreg_jax.solvers.linalg.padding import padded_size

_CACHED_ENTRIES = 2**15  # of matrices that stay in a core's cache
_LIVE_MATRICES = 16  # as large as a batch, that a program may hold at once
_MOST_ENTRIES = 2**24  # enough to fill a GPU


def batch_size(width: int, count: int) -> int:
    """How many of `count` matrices of this order to take at once: a power of two."""
    entries = _CACHED_ENTRIES
    if is_batched():
        entries = min(batch_bytes() // (8 * _LIVE_MATRICES), _MOST_ENTRIES)
    return 1 << max(min(entries // width**2, count).bit_length() - 1, 0)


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


def scatter(total: jax.Array, places: jax.Array, values: jax.Array, real: jax.Array) -> jax.Array:
    """Add the `real` values to those rows. On a GPU, the padding's adds would queue at one row."""
    places = jnp.where(real, places, len(total))
    return total.at[places].add(values, mode="drop", wrap_negative_indices=False)


def each(function: Callable, items: Any, width: int) -> Any:
    """`function` of each item, which factors a matrix of this order. A GPU takes many at once."""
    batch = batch_size(width, len(jax.tree.leaves(items)[0]))
    if batch == 1:
        return lax.map(function, items)
    return by_path(
        items,
        serial=partial(lax.map, function),
        batched=partial(lax.map, function, batch_size=batch),
    )
