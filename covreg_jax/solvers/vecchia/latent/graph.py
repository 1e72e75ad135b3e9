"""Which values of the field are conditioned on which, arranged on the host for passes in order."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from covreg_jax.runtime.machine import is_batched
from covreg_jax.solvers.linalg.padding import bucket

_ENTRIES = 2**23
_GROWTH = 1.1


class Graph(NamedTuple):
    """Nodes are stored so that no run of them depends on itself. The last node is padding.

    A table has a row for each node, with an entry for each parent and then one for itself.
    """

    members: Any  # (node, width): its parents, and last itself
    pairs: Any  # (node, pair): for two of its parents, their place in the flat table
    starts: Any  # of the runs
    counts: Any
    runs: Any  # how many are in use; the others are empty

    @classmethod
    def of(
        cls, parents: np.ndarray, nearby: np.ndarray, size: int, run: int
    ) -> tuple["Graph", np.ndarray]:
        """From each node's earlier parents, or −1. Also where each of those nodes is stored.

        Within a level they follow `nearby`, a rank by place, for the sake of the cache.
        """
        level, count = _levels(parents), len(parents)
        order = np.lexsort((nearby, level))
        stored = np.full(count + 1, size - 1, np.int32)
        stored[order] = np.arange(count)
        members = np.full((size, parents.shape[1] + 1), size - 1, np.int32)
        members[:count] = np.column_stack([stored[parents[order]], np.arange(count)])
        edges = np.r_[0, np.cumsum(np.bincount(level))]
        starts = np.concatenate([np.arange(low, high, run) for low, high in pairwise(edges)])
        runs, room = np.int32(len(starts)), _room(len(starts)) if is_batched() else size
        starts = np.pad(starts, (0, room - len(starts)), constant_values=count).astype(np.int32)
        counts = np.diff(starts, append=np.int32(count))
        return cls(members, _pairs(members), starts, counts, runs), stored[:-1]

    @property
    def steps(self) -> Any:
        """Of a pass. A GPU would wait for the host at each one if their number were data."""
        return len(self.starts) if is_batched() else self.runs


def _room(runs: int) -> int:
    """At most half as many again, so that like graphs share their programs."""
    most = bucket(runs)
    return most if 4 * runs > 3 * most else 3 * most // 4


def _levels(parents: np.ndarray) -> np.ndarray:
    """The longest path to each node. Few of those lie within a short stretch of the order."""
    level, start = np.append(np.zeros(len(parents), np.int32), -1), 0
    while start < len(parents):
        part = slice(start, start := min(int(_GROWTH * start) + 16, len(parents)))
        while ((deeper := level[parents[part]].max(axis=1) + 1) != level[part]).any():
            level[part] = deeper
    return level[:-1]


def _pairs(members: np.ndarray) -> np.ndarray:
    """Two parents share an entry if one is the other's parent. The rest go to the padding's."""
    size, width = members.shape
    left, right = np.tril_indices(width - 1)
    pairs = np.empty((size, len(left)), np.int32)
    step = max(_ENTRIES // (width * len(left) + 1), 1)
    for start in range(0, size, step):
        parents = members[start : start + step, :-1]
        ends = parents[:, left], parents[:, right]
        later, earlier = np.maximum(*ends), np.minimum(*ends)
        matches = members[later] == earlier[..., None]
        place = later * width + matches.argmax(axis=2)
        pairs[start : start + step] = np.where(matches.any(axis=2), place, size * width - 1)
    return pairs
