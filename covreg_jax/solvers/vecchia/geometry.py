"""The coordinates in which rows are ordered and neighbours are chosen, from a pilot fit."""

from dataclasses import dataclass, replace

import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.solvers.vecchia.kernel_coordinates import kernel_coordinates
from covreg_jax.solvers.vecchia.metric import Metric
from covreg_jax.solvers.vecchia.ordering import order_by_place

_TOLERATED_DISTORTION = 1.5
_CLUSTER = 25


@dataclass(frozen=True, eq=False)
class VecchiaGeometry:
    neighbors: int
    metric: Metric
    stretch: float | None = None  # of a fitted metric, against plain distances
    kernel_axes: np.ndarray | None = None  # more coordinates for the order, with wider blocks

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
                "The kernel changes sharply between near sites, so the rows were ordered by their "
                "kernels too, and grouped in wider blocks."
            )
        return tuple(notes)
