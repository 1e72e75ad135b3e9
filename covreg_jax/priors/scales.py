"""The automatic priors' scales of distance and time, from the distances between sites."""

from math import gamma, log, pi
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from covreg_jax.covariances.sites import Sites

LOG_RANGE_SD, LOG_TIME_RANGE_SD = 1.5, 2.0  # for evenly spread sites
_MOST_SITES, _NEIGHBOR = 1000, 8
_UNIFORM_SD = 12**-0.5  # of a coordinate in a unit cube
_UNIFORM_QUARTILE = {1: 0.5, 2: 0.705, 3: 0.844}  # the upper one, of distances in that cube
_LOCAL_WEIGHT = 0.6


class RangeScale(NamedTuple):
    """log(range) ~ N(log typical, sd²)."""

    typical: float
    sd: float


def range_scale(points: np.ndarray, dimension: int, least_sd: float = LOG_RANGE_SD) -> RangeScale:
    """A prior that covers the ranges from the points' spacing to their extent.

    Two lengths are measured: one from the distance to near neighbours, and one from the upper
    quartile of all distances. For evenly spread points both are a coordinate's sd. For clusters
    they are far apart, and the prior spans both. Neither depends on the axes, or on a stray point.
    """
    points = np.unique(points[some_rows(len(points), _MOST_SITES)], axis=0)
    if len(points) < 2:
        return RangeScale(1.0, least_sd)
    k = min(_NEIGHBOR, len(points) - 1)
    spacing = np.median(KDTree(points).query(points, [k + 1])[0])
    ball = pi ** (dimension / 2) / gamma(dimension / 2 + 1)
    overall = _UNIFORM_SD * np.quantile(pdist(points), 0.75) / _UNIFORM_QUARTILE[dimension]
    local = min(_UNIFORM_SD * spacing * (ball * len(points) / k) ** (1 / dimension), overall)
    typical = local**_LOCAL_WEIGHT * overall ** (1 - _LOCAL_WEIGHT)
    sd = max(np.hypot(least_sd, log(overall / local) / 2), log(typical / spacing) / 2)
    return RangeScale(float(typical), float(sd))


def time_scale(time: np.ndarray) -> RangeScale:
    return range_scale(time[:, None], 1, LOG_TIME_RANGE_SD)


def dimension_of(sites: Sites) -> int:
    return 2 if sites.east is not None else sites.position.shape[1]


def coordinate_sds(sites: Sites) -> np.ndarray:
    """The typical range along each axis in version 1 of the priors, which stored fits keep."""
    sds = np.std(sites.position, axis=0)
    if sites.east is not None:
        return np.full(2, np.sqrt(np.mean(sds**2) * 1.5))
    return np.where(sds > 0, sds, sds.max())


def some_rows(count: int, most: int) -> np.ndarray:
    """All the rows, or always the same sample of them."""
    if count <= most:
        return np.arange(count)
    return np.random.default_rng(0).choice(count, most, replace=False)
