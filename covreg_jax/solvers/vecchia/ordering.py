"""Max-min ordering: each point is nearly as far as possible from the points before it."""

import numpy as np
from scipy.spatial import cKDTree

from covreg_jax.runtime.machine import on_cores

# Each point's distance to its predecessors is at least this share of the largest on offer.
SLACK = 0.8
_CHUNK = 16_384
_MANY = 250_000  # points; fewer are ordered within a second


def maxmin_order(points: np.ndarray, group: np.ndarray, share: float = 1.0) -> np.ndarray:
    """The permutation that puts each group of (n, D) points in max-min order.

    Where only a first `share` of each group matters, the rest of many points stay unordered.
    """
    if len(points) == 0:
        return np.arange(0)
    # Tree searches are several times faster when successive queries lie close together.
    by_place = order_by_place(points, group)
    enough = len(points) * (share if len(points) > _MANY and not np.ptp(group) else 1)
    return by_place[_Sweep(_apart(points, group).take(by_place, axis=0)).run(enough)]


def order_by_place(points: np.ndarray, group: np.ndarray) -> np.ndarray:
    """A permutation in which points that follow each other lie close together."""
    return _tree(_apart(points, group)).indices if len(points) else np.arange(0)


def _apart(points: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The points, with their groups far from each other along one more axis."""
    if (group == group[0]).all():
        return points
    return np.column_stack([points, group * (4 * np.linalg.norm(np.ptp(points, axis=0)) or 1.0)])


def _tree(points: np.ndarray) -> cKDTree:
    return cKDTree(points, balanced_tree=False)


class _Sweep:
    """The points chosen so far, and for each other point a bound on its distance to them."""

    def __init__(self, points: np.ndarray) -> None:
        self.points = points
        first = np.argmin(np.linalg.norm(points - points.mean(axis=0), axis=1))
        self.chosen = [np.array([first])]
        self.gap = np.linalg.norm(points - points[first], axis=1)
        self.closest = np.full(len(points), first)
        self._widest = np.zeros(len(points))  # by cell, and zero between uses
        # Ties broken by position would sweep across a grid, and leave prefixes lopsided.
        self.tie_break = np.random.default_rng(0).permutation(len(points))

    def run(self, enough: float) -> np.ndarray:
        waiting = np.flatnonzero(self.gap > 0)
        recent = np.arange(0)  # Chosen, but not yet reflected in every gap.
        while len(waiting) and len(self.points) - len(waiting) < enough:
            gap = self.gap[waiting]
            radius = SLACK * gap.max()
            far = waiting[gap >= radius]
            self._shrink_gaps(far, recent)
            recent = np.concatenate([recent, *self._choose_level(far, radius)])
            waiting = waiting[self.gap[waiting] > 0]
            if 2 * len(recent) > len(waiting):
                self._shrink_gaps(waiting, np.sort(recent))
                recent, waiting = recent[:0], waiting[self.gap[waiting] > 0]
        distinct = np.concatenate(self.chosen)
        rest = self.tie_break[np.isin(self.tie_break, distinct, invert=True)]
        return np.concatenate([distinct, rest])

    def _choose_level(self, far: np.ndarray, radius: float) -> list[np.ndarray]:
        """Choose batches among `far` until none is `radius` or more from the chosen points."""
        batches = []
        while len(far := far[self.gap[far] >= radius]):
            batch = self._separated(self._farthest_in_each_cell(far), radius)
            self._shrink_gaps(far, batch)
            batches.append(batch)
        self.chosen += batches
        return batches

    def _farthest_in_each_cell(self, rows: np.ndarray) -> np.ndarray:
        """One row per Voronoi cell of the chosen points, which bounds how densely they lie."""
        cell, gap = self.closest[rows], self.gap[rows]
        np.maximum.at(self._widest, cell, gap)
        farthest = gap == self._widest[cell]
        self._widest[cell] = 0
        return rows[farthest][np.unique(cell[farthest], return_index=True)[1]]

    def _separated(self, rows: np.ndarray, radius: float) -> np.ndarray:
        """The rows, widest gap first, less those within `radius` of one with a wider gap."""
        rows = rows[np.lexsort((self.tie_break[rows], -self.gap[rows]))]
        clashes = _tree(self.points.take(rows, axis=0)).query_pairs(radius, output_type="ndarray")
        return np.delete(rows, clashes[:, 1])

    def _shrink_gaps(self, rows: np.ndarray, chosen: np.ndarray) -> None:
        if len(rows) == 0 or len(chosen) == 0:
            return
        tree, reach = _tree(self.points.take(chosen, axis=0)), self.gap[rows].max()

        def shrink(rows: np.ndarray) -> None:
            distance, nearest = tree.query(
                self.points.take(rows, axis=0), distance_upper_bound=reach
            )
            closer = distance < self.gap[rows]
            self.gap[rows[closer]] = distance[closer]
            self.closest[rows[closer]] = chosen[nearest[closer]]

        on_cores(shrink, np.split(rows, range(_CHUNK, len(rows), _CHUNK)))
