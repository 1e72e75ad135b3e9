"""Axes along which sites differ in their kernels, and not in their places.

Two sites with unlike kernels are less correlated however close they are, by about δ²/16 for a
distance δ between the kernels' logarithms. Where that happens between neighbours, near rows screen
far ones poorly. An order that is spread over the kernels too meets each kind of kernel early.
"""

from functools import partial
from operator import call

import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.runtime.machine import on_cores
from covreg_jax.solvers.vecchia.metric import Metric, kernels_at, logarithms
from covreg_jax.solvers.vecchia.ordering import order_by_place

_RANGES_PER_UNIT = 0.15  # of δ; anything from 0.1 to 0.4 does about as well
_SHARP = 0.3  # a step along these axes over one in space, below which the order gains nothing
_CHUNK = 32_768
_MOST_AXES = 2  # trees are slow in more dimensions


def kernel_coordinates(
    structure: CovarianceStructure, params: Params, sites: Sites
) -> np.ndarray | None:
    """More coordinates for each site, in ranges. None unless near sites have unlike kernels."""
    if params.gamma is None or len(sites.mask) < 2:
        return None
    metric = Metric.fitted(structure, params, sites)
    whiten = np.linalg.inv(np.linalg.cholesky(metric.kernel))
    kernels, points = kernels_at(structure, params, sites), metric.points(sites)

    def relative(start: int) -> np.ndarray:
        with np.errstate(all="ignore"):  # a kernel that overflows is reported by the fit
            return logarithms(whiten @ kernels[start : start + _CHUNK] @ whiten.T)

    tasks = [partial(relative, start) for start in range(0, len(kernels), _CHUNK)]
    tour, *parts = on_cores(call, [partial(order_by_place, points, sites.group), *tasks])
    entries = np.concatenate(parts)
    if not np.isfinite(entries).all():
        return None
    entries = (entries - entries.mean(axis=0)).reshape(len(entries), -1)
    principal = np.linalg.eigh(entries.T @ entries)[1][:, -_MOST_AXES:]
    axes = _RANGES_PER_UNIT * entries @ principal
    distances, unlike = (np.linalg.norm(np.diff(x[tour], axis=0), axis=1) for x in (points, axes))
    steps = distances[distances > 0]  # repeated sites say nothing of the spacing
    return axes if len(steps) and unlike.mean() > _SHARP * np.median(steps) else None
