"""Conditioning sets for Vecchia's approximation and for kriging.

Neighbours for a sum, whose components differ in which rows are near.

A lasting field is told by the differences between a few places on several days, and a response by
its own values. Each such view gives a share of the neighbours, and the nearest rows give the rest.
"""

from collections.abc import Callable, Iterator
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.runtime.machine import on_cores
from covreg_jax.solvers.linalg.padding import rows_by_group
from covreg_jax.solvers.vecchia.geometry import Metric, spacing

THINNING = 3.0  # from one beginning of the order to the next, for predictions
_CHUNK = 4096
_GROWTH = 1.2
_NEAREST_SHARE, _PER_LEVEL = 0.4, 16  # of the surroundings; candidates from each thinning
_IN_CACHE = 512
_SMALL_BLOCK = 16  # rows; a larger one is worth a tree of its own

_SHARE = 0.5  # of the neighbours, for all the further views together
_STEPS = 2.0  # between times or replicates, that count as much as one between places
_ARC = 0.5  # likewise, in radians of a season


def previous_neighbors(
    points: np.ndarray, count: int, group: np.ndarray | None = None
) -> np.ndarray:
    """For each point, the nearest `count` earlier ones in its group, nearest first, then -1."""
    neighbors = np.full((len(points), count), -1, np.int32)
    if neighbors.size == 0:
        return neighbors
    label = np.unique(_labels(group, len(points)), return_inverse=True)[1]
    rank = _rank_in_group(label)
    edges = [0, count + 1]
    while edges[-1] <= rank.max():
        edges.append(int(_GROWTH * edges[-1]) + 1)

    def plant(ranks: tuple[int, int]) -> list[tuple[_GroupTree, np.ndarray]]:
        tree = _GroupTree(points, label, np.flatnonzero(rank < ranks[1]))
        return [(tree, rows) for rows in _chunks(tree.by_place[rank[tree.by_place] >= ranks[0]])]

    def search(task: tuple[_GroupTree, np.ndarray]) -> np.ndarray:
        """Gives the rows among whose nearest too few were earlier."""
        tree, rows = task
        found = tree.nearest(points[rows], label[rows], int(1.4 * count) + 6)
        neighbors[rows] = found = _first(found, (found >= 0) & (found < rows[:, None]), count)
        return rows[(found >= 0).sum(axis=1) < np.minimum(rank[rows], count)]

    crowded = on_cores(search, chain(*on_cores(plant, reversed(list(pairwise(edges))))))
    rows = np.concatenate(crowded)
    neighbors[rows] = _search_by_halves(points, label, rank, rows, count)
    return neighbors


def other_neighbors(
    block: np.ndarray | None, points: np.ndarray, count: int, group: np.ndarray
) -> np.ndarray:
    """For each point the nearest `count` in its group, but for itself or its block, then −1."""
    block = np.arange(len(points)) if block is None else block
    neighbors, sizes = np.full((len(points), count), -1), np.bincount(block)[block]
    for rows in rows_by_group(group).values():
        if len(small := rows[sizes[rows] <= _SMALL_BLOCK]):
            found = cKDTree(points[rows]).query(points[small], count + sizes[small].max())[1]
            found = np.append(rows, -1)[found]
            leaves = block[found] == block[small, None]
            last = np.argsort(leaves, axis=1, kind="stable")[:, :count]
            neighbors[small] = np.take_along_axis(np.where(leaves, -1, found), last, 1)
        for label in np.unique(block[rows[sizes[rows] > _SMALL_BLOCK]]):
            leaving, staying = rows[block[rows] == label], rows[block[rows] != label]
            found = cKDTree(points[staying]).query(points[leaving], np.arange(1, count + 1))[1]
            neighbors[leaving] = np.append(staying, -1)[found]
    return neighbors


class PredictionNeighbors:
    """Chooses `width` observations, of some in max-min order, on which to condition a prediction.

    Some are the nearest. In a gap those all lie on one side, so the rest are picked from the
    nearest in ever shorter beginnings of the order, which are sparser and reach the other sides.
    """

    def __init__(self, points: np.ndarray, width: int, group: np.ndarray | None = None) -> None:
        self.width = min(width, len(points))
        self._points = points
        self._groups, label, sizes = np.unique(
            _labels(group, len(points)), return_inverse=True, return_counts=True
        )
        share = _rank_in_group(label) / sizes[label]
        depth = max(1, int(np.log(sizes.max() / 8) / np.log(THINNING)))
        self._trees = on_cores(
            lambda level: _GroupTree(points, label, np.flatnonzero(share < THINNING**-level)),
            range(depth + 1),
        )

    def query(self, new_points: np.ndarray, new_group: np.ndarray | None = None) -> np.ndarray:
        """(k, width) distinct observations for each new point, padded with -1."""
        group = _labels(new_group, len(new_points))
        label = np.searchsorted(self._groups, group)
        chosen = np.full((len(new_points), self.width), -1, np.int32)

        def choose(rows: np.ndarray) -> None:
            near = self._trees[0].nearest(new_points[rows], label[rows], self.width)
            coarse = [t.nearest(new_points[rows], label[rows], _PER_LEVEL) for t in self._trees[1:]]
            chosen[rows] = self._spread_out(new_points[rows], np.hstack([near, *coarse]))

        on_cores(choose, _chunks(np.flatnonzero(np.isin(group, self._groups)), _IN_CACHE))
        return chosen

    def _spread_out(self, centres: np.ndarray, found: np.ndarray) -> np.ndarray:
        """The nearest candidates, then each time the one least like those already picked.

        Likeness is distance after inversion about the new site. That crowds far points together,
        and parts near ones that lie in different directions, much as kriging weighs them.
        """
        offsets = [
            (axis[found] - centre[:, None]).astype(np.float32)
            for axis, centre in zip(self._points.T, centres.T, strict=True)
        ]
        square = np.maximum(sum(offset * offset for offset in offsets), np.float32(1e-30))
        inverted, each = [offset / square for offset in offsets], np.arange(len(found))
        unlike = np.where((found >= 0) & _is_new(found), np.float32(np.inf), np.float32(-1))
        picked = np.empty((len(found), self.width), np.int32)
        apart, square = np.empty((2, *found.shape), np.float32)
        for k in range(self.width):
            place = k if k < _NEAREST_SHARE * self.width else unlike.argmax(axis=1)
            picked[:, k] = np.where(unlike[each, place] >= 0, found[each, place], -1)
            unlike[each, place] = -1
            for number, axis in enumerate(inverted):
                out = square if number else apart
                np.square(np.subtract(axis, axis[each, place, None], out=out), out=out)
                if number:
                    apart += square
            np.minimum(unlike, apart, out=unlike)
        return picked


class _GroupTree:
    """A k-d tree of some rows, in which a search finds only rows with the label asked for."""

    def __init__(self, points: np.ndarray, label: np.ndarray, rows: np.ndarray) -> None:
        self._rows, self._label = np.append(rows, -1).astype(np.int32), np.append(label[rows], -1)
        self._spacing = 0.0
        if label.any():
            self._spacing = 4 * np.linalg.norm([np.ptp(axis) for axis in points.T]) or 1.0
        self._tree = cKDTree(self._lift(points[rows], label[rows]), balanced_tree=False)
        self.by_place = rows[self._tree.indices]

    def _lift(self, points: np.ndarray, label: np.ndarray) -> np.ndarray:
        return np.column_stack([points, label * self._spacing]) if self._spacing else points

    def nearest(self, points: np.ndarray, label: np.ndarray, count: int) -> np.ndarray:
        found = self._tree.query(self._lift(points, label), count)[1].reshape(len(points), count)
        if not self._spacing:
            return self._rows[found]
        return np.where(self._label[found] == label[:, None], self._rows[found], -1)


def _search_by_halves(
    points: np.ndarray, label: np.ndarray, rank: np.ndarray, rows: np.ndarray, count: int
) -> np.ndarray:
    """The rows before one are a stretch of the order for each bit of its rank."""

    def plant(bit: int) -> tuple[_GroupTree, np.ndarray]:
        block = label * (rank.max() + 1) + (rank >> bit)
        wanted = np.isin(block, block[rows[rank[rows] >> bit & 1 == 1]] - 1)
        return _GroupTree(points, block, np.flatnonzero(wanted)), block[rows] - 1

    def search(part: np.ndarray) -> None:
        for bit, (tree, block) in enumerate(trees):
            asking = part[rank[rows[part]] >> bit & 1 == 1]
            here = points[rows[asking]]
            found = np.hstack([best[asking], tree.nearest(here, block[asking], min(count, 2**bit))])
            distance = np.where(found < 0, np.inf, ((points[found] - here[:, None]) ** 2).sum(2))
            best[asking] = np.take_along_axis(found, np.argsort(distance, 1)[:, :count], axis=1)

    best = np.full((len(rows), count), -1, np.int32)
    trees = on_cores(plant, range(int(rank[rows].max(initial=0)).bit_length()))
    on_cores(search, _chunks(np.arange(len(rows))))
    return best


def _labels(group: np.ndarray | None, size: int) -> np.ndarray:
    return np.zeros(size, int) if group is None else np.asarray(group)


def _rank_in_group(label: np.ndarray) -> np.ndarray:
    order = np.argsort(label, kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(len(label)) - np.searchsorted(label[order], label[order])
    return rank


def _chunks(rows: np.ndarray, size: int = _CHUNK) -> Iterator[np.ndarray]:
    return (rows[start : start + size] for start in range(0, len(rows), size))


def first_distinct(found: np.ndarray, count: int) -> np.ndarray:
    """The first `count` different neighbours in each row, padded with -1."""
    return _first(found, (found >= 0) & _is_new(found), count)


def _first(found: np.ndarray, wanted: np.ndarray, count: int) -> np.ndarray:
    """The first `count` wanted entries of each row, padded with -1."""
    wanted = wanted & (np.cumsum(wanted, axis=1, dtype=np.int32) <= count)
    kept = np.full((len(found), count), -1, np.int32)
    kept[np.arange(count) < wanted.sum(axis=1)[:, None]] = found[wanted]
    return kept


def _is_new(found: np.ndarray) -> np.ndarray:
    """Whether each entry is the first of its value in its row."""
    order = np.argsort(found, axis=1, kind="stable")
    new = np.empty(found.shape, bool)
    changes = np.diff(np.take_along_axis(found, order, axis=1), axis=1, prepend=-2) != 0
    np.put_along_axis(new, order, changes, axis=1)
    return new


class View(NamedTuple):
    points: np.ndarray
    group: np.ndarray

    def at(self, rows: np.ndarray) -> "View":
        return View(self.points[rows], self.group[rows])


class NeighborMetrics:
    """Gives the views of any sites, the plain one first, in units that the `fitted` ones set."""

    def __init__(self, structure: CovarianceStructure, metric: Metric, fitted: Sites) -> None:
        self._structure, self._metric = structure, metric
        self._units = [
            [spacing(metric.points(seen)), *map(_step, apart)] if apart else []
            for seen, apart in self._seen(fitted)
        ]

    def __call__(self, sites: Sites) -> list[View]:
        views = []
        for (seen, apart), units in zip(self._seen(sites), self._units, strict=True):
            points = self._metric.points(seen)
            if apart:
                points = np.hstack([x / u for x, u in zip([points, *apart], units, strict=True)])
            views.append(View(points, seen.group))
        return views

    def _seen(self, sites: Sites) -> list[tuple[Sites, list[np.ndarray]]]:
        """Each component's sites, with the axes along which it lasts, or a season's circle."""
        found = [sites, *filter(None, (c.neighborhood(sites) for c in self._structure.components))]
        axes = _occasions(sites)
        return [
            (each._replace(time=None), [each.time])
            if np.ndim(each.time) == 2
            else (each, [x for n, x in axes.items() if n not in _occasions(each)])
            for each in found
        ]


def _step(axes: np.ndarray) -> float:
    """The distance along these that counts as much as the spacing of the places."""
    return _STEPS * spacing(axes) if axes.shape[1] == 1 else _ARC * float(np.hypot(*axes[0]))


def _occasions(sites: Sites) -> dict[str, np.ndarray]:
    axes = {"time": sites.time, "replicate": (sites.labels or {}).get("replicate")}
    return {name: axis[:, None] for name, axis in axes.items() if axis is not None}


def neighbors_in(
    views: list[View], count: int, search: Callable[[np.ndarray, int, np.ndarray], np.ndarray]
) -> np.ndarray:
    """`search(points, count, group)` gives each row's neighbours in one view, and then −1."""
    counts = _counts(len(views), count)
    return _merged([search(v.points, n, v.group) for v, n in zip(views, counts, strict=False)])


class SummedNeighbors:
    """`PredictionNeighbors` in each view."""

    def __init__(self, views: list[View], width: int) -> None:
        counts = _counts(len(views), width)
        self._each = [
            PredictionNeighbors(v.points, n, v.group) for v, n in zip(views, counts, strict=False)
        ]
        self.width = self._each[0].width

    def query(self, new: list[View]) -> np.ndarray:
        return _merged([each.query(*view) for each, view in zip(self._each, new, strict=False)])


def _counts(views: int, count: int) -> list[int]:
    each = int(_SHARE * count / max(views - 1, 1))
    return [count, *[each] * (views - 1)] if each else [count]


def _merged(found: list[np.ndarray]) -> np.ndarray:
    if len(found) == 1:
        return found[0]
    return first_distinct(np.hstack([*found[1:], found[0]]), found[0].shape[1])
