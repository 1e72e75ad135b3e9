"""Packing rows that lie close together into blocks, which share one Cholesky factor.

A block holds some rows of its own and all their neighbours, in the order of conditioning. Each of
its own rows is conditioned on every member before it. That is never less accurate than its
neighbours alone, and neighbours overlap so much that it is also quicker (Guinness, 2018).
"""

from itertools import chain
from typing import NamedTuple

import numpy as np

from covreg_jax.runtime.machine import on_cores
from covreg_jax.solvers.linalg.padding import padded_size
from covreg_jax.solvers.vecchia.ordering import order_by_place

_NEIGHBORHOODS = 6  # in a block's width
_WIDEST = 768
_LEVEL_GROWTH = 4
_STRIP, _STRIPS_AT_ONCE = 1024, 32  # rows; strips are packed side by side


class BlockShape(NamedTuple):
    width: int  # members of a block
    targets: int  # the most of them that are its own
    blocks: int  # the most that any rows of this number can need

    @classmethod
    def of(cls, rows: int, neighbors: int, *, wide: bool = False) -> "BlockShape":
        """`wide` doubles the width, which about halves the divergence from the exact density."""
        times = 2 if wide else 1
        width = padded_size(min(times * _NEIGHBORHOODS * (neighbors + 1), _WIDEST, rows))
        targets = padded_size(times * width // 4)
        fewest = min(width // (neighbors + 1), targets)
        return cls(width, targets, rows // fewest + -(-rows // _STRIP))


def pack(
    points: np.ndarray, group: np.ndarray, earlier: np.ndarray, packing: BlockShape
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each block's members, ascending, and the places of its own among them. Padding is −1.

    The rows are in the order of conditioning, and `earlier` holds their neighbours. Last comes
    their order by place.
    """
    # Rows share their neighbours if they are close both in space and in the order.
    edges = [len(points)]
    while edges[0] > 2 * packing.width:
        edges.insert(0, max(edges[0] // _LEVEL_GROWTH, packing.width))
    levels = [*map(slice, [0, *edges], edges), slice(0, None)]
    orders = on_cores(lambda at: at.start + order_by_place(points[at], group[at]), levels)
    sequence = np.concatenate(orders[:-1])

    def strips(starts: np.ndarray) -> list[tuple]:
        stops, found = np.minimum(starts + _STRIP, len(sequence)), []
        while len(starts):
            places = starts[:, None] + np.arange(packing.targets)
            rows = sequence[np.minimum(places, stops[:, None] - 1)]
            members, targets = _fullest(rows, stops - starts, earlier, packing.width)
            found.append((starts, members, targets))
            starts = starts + (targets >= 0).sum(axis=1)
            starts, stops = starts[starts < stops], stops[starts < stops]
        return found

    starts = np.arange(0, len(sequence), _STRIP)
    found = on_cores(strips, np.split(starts, range(_STRIPS_AT_ONCE, len(starts), _STRIPS_AT_ONCE)))
    starts, members, targets = map(np.concatenate, zip(*chain(*found), strict=True))
    return members[np.argsort(starts)], targets[np.argsort(starts)], orders[-1]


def _fullest(
    rows: np.ndarray, available: np.ndarray, earlier: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each line of `rows`: the block of as many of its first rows as fit."""
    lines, most = rows.shape
    needs = np.concatenate([earlier[rows], rows[..., None]], axis=2).astype(np.int64)
    keys = np.sort((needs * most + np.arange(most)[:, None]).reshape(lines, -1), axis=1)
    member, needed_by = np.divmod(keys, most)
    line, place = np.nonzero(np.diff(member, axis=1, prepend=-1))
    member, needed_by = member[line, place], needed_by[line, place]
    added = np.bincount(line * most + needed_by, minlength=rows.size).reshape(rows.shape)
    taken = np.minimum((added.cumsum(axis=1) <= width).sum(axis=1), available)

    kept = needed_by < taken[line]
    members = np.full((lines, width), -1, np.int32)
    members[np.arange(width) < np.bincount(line[kept], minlength=lines)[:, None]] = member[kept]
    targets = (members[:, None, :] == rows[..., None]).argmax(axis=2).astype(np.int32)
    return members, np.where(np.arange(most) < taken[:, None], targets, -1)
