"""Choosing, on the host, what each new site is conditioned on."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.priors.joint import BetaPrior
from covreg_jax.runtime.jobs import concatenated, taken
from covreg_jax.solvers.latent.conditioning import BLOCK_LIMITS, LatentField, LatentLoo
from covreg_jax.solvers.latent.protocol import JITTER
from covreg_jax.solvers.linalg.padding import (
    PART_ROWS,
    batch_size,
    bucket,
    in_blocks,
    padded,
    part_size,
    widened,
)
from covreg_jax.solvers.protocol import (
    BlockLimits,
    Conditioner,
    HeldOut,
    LeaveOut,
    LikelihoodRatio,
)
from covreg_jax.solvers.vecchia.effects import Effects, Entries, Levels, rest_of
from covreg_jax.solvers.vecchia.geometry import Metric
from covreg_jax.solvers.vecchia.latent.system import SKETCH
from covreg_jax.solvers.vecchia.loo import EffectsLoo, Leaving, NeighborLoo
from covreg_jax.solvers.vecchia.neighbors import (
    THINNING,
    NeighborMetrics,
    SummedNeighbors,
    View,
    neighbors_in,
    previous_neighbors,
)
from covreg_jax.solvers.vecchia.ordering import maxmin_order, order_by_place
from covreg_jax.solvers.vecchia.process import Known, Layer, VecchiaProcess
from covreg_jax.util.part_names import level, loading

_FEW_OBSERVATIONS = 32_768  # space for so many costs less than a second shape to compile
_LATENT_PART_ROWS = 65_536  # each part is sent the whole state
_FEW_ENCLOSED, _MOST_FOR_BLOCKS = 8, 512  # sites in a block, for which a point's neighbours do
_DRAWS_FOR_BLOCKS = 4  # each of which takes a pass over all rows for each block


class _Source:
    """What one layer is kriged from, in max-min order."""

    def __init__(
        self,
        structure: CovarianceStructure,
        known: Known,
        views: Callable[[Sites], list[View]],
        room: int,
        jitter: float,
        most: float = np.inf,
    ) -> None:
        """There is `room` for so many rows. A site depends on `most` of them at most."""
        self.structure, self.views, self._room, self._jitter = structure, views, room, jitter
        rows = np.flatnonzero(known.sites.mask)
        seen = views(known.sites.take(rows)) if len(rows) else []
        order = maxmin_order(*seen[0], share=1 / THINNING) if seen else rows
        self._known, self._seen = taken(known, rows[order]), [view.at(order) for view in seen]
        self._blank = taken(known, [0])
        self.most, self._surroundings = most, dict[int, SummedNeighbors]()

    def neighbors(self, views: list[View], width: int) -> np.ndarray:
        width = int(min(width, self.most, self._room)) if self._seen else 1
        chosen = np.full((len(views[0].points), width), -1, np.int32)
        if self._seen:
            if width not in self._surroundings:
                self._surroundings[width] = SummedNeighbors(self._seen, width)
            found = self._surroundings[width].query(views)
            chosen[:, : found.shape[1]] = found
        return chosen

    def layer(
        self, new: Sites, observed: np.ndarray, unknown: np.ndarray, targets: int, columns: int
    ) -> Layer:
        """For each real target: its `observed` neighbours, and its `unknown` among the `new`."""
        wanted = np.zeros(len(self._known.noise_factor) + 1, bool)
        wanted[observed] = True
        used, size = np.flatnonzero(wanted[:-1]), len(new.mask)
        capacity = min(max(bucket(len(used)), _FEW_OBSERVATIONS), self._room) + 1
        padding = size + capacity - 1
        place = np.full(len(wanted), padding, np.int32)
        place[used] = size + np.arange(len(used))
        members = np.hstack([place[observed], np.where(unknown < 0, padding, unknown)])
        members = widened(members.astype(np.int32), padding)
        # Padding copies a complete row, since a NaN would spread even with no weight.
        blank = self._blank._replace(sites=new.take(np.array([-1])), noise_factor=np.ones(1))
        blanks = taken(blank, np.zeros(capacity - len(used), int))
        width = members.shape[1]
        batch = batch_size(max(width, math.isqrt(width * columns)), math.gcd(targets, PART_ROWS))
        return Layer(
            concatenated([taken(self._known, used), blanks]),
            in_blocks(members, targets // batch, batch, padding),
            np.int32(-(-len(members) // batch)),
            self.structure,
            self._jitter,
            unknown.shape[1],
        )


@dataclass(frozen=True, eq=False)
class VecchiaKriging:
    structure: CovarianceStructure
    sites: Sites
    response: np.ndarray
    plug_in: Params | None
    group_sizes: np.ndarray | None
    prepare: Callable[..., Any]  # a system, from sites, responses and group sizes
    surroundings: int  # the observations behind a prediction
    neighbors: int  # the earlier new sites behind a joint draw

    @property
    def block_limits(self) -> BlockLimits:
        if self._latent:
            return BLOCK_LIMITS
        return BlockLimits(_DRAWS_FOR_BLOCKS if self._effects else None)

    def conditioner(self, draw_field: bool = False) -> Conditioner | None:
        if not self._columns:
            return None
        return LatentField(self._system, drawn=False) if self._latent else self._system

    def marginal(
        self, new: Sites, points: Sites | None = None, enclosed: int = 0
    ) -> Iterator[tuple[np.ndarray, VecchiaProcess]]:
        """Compact patches of new sites, each with only the observations that it needs."""
        sources, points, width = self._sources, points or new, 0
        each = len(points.mask) // len(new.mask)
        if enclosed > _FEW_ENCLOSED:
            width = min(bucket(4 * enclosed + 60), _MOST_FOR_BLOCKS)
        order = order_by_place(*sources[0].views(new)[0])
        centres, width = new.take(order), max(width, self.surroundings)
        observed = [source.neighbors(source.views(centres), width) for source in sources]
        size = part_size(len(order), each, _LATENT_PART_ROWS if self._latent else PART_ROWS)
        for start in range(0, len(order), size):
            rows, part = order[start : start + size], slice(start, start + size)
            sites = points.take(padded(rows, size, each))
            unknown = np.arange(len(rows) * each).reshape(-1, each)
            layers = [
                source.layer(sites, found[part], unknown, size, self._columns)
                for source, found in zip(sources, observed, strict=True)
            ]
            yield rows, VecchiaProcess(sites, tuple(layers), self.structure)

    def joint(self, new: Sites) -> Iterator[tuple[np.ndarray, VecchiaProcess]]:
        """One sequence, in which each new site is also conditioned on earlier new sites."""
        sources = self._sources
        if not self.sites.mask.any():  # so the new sites set the metric
            unobserved = new._replace(mask=np.zeros_like(new.mask))
            sources = replace(self, sites=unobserved, response=np.zeros(len(new.mask)))._sources
        rows, sites, first = self._in_sequence(sources[0], new)
        layers = [first]
        for source in sources[1:]:
            levels, design = Levels.of(self.structure, source.structure.low_rank[0], sites)
            if len(real := np.flatnonzero(levels.sites.mask)):
                order, effects, layer = self._in_sequence(source, levels.sites.take(real))
                design = design._replace(place=np.argsort(order)[design.place])
                layers.append(replace(layer, effects=effects, design=design))
        yield rows, VecchiaProcess(sites, tuple(layers), self.structure)

    def held_out(self, new: Sites, values: np.ndarray) -> Iterator[tuple[np.ndarray, HeldOut]]:
        if self._columns:
            yield from LikelihoodRatio.of(self.prepare, self.sites, self.response, new, values)
            return
        for rows, process in self.joint(new):
            yield rows, replace(process, values=np.resize(values[rows], len(process.new.mask)))

    def leave_out(self, block: np.ndarray | None, prior: BetaPrior) -> LeaveOut:
        if self._latent:
            return LatentLoo.of(self._system, block, prior)
        sites, views = self.sites, self._metrics(self.sites)
        rows = NeighborLoo.of(self._rest, sites, self.response, views, block, self.neighbors)
        if self._effects is None:
            return rows
        alone, system = np.arange(len(self.response)), self._system
        sample = (sites.labels or {}).get("sample", alone)
        leaving = Leaving.of(alone if block is None else block, sample)
        if len(leaving.wide):
            sites = sites._replace(extras=(sites.extras or {}) | {"block": leaving.block})
            system = self.prepare(sites, self.response, self.group_sizes)
        return EffectsLoo(rows, system, self._effects.entries, leaving)

    def _in_sequence(self, source: _Source, new: Sites) -> tuple[np.ndarray, Sites, Layer]:
        views, count, room = source.views(new), int(new.mask.sum()), len(new.mask)
        order = maxmin_order(*views[0].at(np.arange(count)))
        views = [view.at(order) for view in views]
        size = min(bucket(room), -(-room // PART_ROWS) * PART_ROWS)
        most = int(min(self.neighbors, size - 1, source.most))
        earlier = neighbors_in(views, most, previous_neighbors)[:, ::-1]
        sites, observed = new.take(padded(order, size)), source.neighbors(views, self.surroundings)
        unknown = np.column_stack([earlier, np.arange(count)])
        return order, sites, source.layer(sites, observed, unknown, size, self._columns)

    @property
    def _latent(self) -> bool:
        return self.structure.family.latent and self.sites.mask.any()

    @property
    def _columns(self) -> int:
        """Of the state's table, or 0 if there is none."""
        if not self.sites.mask.any():
            return 0
        return 1 + SKETCH if self._latent else 1 + self._effects.edges[-1] if self._effects else 0

    @cached_property
    def _system(self) -> Any:
        return self.prepare(self.sites, self.response, self.group_sizes)

    @cached_property
    def _effects(self) -> Effects | None:
        return Effects.of(self.structure, self.sites)

    @cached_property
    def _rest(self) -> CovarianceStructure:
        return rest_of(self.structure)

    @cached_property
    def _metric(self) -> Metric:
        if self.plug_in is None:
            return Metric.plain(self.sites)
        return Metric.fitted(self.structure, self.plug_in, self.sites)

    @cached_property
    def _metrics(self) -> NeighborMetrics:
        return NeighborMetrics(self._rest, self._metric, self.sites)

    @cached_property
    def _sources(self) -> list[_Source]:
        """The rest's value in a row is in the state, or else is its response less its effects."""
        sites, effects, count = self.sites, self._effects, len(self.response)
        apart = list(zip(effects.terms, effects.edges, strict=False)) if effects else []
        known, place = Known(sites, self.response, np.ones(count), None), np.arange(self._columns)
        if self._latent:
            place, own = self._system.effect_node, taken(self._system.design, np.s_[:count, -1:])
            names = [name(each.term.name) for each, _ in apart for name in (level, loading)]
            rows, _ = sites.distinct_values(("mean", "nugget", *names))
            known = taken(known._replace(response=None, entries=own), rows)
        else:
            if effects and self._columns:
                known = known._replace(
                    entries=effects.entries._replace(value=-effects.entries.value)
                )
            known = _merged(known, getattr(self.plug_in, "tau2", None) or 1.0)
        room = int(sites.mask.sum() if self.group_sizes is None else self.group_sizes.sum())
        found = [_Source(self._rest, known, self._metrics, room, JITTER)]
        for levels, start in apart:
            ones = np.ones((size := len(levels.sites.mask), 1))
            entries = Entries(place[start : start + size, None], ones) if self._columns else None
            known = Known(levels.sites, None, ones[:, 0], entries)
            jitter = JITTER if self._latent else levels.jitter
            views, most = partial(levels.views, self._metric), levels.most_parents
            found.append(_Source(levels.alone, known, views, size, jitter, most))
        return found


def _merged(known: Known, nugget: float) -> Known:
    """Rows that observe the same value of the process as one neighbour: their weighted mean.

    The mean Σ w_i z_i has the noise Σ w_i² (τ² + e_i) = (Σ w_i²)(τ² + ē) for every τ², where ē is
    the mean of the known error variances e_i under the weights w_i². The w_i are the best for
    τ² = `nugget`. Without known errors they are equal, and the mean is sufficient.
    """
    sites = known.sites
    first, label = sites.distinct_values(without=("mean",))
    if len(first) == len(label):
        return known
    precision = nugget / (nugget + sites.error_variance)
    weights = precision / np.bincount(label, precision)[label]
    average = sparse.csr_array((weights, (label, np.arange(len(label)))))
    factor, merged = average @ weights, sites.take(first)
    merged = merged._replace(
        error_variance=average @ (weights * sites.error_variance) / factor,
        designs=merged.designs | {"mean": average @ sites.designs["mean"]},
        extras=sites.extras and {name: average @ x for name, x in sites.extras.items()},
    )
    return Known(merged, average @ known.response, factor, taken(known.entries, first))
