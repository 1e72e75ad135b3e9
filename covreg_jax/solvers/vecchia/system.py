"""The Vecchia likelihood's arrays, and how its blocks are divided among devices or cores.

Packing rows that lie close together into blocks, which share one Cholesky factor.

A block holds some rows of its own and all their neighbours, in the order of conditioning. Each of
its own rows is conditioned on every member before it. That is never less accurate than its
neighbours alone, and neighbours overlap so much that it is also quicker (Guinness, 2018).
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from covreg_jax.covariances import site_terms
from covreg_jax.covariances.matrices import site_terms_at
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.runtime.jobs import Shards
from covreg_jax.runtime.machine import cores, is_batched, on_cores
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.linalg.padding import batch_size, bucket, in_blocks, padded_size, rounded
from covreg_jax.solvers.vecchia.effects import Effects, Entries, Posterior, Sums, rest_of
from covreg_jax.solvers.vecchia.likelihood import Blocks, gram, grams, information
from covreg_jax.solvers.vecchia.ordering import order_by_place

_NEIGHBORHOODS = 6  # in a block's width
_WIDEST = 768
_LEVEL_GROWTH = 4
_STRIP, _STRIPS_AT_ONCE = 1024, 32  # rows; strips are packed side by side

SHARDED_FROM = 20_000  # rows; below this, whole chains share the devices with less overhead
_MOST_LOOPS = 4  # on one device, where each is compiled by itself
# A subsample comes in whole multiples of so many blocks, so that it fills its batches.
_SAMPLE_BLOCKS = 64
_LEAST_TURNS = 64  # in a pass over all rows, before batches grow beyond that


class BlockShape(NamedTuple):
    width: int  # members of a block
    targets: int  # the most of them that are its own
    blocks: int  # the most that any rows of this number can need

    @classmethod
    def of(cls, rows: int, neighbors: int, *, wide: bool = False) -> "BlockShape":
        """`wide` doubles the width, which about halves the divergence from the exact density."""
        times = 2 if wide else 1
        width = padded_size(min(times * _NEIGHBORHOODS * (neighbors + 1), _WIDEST, rows))
        targets = padded_size(times * width // 4)
        fewest = min(width // (neighbors + 1), targets)
        return cls(width, targets, rows // fewest + -(-rows // _STRIP))


def pack(
    points: np.ndarray, group: np.ndarray, earlier: np.ndarray, packing: BlockShape
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each block's members, ascending, and the places of its own among them. Padding is −1.

    The rows are in the order of conditioning, and `earlier` holds their neighbours. Last comes
    their order by place.
    """
    # Rows share their neighbours if they are close both in space and in the order.
    edges = [len(points)]
    while edges[0] > 2 * packing.width:
        edges.insert(0, max(edges[0] // _LEVEL_GROWTH, packing.width))
    levels = [*map(slice, [0, *edges], edges), slice(0, None)]
    orders = on_cores(lambda at: at.start + order_by_place(points[at], group[at]), levels)
    sequence = np.concatenate(orders[:-1])

    def strips(starts: np.ndarray) -> list[tuple]:
        stops, found = np.minimum(starts + _STRIP, len(sequence)), []
        while len(starts):
            places = starts[:, None] + np.arange(packing.targets)
            rows = sequence[np.minimum(places, stops[:, None] - 1)]
            members, targets = _fullest(rows, stops - starts, earlier, packing.width)
            found.append((starts, members, targets))
            starts = starts + (targets >= 0).sum(axis=1)
            starts, stops = starts[starts < stops], stops[starts < stops]
        return found

    starts = np.arange(0, len(sequence), _STRIP)
    found = on_cores(strips, np.split(starts, range(_STRIPS_AT_ONCE, len(starts), _STRIPS_AT_ONCE)))
    starts, members, targets = map(np.concatenate, zip(*chain(*found), strict=True))
    return members[np.argsort(starts)], targets[np.argsort(starts)], orders[-1]


def _fullest(
    rows: np.ndarray, available: np.ndarray, earlier: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each line of `rows`: the block of as many of its first rows as fit."""
    lines, most = rows.shape
    needs = np.concatenate([earlier[rows], rows[..., None]], axis=2).astype(np.int64)
    keys = np.sort((needs * most + np.arange(most)[:, None]).reshape(lines, -1), axis=1)
    member, needed_by = np.divmod(keys, most)
    line, place = np.nonzero(np.diff(member, axis=1, prepend=-1))
    member, needed_by = member[line, place], needed_by[line, place]
    added = np.bincount(line * most + needed_by, minlength=rows.size).reshape(rows.shape)
    taken = np.minimum((added.cumsum(axis=1) <= width).sum(axis=1), available)

    kept = needed_by < taken[line]
    members = np.full((lines, width), -1, np.int32)
    members[np.arange(width) < np.bincount(line[kept], minlength=lines)[:, None]] = member[kept]
    targets = (members[:, None, :] == rows[..., None]).argmax(axis=2).astype(np.int32)
    return members, np.where(np.arange(most) < taken[:, None], targets, -1)


@dataclass(frozen=True)
class Layout:
    """Blocks, dealt in turn to shards that run at the same time."""

    rows: int  # stored, of which the last is always padding
    grouped: bool
    shape: BlockShape
    batch: int  # blocks that a shard takes at once
    shards: int
    mesh: Mesh | None  # with a device for each shard

    @classmethod
    def of(cls, sizes: np.ndarray, neighbors: int, *, alone: bool, wide: bool = False) -> "Layout":
        rows, shards, mesh = rounded(int(sizes.sum())), 1, None
        shape, batch = BlockShape.of(rows, neighbors, wide=wide), 1
        if alone and rows >= SHARDED_FROM:
            if jax.device_count() > 1:
                shards, mesh = jax.device_count(), Mesh(np.array(jax.devices()), ("shards",))
            elif not is_batched():
                shards = min(cores(), _MOST_LOOPS)
        if is_batched():
            blocks = rows // shape.targets
            filled = min(blocks, max(_SAMPLE_BLOCKS, blocks // _LEAST_TURNS))
            batch = batch_size(shape.width, filled // shards)
        return cls(rows + 1, len(sizes) > 1, shape, batch, shards, mesh)

    def with_room_for(self, blocks: int) -> "Layout":
        """Any rows of a small number have the same shapes. For many that room is too dear."""
        if self.rows <= SHARDED_FROM:
            return self
        shape = self.shape._replace(blocks=min(bucket(blocks), self.shape.blocks))
        return dataclasses.replace(self, shape=shape)

    def visiting(self, weights: np.ndarray) -> dict[str, Any]:
        """The fields of `Blocks` by which the shards visit those blocks that have a weight."""
        chosen = np.flatnonzero(weights).astype(np.int32)
        iterations = -(-self.shape.blocks // (self.batch * self.shards))

        def assigned(values: np.ndarray) -> np.ndarray:
            by_shard = in_blocks(values, iterations * self.batch, self.shards, 0).T
            return by_shard.reshape(self.shards, iterations, self.batch)

        weights = assigned(weights[chosen])
        used = -(-np.count_nonzero(weights, axis=(1, 2)) // self.batch)
        return {"visits": assigned(chosen), "weights": weights, "iterations": used}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class VecchiaSystem:
    sites: Sites
    response: Any
    blocks: Blocks  # whose visits are by shard
    counts: Any  # of each block's own rows
    ranks: Any  # their mean place in the max-min order
    structure: CovarianceStructure = field(metadata={"static": True})
    layout: Layout = field(metadata={"static": True})
    effects: Effects | None = None  # with which the covariance is K + ZRR'Z'

    @classmethod
    def of(
        cls,
        structure: CovarianceStructure,
        layout: Layout,
        sites: Sites,
        response: np.ndarray,
        members: np.ndarray,
        targets: np.ndarray,
        ranks: np.ndarray,
    ) -> "VecchiaSystem":
        """From the stored rows, and each block's members, own places and rank."""
        spare = (0, layout.shape.blocks - len(members))
        blocks = Blocks(
            np.pad(members, (spare, (0, 0)), constant_values=layout.rows - 1),
            np.pad(targets, (spare, (0, 0)), constant_values=-1),
            **layout.visiting(np.ones(len(members))),
        )
        counts, ranks = np.pad((targets >= 0).sum(axis=1), spare), np.pad(ranks, spare)
        return cls(sites, response, blocks, counts, ranks, structure, layout)

    @property
    def shards(self) -> Shards | None:
        if self.layout.shards == 1:
            return None
        real = np.count_nonzero(self.blocks.weights, axis=(1, 2))
        padded = int(self.blocks.iterations.sum()) * self.layout.batch - int(real.sum())
        return Shards(self.layout.mesh, real, padded)

    def on(self, mesh: Mesh | None) -> "VecchiaSystem":
        """With a device of this mesh for each shard."""
        return dataclasses.replace(self, layout=dataclasses.replace(self.layout, mesh=mesh))

    def gram(self, params: Params, columns: jax.Array) -> tuple[jax.Array, jax.Array]:
        if self.effects is None:
            return self._summed(gram, params, columns)
        return self.effects.gram(params, self.sums(params, columns))

    def condition(self, params: Params, key: Any = None) -> tuple[Posterior, jax.Array]:
        """Given β, the effects have the mean RL'⁻¹W, and RL'⁻¹ is a root of their covariance."""
        assert self.effects is not None
        residual = self.response - site_terms.mean(params, self.sites)
        chol, white, roots = self.effects.factored(params, self.sums(params, residual[:, None]))
        inverse = cholesky.whiten(chol, jnp.hstack([white, jnp.eye(len(chol))]), transpose=True)
        return Posterior(self.effects.times_root(roots, inverse)), jnp.array(True)

    def differentiable(self, params: Params) -> Posterior:
        return self.condition(params)[0]

    def sums(self, params: Params, columns: jax.Array) -> Sums:
        assert self.effects is not None
        place, value = self.effects.entries
        entries = Entries(place, jnp.where(self.sites.mask[:, None], value, 0.0))
        return Sums(*self._summed(partial(grams, self.effects.edges[-1]), params, columns, entries))

    def _summed(self, function: Callable, params: Params, columns: jax.Array, *more: Any) -> Any:
        terms = site_terms_at(rest_of(self.structure), params, self.sites)
        columns = jnp.where(self.sites.mask[:, None], columns, 0.0)
        return self.over_shards(function, terms, columns, *more)

    def information(self, params: Params, columns: jax.Array, coefficients: jax.Array) -> tuple:
        columns = jnp.where(self.sites.mask[:, None], columns, 0.0)
        return self.over_shards(information, params, self.sites, columns, coefficients)

    def over_shards(self, function: Callable, *arguments: Any) -> Any:
        """The sum of `function(structure, *arguments, group, blocks)` for each shard's blocks."""
        group = jnp.asarray(self.sites.group) if self.layout.grouped else None
        shared = (*arguments, group)
        summed = jax.jit(partial(function, rest_of(self.structure)))

        def shard(shared: tuple, blocks: Blocks, number: Any) -> tuple:
            visits = {
                name: getattr(blocks, name)[number] for name in ("visits", "weights", "iterations")
            }
            return summed(*shared, blocks._replace(**visits))

        if self.layout.mesh is None:  # XLA may run independent loops on different cores
            parts = [shard(shared, self.blocks, k) for k in range(self.layout.shards)]
            return jax.tree.map(lambda *terms: sum(terms), *parts)
        return jax.shard_map(
            lambda a, b: jax.lax.psum(shard(a, b, jax.lax.axis_index("shards")), "shards"),
            mesh=self.layout.mesh,
            in_specs=PartitionSpec(),
            out_specs=PartitionSpec(),
            check_vma=False,
        )(shared, self.blocks)

    def subsample(self, count: int, random: np.random.Generator) -> "VecchiaSystem":
        """An unbiased estimate of the likelihood from about `count` rows, in equal shapes.

        The early rows of the order are few, but they alone span long distances, so they are
        taken more often.
        """
        counts = np.asarray(self.counts)
        chance = (counts > 0) / np.sqrt(1 + np.asarray(self.ranks))
        chance = np.minimum(chance * count / (chance @ counts), 1.0)
        wanted = np.ceil(chance.sum() / _SAMPLE_BLOCKS) * _SAMPLE_BLOCKS
        chance = np.minimum(chance * wanted / chance.sum(), 1.0)
        # Even steps through the blocks spread the sample evenly over space.
        taken = np.diff(np.floor(np.cumsum(chance) + random.random()), prepend=0) > 0
        weights = np.divide(1, chance, out=np.zeros(len(chance)), where=taken)
        blocks = self.blocks._replace(**self.layout.visiting(weights))
        return dataclasses.replace(self, blocks=blocks)
