"""Choosing, on the host, what each new site is conditioned on."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.solvers.linalg.batches import batch_size, in_blocks, widened
from covreg_jax.solvers.linalg.padding import bucket, padded
from covreg_jax.solvers.vecchia.effects.coefficients import Coefficients
from covreg_jax.solvers.vecchia.effects.kriging import GroupedPredictor
from covreg_jax.solvers.vecchia.kriging import VecchiaPredictor
from covreg_jax.solvers.vecchia.metric import Metric
from covreg_jax.solvers.vecchia.neighbors import THINNING, previous_neighbors
from covreg_jax.solvers.vecchia.ordering import maxmin_order, order_by_place
from covreg_jax.solvers.vecchia.repeats import merge_repeats
from covreg_jax.solvers.vecchia.views import Surroundings, View, Viewer, neighbors_in

_PART_ROWS = 4096
_FEW_OBSERVATIONS = 32_768  # space for so many costs less than a second shape to compile


class VecchiaKriging:
    def __init__(
        self,
        structure: CovarianceStructure,
        sites: Sites,
        response: np.ndarray,
        typical: Params,
        width: int,
        earlier: int,
        group_sizes: np.ndarray | None = None,
    ) -> None:
        rows = np.flatnonzero(sites.mask)
        self._structure, self._typical, self._earlier = structure, typical, earlier
        self._most_rows = len(rows) if group_sizes is None else int(group_sizes.sum())
        self._width = width if len(rows) else 0
        self._viewer = self._neighbors = None
        self._coefficients = Coefficients.of(structure, sites)
        used, response, factor = merge_repeats(sites.take(rows), response[rows], typical.tau2)
        order = np.arange(0)
        if len(rows):
            self._viewer = self._viewer_of(used)
            views = self._located(used)[1]
            order = maxmin_order(*views[0], share=1 / THINNING)
            self._neighbors = Surroundings([view.at(order) for view in views], width)
        self._sites, self._response = used.take(order), response[order]
        self._noise_factor = factor[order]

    def marginal(self, new: Sites) -> Iterator[tuple[np.ndarray, Any]]:
        """Compact patches of new sites, each with only the observations that it needs."""
        rows, views = self._located(new)
        order = order_by_place(*views[0])
        size = min(bucket(len(new.mask)), _PART_ROWS)
        observed = self._observed([view.at(order) for view in views])
        rows, observed = _with_absent(new, rows[order], observed)
        for start in range(0, len(rows), size):
            part = slice(start, start + size)
            none = np.empty((len(rows[part]), 0), np.int32)
            yield rows[part], self._predictor(new, rows[part], size, observed[part], none)

    def joint(self, new: Sites) -> Iterator[tuple[np.ndarray, Any]]:
        """One sequence, in which each new site is also conditioned on earlier new sites."""
        rows, views = self._located(new)
        order = maxmin_order(*views[0])
        rows, views = rows[order], [view.at(order) for view in views]
        size = min(bucket(len(new.mask)), -(-len(new.mask) // _PART_ROWS) * _PART_ROWS)
        earlier = neighbors_in(views, min(self._earlier, size - 1), previous_neighbors)[:, ::-1]
        rows, observed, earlier = _with_absent(new, rows, self._observed(views), earlier)
        yield rows, self._predictor(new, rows, size, observed, earlier)

    def _located(self, new: Sites) -> tuple[np.ndarray, list[View]]:
        rows = np.flatnonzero(new.mask)
        return rows, (self._viewer or self._viewer_of(new))(new.take(rows))

    def _viewer_of(self, sites: Sites) -> Viewer:
        metric = Metric.fitted(self._structure, self._typical, sites)
        return Viewer(self._coefficients.rest(self._structure), metric, sites)

    def _observed(self, views: list[View]) -> np.ndarray:
        chosen = np.full((len(views[0].points), self._width), -1, np.int32)
        if self._neighbors is not None:
            chosen[:, : self._neighbors.width] = self._neighbors.query(views)
        return chosen

    def _predictor(
        self, new: Sites, rows: np.ndarray, size: int, observed: np.ndarray, earlier: np.ndarray
    ) -> VecchiaPredictor | GroupedPredictor:
        """Its rows are the new sites, then the observations in use, then padding."""
        wanted = np.zeros(len(self._response) + 1, bool)
        wanted[observed] = True
        used = np.flatnonzero(wanted[:-1])
        capacity = min(max(bucket(len(used)), _FEW_OBSERVATIONS), self._most_rows) + 1
        padding = size + capacity - 1
        place = np.full(len(wanted), padding, np.int32)
        place[used] = size + np.arange(len(used))
        own = np.where(new.mask[rows], np.arange(len(rows), dtype=np.int32), padding)
        members = np.column_stack([place[observed], np.where(earlier < 0, padding, earlier), own])

        # Padding copies a complete row, since a NaN would spread even with no weight.
        filler = np.full(size + capacity, rows[0])
        filler[: len(rows)] = np.where(new.mask[rows], rows, rows[0])
        sites, response = new.take(filler), np.zeros(size + capacity)
        sites.mask[:] = False
        sites.mask[:size] = new.take(padded(rows, size)).mask
        old = slice(size, size + len(used))
        jax.tree.map(lambda mine, all: mine.__setitem__(old, all[used]), sites, self._sites)
        response[old], factor = self._response[used], np.ones(len(response))
        factor[old] = self._noise_factor[used]
        members = widened(members, padding)
        batch = batch_size(members.shape[1], min(size, _PART_ROWS))  # which divides the size
        blocks = in_blocks(members, size // batch, batch, padding)
        count = np.int32(-(-len(rows) // batch))
        plain = VecchiaPredictor(
            sites, response, factor, blocks, count, self._structure, earlier.shape[1]
        )
        return (
            GroupedPredictor(plain, self._coefficients) if self._coefficients.groupings else plain
        )


def _with_absent(new: Sites, rows: np.ndarray, *neighbors: np.ndarray) -> tuple[np.ndarray, ...]:
    """Append the rows that are not present, with no neighbours."""
    absent = np.flatnonzero(~new.mask)
    longer = (np.pad(n, ((0, len(absent)), (0, 0)), constant_values=-1) for n in neighbors)
    return np.concatenate([rows, absent]), *longer
