"""Rows padded to a few common sizes, and small matrices in blocks of one shape."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from covreg_jax.runtime.machine import batch_bytes, by_path, is_batched

_LANES = 8  # float64s in the widest vector register
PART_ROWS, _PART_ENTRIES = 4096, 2**22

_CACHED_ENTRIES = 2**15  # of matrices that stay in a core's cache
_LIVE_MATRICES = 16  # as large as a batch, that a program may hold at once
_MOST_ENTRIES = 2**24  # enough to fill a GPU


def rows_by_group(group: np.ndarray) -> dict[int, np.ndarray]:
    order = np.argsort(group, kind="stable")
    labels, starts = np.unique(group[order], return_index=True)
    return dict(zip(labels.tolist(), np.split(order, starts[1:]), strict=False))


def padded_size(count: int) -> int:
    """Rows of a matrix that fill whole vector registers are assembled much faster."""
    return max(-(-count // _LANES), 1) * _LANES


def strip_edges(size: int, count: int) -> list[int]:
    """The ends of so many strips of about equal size, which start at whole vector registers."""
    return [*(_LANES * (size * np.arange(count) // (_LANES * count))), size]


def bucket(count: int) -> int:
    """The next power of two: a few such shapes serve every request with few compilations."""
    return max(1 << (count - 1).bit_length(), 32)


def part_size(count: int, points: int, most: int = PART_ROWS) -> int:
    """How many of `count` targets to predict at once, if each has so many points."""
    return min(bucket(count), most, bucket(_PART_ENTRIES // points**2 + 1) // 2)


def rounded(count: int) -> int:
    """At most an eighth more, so that a compiled program serves other counts."""
    step = 1 << max(count.bit_length() - 4, 0)
    return -(-count // step) * step


def padded(rows: np.ndarray, size: int, each: int = 1) -> np.ndarray:
    """With −1 for padding. Where each row stands for several points, those of the points."""
    points = (each * rows[:, None] + np.arange(each, dtype=rows.dtype)).ravel()
    return np.pad(points, (0, each * (size - len(rows))), constant_values=-1)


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
