"""Sums over the pairs of sites in bins of distance: over all of them, or over a fair sample.

To sample, the rows are dealt at random into k groups, and only pairs within a group count. Every
pair then has the chance 1/k, every row takes part, and a k-d tree finds the near pairs quickly.
Short distances have few pairs, so they are summed again with a smaller k.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from covreg_jax.util.lonlat import chord, great_circle

_PILOT_PAIRS, _SAMPLED_PAIRS, _ENOUGH_IN_BIN = 100_000, 2_000_000, 30_000
_PAIRS_AT_ONCE = 2**16
_STEEP = np.radians(22.5)  # from the third axis, since boreholes drift


class Points(NamedTuple):
    position: np.ndarray  # planar, or three coordinates in km on the globe
    values: np.ndarray
    occasion: np.ndarray  # only rows that share it are paired
    on_globe: bool

    def take(self, rows: np.ndarray | slice) -> "Points":
        return Points(self.position[rows], self.values[rows], self.occasion[rows], self.on_globe)

    def tree(self, group: np.ndarray) -> KDTree:
        """One in which rows of different groups are further apart than any two of one group."""
        return KDTree(np.column_stack([self.position, 2 * self.diameter * group]))

    @property
    def diameter(self) -> float:
        return float(np.linalg.norm(np.ptp(self.position, axis=0))) or 1.0


def binned_pairs(
    points: Points, edges: np.ndarray, sectors: int | None, most: int, random: np.random.Generator
) -> tuple[np.ndarray, bool]:
    """By direction and bin: the count, summed distances and summed squared differences.

    With `sectors`, one more direction follows them, for the pairs along a third coordinate.
    The second result is true if pairs were sampled, because over `most` lie within the last edge.
    """
    sums, bins, sampled = np.zeros((3, (sectors or 0) + 1, len(edges) - 1)), len(edges) - 1, False
    sizes, budget = np.bincount(points.occasion).astype(float), min(most // 4, _SAMPLED_PAIRS)
    total = (sizes * (sizes - 1) / 2).sum()
    while bins and total:
        groups, reach = 1, edges[bins]
        if total > most:
            pilot = int(total // _PILOT_PAIRS)
            expected = len(_pairs(points, reach, pilot, random)) * pilot
            groups = 1 if expected <= most else int(np.ceil(expected / budget))
        found = _sums(points, _pairs(points, reach, groups, random), edges, sectors)
        sums[..., :bins] = found[..., :bins]
        if groups == 1:
            break
        sampled, most = True, budget
        thin = (found[0].sum(axis=0) < _ENOUGH_IN_BIN) & (edges[1:] <= reach / 2)
        bins = int(np.flatnonzero(thin).max(initial=-1)) + 1
    return sums, sampled


def _pairs(points: Points, reach: float, groups: int, random: np.random.Generator) -> np.ndarray:
    dealt = points.occasion.astype(np.int64) * groups + random.integers(
        groups, size=len(points.values)
    )
    radius = min(chord(reach) if points.on_globe else reach, points.diameter) * (1 + 1e-9)
    return points.tree(dealt).query_pairs(radius, output_type="ndarray")


def _sums(points: Points, pairs: np.ndarray, edges: np.ndarray, sectors: int | None) -> np.ndarray:
    bins, axes = len(edges) - 1, np.ascontiguousarray(points.position.T)
    sums = np.zeros((3, ((sectors or 0) + 1) * bins))
    for start in range(0, len(pairs), _PAIRS_AT_ONCE):
        first, second = np.ascontiguousarray(pairs[start : start + _PAIRS_AT_ONCE].T)
        here, there = axes.take(first, axis=1), axes.take(second, axis=1)
        distance = np.sqrt(((there - here) ** 2).sum(axis=0))
        distance = great_circle(distance) if points.on_globe else distance
        # On a grid many pairs lie on an edge, and rounding must not divide them.
        place = np.searchsorted(edges[1:], distance * (1 - 1e-12))
        kept = (place < bins) & (distance * (1 + 1e-12) >= edges[0])
        if sectors is not None:
            east, north = _heading(here, there, points.on_globe)
            sector = np.floor(np.arctan2(north, east) / np.pi * sectors + 0.5) % sectors
            is_steep = np.zeros(len(first), bool)
            if len(axes) == 3 and not points.on_globe:
                is_steep = np.hypot(east, north) < distance * np.sin(_STEEP)
            place += bins * np.where(is_steep, sectors, sector).astype(int)
            kept &= (east != 0) | (north != 0) | is_steep
        squares = (points.values[first] - points.values[second]) ** 2
        for total, weights in zip(sums, (None, distance[kept], squares[kept]), strict=True):
            total += np.bincount(place[kept], weights, len(total))
    return sums.reshape(3, -1, bins)


def _heading(here: np.ndarray, there: np.ndarray, on_globe: bool) -> tuple[np.ndarray, np.ndarray]:
    """Multiples of the step's eastward and northward parts; on the globe, half way along it."""
    step, (x, y, *_) = there - here, here + there
    if not on_globe:
        return step[0], step[1]
    return x * step[1] - y * step[0], step[2] * np.linalg.norm(here + there, axis=0)
