"""The coordinates in which rows are ordered and neighbours are chosen, from a pilot fit.

Axes along which sites differ in their kernels, and not in their places.

Two sites with unlike kernels are less correlated however close they are, by about δ²/16 for a
distance δ between the kernels' logarithms. Where that happens between neighbours, near rows screen
far ones poorly. With these axes the order meets each kind of kernel early, and a row's neighbours
have kernels like its own.
"""

from dataclasses import dataclass, replace
from functools import partial
from operator import call
from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial import cKDTree

from covreg_jax.covariances import site_terms
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import EARTH_RADIUS_KM, Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.runtime.machine import on_cores
from covreg_jax.solvers.vecchia.ordering import order_by_place

_SAMPLED_SITES = 256
_REPLICATES_APART = 1000.0  # ranges, where some component spans them and so they are one group
_kernels = jax.jit(site_terms.kernel, static_argnums=0)

_RANGES_PER_UNIT = 0.08  # of δ; from 0.05 to 0.15 does about as well
_SHARP = 0.16  # a step along these axes over one in space, below which the order gains nothing
_CHUNK = 32_768
_MOST_AXES = 2  # trees are slow in more dimensions

_TOLERATED_DISTORTION = 1.5
_CLUSTER = 25


class Metric(NamedTuple):
    """One kernel and one time range for all sites."""

    kernel: np.ndarray  # on the globe it is diagonal, along east and north
    time_range: float | None

    @classmethod
    def plain(cls, sites: Sites) -> "Metric":
        """Before any fit: no direction, and the span of time counts as much as that of space.

        Where sites recur, the step between visits counts as much as that between sites. Otherwise
        all of a row's neighbours would be its own station's, and no fit could see the other kind.
        """
        order = 2 if sites.east is not None else sites.position.shape[1]
        variance = float(np.var(sites.position, axis=0).sum()) / order or 1.0
        span = None if sites.time is None else float(np.std(sites.time)) or 1.0
        if span and (pace := _time_by_distance(sites)):
            span = pace * variance**0.5
        return cls(variance * np.eye(order), span)

    @classmethod
    def fitted(cls, structure: CovarianceStructure, params: Params, sites: Sites) -> "Metric":
        """The geometric mean of the sites' kernels."""
        if params.sigma2 is None:  # there is no main field
            return cls.plain(sites)
        rows = np.linspace(0, len(sites.mask) - 1, _SAMPLED_SITES).astype(int)
        logs = logarithms(kernels_at(structure, params, sites.take(rows)))
        valid = np.isfinite(logs).all(axis=(1, 2))
        span = None if sites.time is None else float(params.time_range)
        if not valid.any() or not (span is None or span > 0):
            return cls.plain(sites)  # the covariance itself will be NaN, and be reported
        values, vectors = np.linalg.eigh(logs[valid].mean(axis=0))
        kernel = vectors * np.exp(values) @ vectors.T
        return cls(kernel if sites.east is None else np.diag(np.diag(kernel)), span)

    def points(self, sites: Sites) -> np.ndarray:
        if sites.east is None:
            points = sites.position @ np.linalg.inv(np.linalg.cholesky(self.kernel)).T
        else:
            east, north = np.diag(self.kernel)
            points = sites.position / np.sqrt([east, east, max(east, north)])
            if east > north:  # latitude as a fourth axis lengthens steps to the north alone
                latitude = np.arcsin(np.clip(sites.position[:, 2] / EARTH_RADIUS_KM, -1, 1))
                extra = EARTH_RADIUS_KM * latitude * np.sqrt(1 / north - 1 / east)
                points = np.column_stack([points, extra])
        more = [] if sites.time is None else [sites.time / self.time_range]
        if "replicate" in (sites.labels or {}):
            more.append(_REPLICATES_APART * sites.replicate)
        return np.column_stack([points, *more]) if more else points

    def distortion(self, other: "Metric") -> float:
        """The ratio of the longest to the shortest axis of one metric's ball, in the other."""
        squares = np.linalg.eigvals(np.linalg.solve(self.kernel, other.kernel)).real
        if self.time_range is not None and other.time_range is not None:
            squares = np.append(squares, (other.time_range / self.time_range) ** 2)
        return float(np.sqrt(squares.max() / squares.min()))


def spacing(points: np.ndarray) -> float:
    """The median distance to the nearest other point."""
    distinct = np.unique(points, axis=0)
    if len(distinct) < 2:
        return 1.0
    return float(np.median(cKDTree(distinct).query(distinct, [2])[0]))


def _time_by_distance(sites: Sites) -> float | None:
    """The median step between a site's visits, over that between sites. None if few recur."""
    position, time = np.asarray(sites.position), np.asarray(sites.time)
    order = np.lexsort((time, *position.T))
    moves, steps = np.diff(position[order], axis=0).any(axis=1), np.diff(time[order])
    places, steps = position[order[np.r_[True, moves]]], steps[~moves & (steps > 0)]
    if len(places) < 2 or len(steps) < len(places):
        return None
    return float(np.median(steps)) / spacing(places)


def kernels_at(structure: CovarianceStructure, params: Params, sites: Sites) -> np.ndarray:
    with jax.enable_x64(True):
        return np.asarray(_kernels(structure, params, sites))


def logarithms(kernels: np.ndarray) -> np.ndarray:
    """The logarithm of each matrix, or NaN where it is not positive definite."""
    finite = np.isfinite(kernels).all(axis=(1, 2), keepdims=True)
    values, vectors = np.linalg.eigh(np.where(finite, kernels, 0.0))
    logs = np.log(np.where(values > 0, values, np.nan))
    return (vectors * logs[:, None, :]) @ vectors.swapaxes(1, 2)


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


@dataclass(frozen=True, eq=False)
class VecchiaGeometry:
    neighbors: int
    metric: Metric
    stretch: float | None = None  # of a fitted metric, against plain distances
    kernel_axes: np.ndarray | None = None  # more coordinates, which come with wider blocks

    def refitted(
        self, structure: CovarianceStructure, params: Params, sites: Sites, *, last: bool
    ) -> tuple["VecchiaGeometry", bool]:
        fitted = Metric.fitted(structure, params, sites)
        change = self.metric.distortion(fitted)
        converged = last or change < 2 * _TOLERATED_DISTORTION
        axes = kernel_coordinates(structure, params, sites) if converged else None
        if change <= _TOLERATED_DISTORTION and axes is None:
            return self, converged
        stretch = Metric.plain(sites).distortion(fitted)
        return replace(self, metric=fitted, stretch=stretch, kernel_axes=axes), converged

    def with_metric(
        self, structure: CovarianceStructure, params: Params, sites: Sites
    ) -> "VecchiaGeometry | None":
        """With the fitted metric and blocks of the same width, or None if this one will do."""
        fitted = Metric.fitted(structure, params, sites)
        if self.metric.distortion(fitted) <= _TOLERATED_DISTORTION:
            return None
        return replace(self, metric=fitted, stretch=Metric.plain(sites).distortion(fitted))

    def pilot_rows(self, sites: Sites, count: int, random: np.random.Generator) -> np.ndarray:
        """Half in clusters, which show the finest scale, and half scattered over all the others."""
        tour = order_by_place(self.metric.points(sites), sites.group)
        starts = np.linspace(0, len(tour) - _CLUSTER, count // (2 * _CLUSTER)).astype(int)
        clusters = np.unique(tour[starts[:, None] + np.arange(_CLUSTER)])
        others = np.setdiff1d(tour, clusters, assume_unique=True)
        return np.append(clusters, random.choice(others, count - len(clusters), replace=False))

    @property
    def notes(self) -> tuple[str, ...]:
        note = f"The likelihood is Vecchia's approximation with {self.neighbors} neighbours"
        if self.stretch is not None:
            note += ", chosen by the fitted correlation and not by plain distance"
        notes = [f"{note}; cr.check_neighbors shows its error."]
        if self.kernel_axes is not None:
            notes.append(
                "The kernel changes sharply between near sites, so order and neighbours follow "
                "the kernels too, and the blocks are wider."
            )
        return tuple(notes)
