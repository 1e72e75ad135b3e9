"""Neighbours for a sum, whose components differ in which rows are near.

A lasting field is told by the same place at other times, and a response by its own values. Each
such view of the sites gives a share of the neighbours, and the nearest rows make up the number.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.solvers.vecchia.metric import Metric
from covreg_jax.solvers.vecchia.neighbors import PredictionNeighbors, first_distinct

_SHARE = 0.4  # of the neighbours, for all the further views together


class View(NamedTuple):
    points: np.ndarray
    group: np.ndarray

    def at(self, rows: np.ndarray) -> "View":
        return View(self.points[rows], self.group[rows])


def views_of(structure: CovarianceStructure, metric: Metric, sites: Sites) -> list[View]:
    """The plain one first."""
    seen = [sites, *filter(None, (each.neighborhood(sites) for each in structure.components))]
    return [View(metric.points(each), each.group) for each in seen]


def neighbors_in(
    views: list[View], count: int, search: Callable[[np.ndarray, int, np.ndarray], np.ndarray]
) -> np.ndarray:
    """`search(points, count, group)` gives each row's neighbours in one view, and then −1."""
    counts = _counts(len(views), count)
    return _merged([search(v.points, n, v.group) for v, n in zip(views, counts, strict=False)])


class Surroundings:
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
