"""The coordinates in which rows are ordered and neighbours are chosen, from a pilot fit."""

from dataclasses import dataclass, replace

import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.solvers.vecchia.kernel_coordinates import kernel_coordinates
from covreg_jax.solvers.vecchia.metric import Metric

_TOLERATED_DISTORTION = 1.5


@dataclass(frozen=True, eq=False)
class VecchiaGeometry:
    neighbors: int
    metric: Metric
    stretch: float | None = None  # of a fitted metric, against plain distances
    kernel_axes: np.ndarray | None = (
        None  # which join the order's coordinates, and widen the blocks
    )

    def refitted(
        self, structure: CovarianceStructure, params: Params, sites: Sites, *, last: bool
    ) -> tuple["VecchiaGeometry", bool]:
        fitted = Metric.fitted(structure, params, sites)
        change = self.metric.distortion(fitted)
        settled = last or change < 2 * _TOLERATED_DISTORTION
        axes = kernel_coordinates(structure, params, sites) if settled else None
        if change <= _TOLERATED_DISTORTION and axes is None:
            return self, settled
        stretch = Metric.plain(sites).distortion(fitted)
        return replace(self, metric=fitted, stretch=stretch, kernel_axes=axes), settled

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
