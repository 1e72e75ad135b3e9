"""Neighbours for a sum, whose components differ in which rows are near.

A lasting field is told by the differences between a few places on several days, and a response by
its own values. Each such view gives a share of the neighbours, and the nearest rows give the rest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.solvers.vecchia.metric import Metric
from covreg_jax.solvers.vecchia.neighbors import PredictionNeighbors, first_distinct

_SHARE = 0.5  # of the neighbours, for all the further views together
_STEPS = 2.0  # between times or replicates, that count as much as one between places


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
            [_spacing(axes) for axes in (metric.points(seen), *lasting)] if lasting else []
            for seen, lasting in self._seen(fitted)
        ]

    def __call__(self, sites: Sites) -> list[View]:
        views = []
        for (seen, lasting), units in zip(self._seen(sites), self._units, strict=True):
            points = self._metric.points(seen)
            if lasting:
                steps = [
                    axis / (_STEPS * unit) for axis, unit in zip(lasting, units[1:], strict=True)
                ]
                points = np.column_stack([points / units[0], *steps])
            views.append(View(points, seen.group))
        return views

    def _seen(self, sites: Sites) -> list[tuple[Sites, list[np.ndarray]]]:
        """Each component's sites, with the axes along which it lasts."""
        found = [sites, *filter(None, (c.neighborhood(sites) for c in self._structure.components))]
        axes = _occasions(sites)
        return [(each, [x for n, x in axes.items() if n not in _occasions(each)]) for each in found]


def _occasions(sites: Sites) -> dict[str, np.ndarray]:
    axes = {"time": sites.time, "replicate": (sites.labels or {}).get("replicate")}
    return {name: axis[:, None] for name, axis in axes.items() if axis is not None}


def _spacing(points: np.ndarray) -> float:
    """The median distance to the nearest other point."""
    distinct = np.unique(points, axis=0)
    if len(distinct) < 2:
        return 1.0
    return float(np.median(cKDTree(distinct).query(distinct, [2])[0]))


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
