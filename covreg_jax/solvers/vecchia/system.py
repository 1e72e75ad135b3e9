"""The Vecchia likelihood's arrays, and how its blocks are divided among devices or cores."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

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
from covreg_jax.runtime.machine import cores, is_batched
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.linalg.batches import batch_size, in_blocks
from covreg_jax.solvers.linalg.padding import bucket, rounded
from covreg_jax.solvers.vecchia.blocking import BlockShape
from covreg_jax.solvers.vecchia.effects import Effects, Entries, Posterior, rest_of
from covreg_jax.solvers.vecchia.effects_gram import grams
from covreg_jax.solvers.vecchia.information import information
from covreg_jax.solvers.vecchia.likelihood import Blocks, gram

SHARDED_FROM = 20_000  # rows; below this, whole chains share the devices with less overhead
_MOST_LOOPS = 4  # on one device, where each is compiled by itself
# A subsample comes in whole multiples of so many blocks, so that it fills its batches.
_SAMPLE_BLOCKS = 64
_LEAST_TURNS = 64  # in a pass over all rows, before batches grow beyond that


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
        """Effects enter by Woodbury's identity. With LL' = I + R'Z'K⁻¹ZR and W = L⁻¹R'Z'K⁻¹B:

        log |K| + log |LL'|,      B'K⁻¹B − W'W
        """
        if self.effects is None:
            return self._summed(gram, params, columns)
        log_det, products, chol, white, _ = self._factored(self.effects, params, columns)
        return log_det + cholesky.log_determinant(chol), products - white.T @ white

    def condition(self, params: Params, key: Any = None) -> tuple[Posterior, jax.Array]:
        """Given β, the effects have the mean RL'⁻¹W, and RL'⁻¹ is a root of their covariance."""
        assert self.effects is not None
        residual = self.response - site_terms.mean(params, self.sites)
        _, _, chol, white, roots = self._factored(self.effects, params, residual[:, None])
        inverse = cholesky.whiten(chol, jnp.hstack([white, jnp.eye(len(chol))]), transpose=True)
        return Posterior(self.effects.times_root(roots, inverse)), jnp.array(True)

    def differentiable(self, params: Params) -> Posterior:
        return self.condition(params)[0]

    def _factored(self, effects: Effects, params: Params, columns: jax.Array) -> tuple:
        place, value = effects.entries
        entries = Entries(place, jnp.where(self.sites.mask[:, None], value, 0.0))
        function = partial(grams, effects.edges[-1])
        log_det, products, sides, square = self._summed(function, params, columns, entries)
        roots = [each.root(params) for each in effects.terms]
        scaled = partial(effects.times_root, [root.T for root in roots])
        chol = cholesky.factor(jnp.eye(len(square)) + scaled(scaled(square).T))
        return log_det, products, chol, cholesky.whiten(chol, scaled(sides)), roots

    def _summed(self, function: Callable, params: Params, columns: jax.Array, *more: Any) -> Any:
        terms = site_terms_at(rest_of(self.structure, self.effects), params, self.sites)
        columns = jnp.where(self.sites.mask[:, None], columns, 0.0)
        return self.over_shards(function, terms, columns, *more)

    def information(self, params: Params, columns: jax.Array, coefficients: jax.Array) -> tuple:
        columns = jnp.where(self.sites.mask[:, None], columns, 0.0)
        return self.over_shards(information, params, self.sites, columns, coefficients)

    def over_shards(self, function: Callable, *arguments: Any) -> Any:
        """The sum of `function(structure, *arguments, group, blocks)` for each shard's blocks."""
        group = jnp.asarray(self.sites.group) if self.layout.grouped else None
        shared = (*arguments, group)
        summed = jax.jit(partial(function, rest_of(self.structure, self.effects)))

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
