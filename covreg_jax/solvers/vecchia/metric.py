"""Coordinates in which the nearest sites are the most strongly correlated ones."""

from typing import NamedTuple

import jax
import numpy as np

from covreg_jax.covariances import site_terms
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import EARTH_RADIUS_KM, Sites
from covreg_jax.covariances.structure import CovarianceStructure

_SAMPLED_SITES = 256
_REPLICATES_APART = 1000.0  # ranges, where some component spans them and so they are one group
_kernels = jax.jit(site_terms.kernel, static_argnums=0)


class Metric(NamedTuple):
    """One kernel and one time range for all sites."""

    kernel: np.ndarray  # on the globe it is diagonal, along east and north
    time_range: float | None

    @classmethod
    def plain(cls, sites: Sites) -> "Metric":
        """Before any fit: no direction, and the span of time counts as much as that of space."""
        order = 2 if sites.east is not None else sites.position.shape[1]
        variance = float(np.var(sites.position, axis=0).sum()) / order or 1.0
        span = None if sites.time is None else float(np.std(sites.time)) or 1.0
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


def kernels_at(structure: CovarianceStructure, params: Params, sites: Sites) -> np.ndarray:
    with jax.enable_x64(True):
        return np.asarray(_kernels(structure, params, sites))


def logarithms(kernels: np.ndarray) -> np.ndarray:
    """The logarithm of each matrix, or NaN where it is not positive definite."""
    finite = np.isfinite(kernels).all(axis=(1, 2), keepdims=True)
    values, vectors = np.linalg.eigh(np.where(finite, kernels, 0.0))
    logs = np.log(np.where(values > 0, values, np.nan))
    return (vectors * logs[:, None, :]) @ vectors.swapaxes(1, 2)
