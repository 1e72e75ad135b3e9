"""Vecchia's approximation: each row is conditioned on a few earlier ones, not on all of them."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.errors import CovregError
from covreg_jax.runtime.jobs import taken
from covreg_jax.solvers.vecchia.effects import Effects, rest_of, within_limit
from covreg_jax.solvers.vecchia.geometry import Metric, VecchiaGeometry
from covreg_jax.solvers.vecchia.kriging import VecchiaKriging
from covreg_jax.solvers.vecchia.latent.system import VecchiaLatent
from covreg_jax.solvers.vecchia.neighbors import NeighborMetrics, neighbors_in, previous_neighbors
from covreg_jax.solvers.vecchia.ordering import maxmin_order
from covreg_jax.solvers.vecchia.system import BlockShape, Layout, VecchiaSystem, pack
from covreg_jax.util.counts import check_counts

MAX_NEIGHBORS, MAX_LATENT_NEIGHBORS = 500, 120
_BYTES_PER_NEIGHBOR = 60


@dataclass(frozen=True)
class Vecchia:
    """An approximate likelihood, whose time and memory are linear in the number of rows.

    Args:
        neighbors: Each row is conditioned on so many of its nearest earlier rows, and on those of
            the rows in its block.
        surroundings: The observations behind each prediction, like gstat's `nmax`. By default
            twice as many as `neighbors`.

    Example:
        >>> cr.Vecchia(60)
        Vecchia(neighbors=60)
    """

    exact: ClassVar[bool] = False
    subsamples: ClassVar[bool] = True

    neighbors: int = 30
    surroundings: int | None = None

    def __post_init__(self) -> None:
        check_counts(self, neighbors=1, surroundings=1)

    def __repr__(self) -> str:
        given = "" if self.surroundings is None else f", surroundings={self.surroundings}"
        return f"Vecchia(neighbors={self.neighbors}{given})"

    def check(self, sizes: np.ndarray) -> None:
        self._neighbors(sizes)

    def seconds(self, sizes: np.ndarray) -> float:
        rows = int(sizes.sum())
        return 1e-4 + rows * (5e-7 + 2e-8 * BlockShape.of(rows, self._neighbors(sizes)).width)

    def memory(self, sizes: np.ndarray, cores: int) -> float:
        return _BYTES_PER_NEIGHBOR * float(sizes.sum()) * self._neighbors(sizes)

    def scores(self, structure: CovarianceStructure) -> bool:
        return not (structure.family.latent or structure.low_rank)

    def notes(self, structure: CovarianceStructure, sites: Sites) -> list[str]:
        if not (structure.low_rank and within_limit(structure, sites).family.latent):
            return []
        return [
            f"The effects of {', '.join(each.name for each in structure.low_rank)} are integrated "
            "out with the field, by a sparse factor whose variances are approximate."
        ]

    def geometry(self, sites: Sites) -> VecchiaGeometry:
        return VecchiaGeometry(self.neighbors, Metric.plain(sites))

    def prepare(
        self,
        structure: CovarianceStructure,
        sites: Sites,
        response: np.ndarray,
        group_sizes: np.ndarray | None = None,
        geometry: VecchiaGeometry | None = None,
    ) -> Any:
        """A system with `group_sizes` is one of many, as a fold is, so it stays on one device."""
        sizes = np.bincount(sites.group) if group_sizes is None else group_sizes
        rows, count = np.flatnonzero(sites.mask), self._neighbors(sizes)
        used = sites if sites.mask.all() else sites.take(rows)
        geometry = geometry or self.geometry(used)
        structure, effects = within_limit(structure, sites), Effects.of(structure, sites)
        views = NeighborMetrics(rest_of(structure), geometry.metric, used)(used)
        axes, points = geometry.kernel_axes, views[0].points
        if structure.family.latent:
            count, room = _limited(count, count, MAX_LATENT_NEIGHBORS), int(sizes.sum())
            observed = (structure, sites, response, effects)
            return VecchiaLatent.of(*observed, views, geometry.metric, count, room)
        layout = Layout.of(sizes, count, alone=group_sizes is None, wide=axes is not None)
        if axes is not None:
            views[0] = views[0]._replace(points=np.hstack([points, axes[rows]]))
        order = maxmin_order(*views[0])
        points, group = points[order], used.group[order]
        earlier = neighbors_in([view.at(order) for view in views], count, previous_neighbors)
        members, targets, by_place = pack(points, group, earlier, layout.shape)
        layout = layout.with_room_for(len(members))
        ranks = np.take_along_axis(members, targets, axis=1).mean(axis=1, where=targets >= 0)

        # Rows that lie close together are stored close together, for the cache.
        place = np.full(len(rows) + 1, layout.rows - 1, np.int32)  # member −1 is padding
        place[by_place] = np.arange(len(rows))
        stored = np.pad(rows[order[by_place]], (0, layout.rows - len(rows)), constant_values=-1)
        copied = np.where(stored < 0, rows[0], stored)
        kept = sites.take(copied)._replace(mask=stored >= 0)
        arranged = (kept, response[copied], place[members], targets, ranks)
        effects = effects and replace(effects, entries=taken(effects.entries, copied))
        return replace(VecchiaSystem.of(structure, layout, *arranged), effects=effects)

    def kriging(
        self,
        structure: CovarianceStructure,
        sites: Sites,
        response: np.ndarray,
        plug_in: Params | None,
        group_sizes: np.ndarray | None = None,
    ) -> VecchiaKriging:
        def prepare(sites: Sites, response: np.ndarray, sizes: np.ndarray | None = None) -> Any:
            geometry = self.geometry(sites)
            if plug_in is not None:
                geometry, _ = geometry.refitted(structure, plug_in, sites, last=True)
            return self.prepare(structure, sites, response, sizes, geometry)

        observed = len(response) if group_sizes is None else int(group_sizes.max())
        width = _limited(self.surroundings or 2 * self.neighbors, observed, 2 * MAX_NEIGHBORS)
        known = (within_limit(structure, sites), sites, response, plug_in, group_sizes)
        return VecchiaKriging(*known, prepare, width, min(self.neighbors, MAX_NEIGHBORS))

    def _neighbors(self, sizes: np.ndarray) -> int:
        return _limited(self.neighbors, int(sizes.max()) - 1, MAX_NEIGHBORS)


@dataclass(frozen=True, repr=False)
class VecchiaForMinibatches(Vecchia):
    """Groupings and lasting fields are left to neighbours too, so that each block stands alone."""

    def scores(self, structure: CovarianceStructure) -> bool:
        return not structure.family.latent

    def prepare(self, structure: CovarianceStructure, *rows: Any, **options: Any) -> Any:
        return super().prepare(replace(structure, effects_apart=False), *rows, **options)


def _limited(wanted: int, available: int, limit: int) -> int:
    if min(wanted, available) > limit:
        raise CovregError(
            f"Conditioning on {wanted:,} rows at a time is more than the limit of {limit:,}. "
            "Between 20 and 100 neighbours is usual, and cr.Dense() is exact."
        )
    return max(min(wanted, available), 1)
