"""Vecchia's approximation: each row is conditioned on a few earlier ones, not on all of them."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.errors import CovregError
from covreg_jax.solvers.vecchia.blocking import pack
from covreg_jax.solvers.vecchia.metric import Metric
from covreg_jax.solvers.vecchia.neighbors import previous_neighbors
from covreg_jax.solvers.vecchia.ordering import maxmin_order, order_by_place
from covreg_jax.solvers.vecchia.prediction_neighbors import VecchiaKriging
from covreg_jax.solvers.vecchia.system import Layout, VecchiaSystem

MAX_NEIGHBORS = 500


@dataclass(frozen=True)
class Vecchia:
    """An approximate likelihood, whose time and memory are linear in the number of rows.

    Each row is conditioned on its nearest earlier `neighbors`, and on those of rows close by. Each
    prediction rests on `surroundings` observations, by default twice as many as `neighbors`.
    """

    neighbors: int = 30
    surroundings: int | None = None

    def __post_init__(self) -> None:
        for name in ("neighbors", "surroundings")[: 1 + (self.surroundings is not None)]:
            count = getattr(self, name)
            if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
                raise CovregError(f"{name} must be a whole number from 1, not {count!r}.")
            object.__setattr__(self, name, int(count))

    def __repr__(self) -> str:
        given = "" if self.surroundings is None else f", surroundings={self.surroundings}"
        return f"Vecchia(neighbors={self.neighbors}{given})"

    def prepare(
        self,
        structure: CovarianceStructure,
        sites: Sites,
        response: np.ndarray,
        group_sizes: np.ndarray | None = None,
        metric: Metric | None = None,
        contrasts: np.ndarray | None = None,
    ) -> VecchiaSystem:
        """A system with `group_sizes` is one of many, as a fold is, so it stays on one device.

        `contrasts`, from `kernel_coordinates`, join the order's coordinates and widen the cliques.
        """
        sizes = np.bincount(sites.group) if group_sizes is None else group_sizes
        count = _limited(self.neighbors, int(sizes.max()) - 1, MAX_NEIGHBORS)
        layout = Layout.of(sizes, count, alone=group_sizes is None, wide=contrasts is not None)
        rows = np.flatnonzero(sites.mask)
        used = sites.take(rows)
        points = (metric or Metric.plain(used)).points(used)
        spread = points if contrasts is None else np.hstack([points, contrasts[rows]])
        order = maxmin_order(spread, used.group)
        points, group = points[order], used.group[order]
        members, own = pack(points, group, previous_neighbors(points, count, group), layout.packing)
        ranks = np.take_along_axis(members, own, axis=1).mean(axis=1, where=own >= 0)

        # Rows that lie close together are stored close together, for the cache.
        by_place = order_by_place(points, group)
        place = np.full(len(rows) + 1, layout.rows - 1, np.int32)  # member −1 is padding
        place[by_place] = np.arange(len(rows))
        stored = np.pad(rows[order[by_place]], (0, layout.rows - len(rows)), constant_values=-1)
        copied = np.where(stored < 0, rows[0], stored)
        kept = sites.take(copied)._replace(mask=stored >= 0)
        return VecchiaSystem.of(
            structure, layout, kept, response[copied], place[members], own, ranks
        )

    def kriging(
        self,
        structure: CovarianceStructure,
        sites: Sites,
        response: np.ndarray,
        typical: Params,
        group_sizes: np.ndarray | None = None,
    ) -> VecchiaKriging:
        observed = len(response) if group_sizes is None else int(group_sizes.max())
        width = _limited(self.surroundings or 2 * self.neighbors, observed, 2 * MAX_NEIGHBORS)
        earlier = min(self.neighbors, MAX_NEIGHBORS)
        return VecchiaKriging(structure, sites, response, typical, width, earlier, group_sizes)


def _limited(wanted: int, available: int, limit: int) -> int:
    if min(wanted, available) > limit:
        raise CovregError(
            f"Conditioning on {wanted:,} rows at a time is more than the limit of {limit:,}. "
            "Between 20 and 100 neighbours is usual, and cr.Dense() is exact."
        )
    return max(min(wanted, available), 1)
