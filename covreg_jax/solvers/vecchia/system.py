"""The Vecchia likelihood's arrays, and how its cliques are divided among devices or cores."""

import dataclasses
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.site_terms import site_terms_at
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.runtime.machine import cores
from covreg_jax.solvers.linalg.batches import batch_size, in_blocks
from covreg_jax.solvers.vecchia.blocking import BlockShape
from covreg_jax.solvers.vecchia.likelihood import Blocks, gram

SPREAD_FROM = 20_000  # rows; below this, whole chains share the devices more cheaply
_MOST_LOOPS = 4  # on one device, where each is compiled by itself


@dataclass(frozen=True)
class Layout:
    """Cliques, dealt in turn to lanes that run at the same time."""

    rows: int  # stored, of which the last is always padding
    grouped: bool
    packing: BlockShape
    batch: int
    lanes: int
    mesh: Mesh | None  # with a device for each lane

    @classmethod
    def of(cls, sizes: np.ndarray, neighbors: int, *, alone: bool, wide: bool = False) -> "Layout":
        rows, lanes, mesh = int(sizes.sum()), 1, None
        on_cpu, packing = jax.default_backend() == "cpu", BlockShape.of(rows, neighbors, wide=wide)
        if alone and rows >= SPREAD_FROM:
            if jax.device_count() > 1:
                lanes, mesh = jax.device_count(), Mesh(np.array(jax.devices()), ("lanes",))
            elif on_cpu:
                lanes = min(cores(), _MOST_LOOPS)
        batch = 1 if on_cpu else batch_size(packing.width, rows // packing.own)
        return cls(rows + 1, len(sizes) > 1, packing, batch, lanes, mesh)

    @property
    def turns(self) -> int:
        return -(-self.packing.blocks // (self.batch * self.lanes))

    def dealt(self, values: np.ndarray, fill: Any) -> np.ndarray:
        """Values by clique, as (lane, clique, ...)."""
        return in_blocks(values, self.turns * self.batch, self.lanes, fill).swapaxes(0, 1)

    def visiting(self, weights: np.ndarray) -> dict[str, Any]:
        """The fields of `Blocks` by which each lane visits those that have a weight."""
        weights = self.dealt(weights, 0.0)
        visits = np.argsort(weights == 0, axis=1, kind="stable").astype(np.int32)
        shape = (self.lanes, self.turns, self.batch)
        fields = {
            "visits": visits.reshape(shape),
            "weights": np.take_along_axis(weights, visits, axis=1).reshape(shape),
            "turns": -(-np.count_nonzero(weights, axis=1) // self.batch),
        }
        return {name: self.placed(array, True) for name, array in fields.items()}

    def placed(self, array: np.ndarray, by_lane: bool = False) -> Any:
        """Where lanes are used, arrays stay on the devices between calls."""
        if self.lanes == 1:
            return np.ascontiguousarray(array)
        with jax.enable_x64(True):
            if self.mesh is None:
                return jax.device_put(array)
            sharding = NamedSharding(self.mesh, PartitionSpec(*["lanes"] * by_lane))
            return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class VecchiaSystem:
    sites: Sites
    response: Any
    blocks: Blocks  # by lane
    counts: Any  # of each clique's own rows
    ranks: Any  # their mean place in the max-min order
    structure: CovarianceStructure = field(metadata={"static": True})
    layout: Layout = field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        structure: CovarianceStructure,
        layout: Layout,
        sites: Sites,
        response: np.ndarray,
        members: np.ndarray,
        own: np.ndarray,
        ranks: np.ndarray,
    ) -> "VecchiaSystem":
        """From the stored rows, and each clique's members, own places and rank."""
        blocks = Blocks(
            layout.placed(layout.dealt(members, layout.rows - 1), True),
            layout.placed(layout.dealt(own, -1), True),
            **layout.visiting(np.ones(len(members))),
        )
        spare = (0, layout.packing.blocks - len(members))
        counts, ranks = np.pad((own >= 0).sum(axis=1), spare), np.pad(ranks, spare)
        sites, response, counts, ranks = jax.tree.map(
            layout.placed, (sites, response, counts, ranks)
        )
        return cls(sites, response, blocks, counts, ranks, structure, layout)

    @property
    def seconds(self) -> float:
        return 1e-4 + self.layout.rows * (5e-7 + 2e-8 * self.layout.packing.width)

    @property
    def spread(self) -> bool:
        return self.layout.lanes > 1

    def gram(self, params: Params, columns: jax.Array) -> tuple[jax.Array, jax.Array]:
        columns = jnp.where(self.sites.mask[:, None], columns, 0.0)
        group = jnp.asarray(self.sites.group) if self.layout.grouped else None
        shared = site_terms_at(self.structure, params, self.sites), columns, group
        summed = jax.jit(partial(gram, self.structure))

        def lane(shared: tuple, blocks: Blocks, number: int = 0) -> tuple:
            return summed(*shared, jax.tree.map(lambda array: array[number], blocks))

        if self.layout.mesh is None:  # XLA runs independent loops on different cores
            parts = [lane(shared, self.blocks, k) for k in range(self.layout.lanes)]
            return jax.tree.map(lambda *terms: sum(terms), *parts)
        return jax.shard_map(
            lambda shared, blocks: jax.lax.psum(lane(shared, blocks), "lanes"),
            mesh=self.layout.mesh,
            in_specs=(PartitionSpec(), PartitionSpec("lanes")),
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
        # Even steps through the cliques spread the sample evenly over space.
        taken = np.diff(np.floor(np.cumsum(chance) + random.random()), prepend=0) > 0
        weights = np.divide(1, chance, out=np.zeros(len(chance)), where=taken)
        blocks = self.blocks._replace(**self.layout.visiting(weights))
        return dataclasses.replace(self, blocks=blocks)
