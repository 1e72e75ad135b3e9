"""Conditioning sets for Vecchia's approximation and for kriging."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import cKDTree

_CHUNK = 16_384
_GROWTH = 1.2
_NEAREST_SHARE, _PER_LEVEL = 0.4, 16  # of the surroundings; candidates from each thinning
_IN_CACHE = 512


def previous_neighbors(
    points: np.ndarray, count: int, group: np.ndarray | None = None
) -> np.ndarray:
    """For each point, the nearest `count` earlier ones in its group, nearest first, then -1."""
    neighbors = np.full((len(points), count), -1, np.int32)
    if neighbors.size == 0:
        return neighbors
    label = np.unique(_labels(group, len(points)), return_inverse=True)[1]
    rank = _rank_in_group(label)
    start, stop, crowded = 0, count + 1, []
    while start <= rank.max():
        tree = _GroupTree(points, label, np.flatnonzero(rank < stop))
        for rows in _chunks(tree.by_place[rank[tree.by_place] >= start]):
            found = tree.nearest(points[rows], label[rows], min(stop, int(1.4 * count) + 6))
            neighbors[rows] = _first(found, (found >= 0) & (found < rows[:, None]), count)
            needed = np.minimum(rank[rows], count)
            crowded.append(rows[(neighbors[rows] >= 0).sum(axis=1) < needed])
        start, stop = stop, int(_GROWTH * stop) + 1
    rows = np.concatenate(crowded)
    neighbors[rows] = _search_by_halves(points, label, rank, rows, count)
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
        depth = max(1, int(np.log(sizes.max() / 8) / np.log(3)))
        self._trees = [
            _GroupTree(points, label, np.flatnonzero(share < 3.0**-level))
            for level in range(depth + 1)
        ]

    def query(self, new_points: np.ndarray, new_group: np.ndarray | None = None) -> np.ndarray:
        """(k, width) distinct observations for each new point, padded with -1."""
        group = _labels(new_group, len(new_points))
        label = np.searchsorted(self._groups, group)
        chosen = np.full((len(new_points), self.width), -1, np.int32)
        for rows in _chunks(np.flatnonzero(np.isin(group, self._groups))):
            near = self._trees[0].nearest(new_points[rows], label[rows], self.width)
            coarse = [t.nearest(new_points[rows], label[rows], _PER_LEVEL) for t in self._trees[1:]]
            found = np.hstack([near, *coarse])
            for start in range(0, len(rows), _IN_CACHE):
                part = slice(start, start + _IN_CACHE)
                chosen[rows[part]] = self._spread_out(new_points[rows[part]], found[part])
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
        for k in range(self.width):
            place = k if k < _NEAREST_SHARE * self.width else unlike.argmax(axis=1)
            picked[:, k] = np.where(unlike[each, place] >= 0, found[each, place], -1)
            unlike[each, place] = -1
            apart = sum(np.square(axis - axis[each, place, None]) for axis in inverted)
            np.minimum(unlike, apart, out=unlike)
        return picked


class _GroupTree:
    """A k-d tree of some rows, in which a search finds only rows with the label asked for."""

    def __init__(self, points: np.ndarray, label: np.ndarray, rows: np.ndarray) -> None:
        self._rows, self._label = np.append(rows, -1).astype(np.int32), np.append(label[rows], -1)
        self._spacing = 4 * np.linalg.norm(np.ptp(points, axis=0)) or 1.0
        self._tree = cKDTree(self._lift(points[rows], label[rows]), balanced_tree=False)
        self.by_place = rows[self._tree.indices]

    def _lift(self, points: np.ndarray, label: np.ndarray) -> np.ndarray:
        return np.column_stack([points, label * self._spacing])

    def nearest(self, points: np.ndarray, label: np.ndarray, count: int) -> np.ndarray:
        found = self._tree.query(self._lift(points, label), count, workers=-1)[1]
        found = found.reshape(len(points), count)
        return np.where(self._label[found] == label[:, None], self._rows[found], -1)


def _search_by_halves(
    points: np.ndarray, label: np.ndarray, rank: np.ndarray, rows: np.ndarray, count: int
) -> np.ndarray:
    best = np.full((len(rows), count), -1, np.int32)
    for bit in range(int(rank[rows].max(initial=0)).bit_length()):
        asking = np.flatnonzero(rank[rows] >> bit & 1)
        block = label * (rank.max() + 1) + (rank >> bit)
        tree = _GroupTree(points, block, np.flatnonzero(np.isin(block, block[rows[asking]] - 1)))
        for part in _chunks(asking):
            here = points[rows[part]]
            found = tree.nearest(here, block[rows[part]] - 1, min(count, 2**bit))
            found = np.hstack([best[part], found])
            distance = np.where(found < 0, np.inf, ((points[found] - here[:, None]) ** 2).sum(2))
            best[part] = np.take_along_axis(found, np.argsort(distance, axis=1)[:, :count], axis=1)
    return best


def _labels(group: np.ndarray | None, size: int) -> np.ndarray:
    return np.zeros(size, int) if group is None else np.asarray(group)


def _rank_in_group(label: np.ndarray) -> np.ndarray:
    order = np.argsort(label, kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(len(label)) - np.searchsorted(label[order], label[order])
    return rank


def _chunks(rows: np.ndarray) -> Iterator[np.ndarray]:
    return (rows[start : start + _CHUNK] for start in range(0, len(rows), _CHUNK))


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
