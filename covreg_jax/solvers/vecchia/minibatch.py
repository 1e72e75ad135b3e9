"""Unbiased estimates of Vecchia's sums from a few random blocks, at a cost free of the rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Float

from covreg_jax.covariances.matrices import site_terms_at
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.runtime.jobs import Shards
from covreg_jax.runtime.machine import is_batched
from covreg_jax.solvers.linalg.padding import gather
from covreg_jax.solvers.vecchia.likelihood import Blocks, gram
from covreg_jax.solvers.vecchia.system import VecchiaSystem

_EARLY = 0.35  # the share of the visits that favour the early rows, which alone span long distances


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Minibatches:
    system: VecchiaSystem
    chances: Any  # of each block, on one visit
    count: int = field(metadata={"static": True})  # the blocks in a batch
    mesh: Mesh | None = field(metadata={"static": True})  # whose devices share them

    @classmethod
    def of(cls, system: VecchiaSystem, rows: int, mesh: Mesh | None = None) -> "Minibatches":
        """Of about so many rows."""
        counts, layout, devices = np.asarray(system.counts), system.layout, mesh.size if mesh else 1
        early = counts / (layout.shape.targets + np.asarray(system.ranks))
        chances = (1 - _EARLY) * counts / counts.sum() + _EARLY * early / early.sum()
        each = math.ceil(min(rows, layout.rows) / (layout.shape.targets * devices))
        return cls(system, chances, each * devices, mesh)

    @property
    def shards(self) -> Shards | None:
        return Shards(self.mesh, np.ones(self.mesh.size, int), 0) if self.mesh else None

    def gram(
        self, params: Params, columns: Callable[[Sites, Any], jax.Array], key: jax.Array
    ) -> tuple[Float[Array, ""], Float[Array, "k k"]]:
        """log |K| and B'K⁻¹B, where `columns(sites, response)` gives B for any rows.

        Blocks lie by their rank and then by place, so one from each stratum spreads over both.
        """
        system, layout, edges = self.system, self.system.layout, jnp.cumsum(self.chances)
        strata = (jnp.arange(self.count) + jax.random.uniform(key, (self.count,))) / self.count
        chosen = jnp.searchsorted(edges, strata * edges[-1], method="compare_all")
        weights = 1 / (self.count * gather(jnp.asarray(self.chances), chosen))
        blocks = jax.tree.map(jnp.asarray, (system.blocks.members, system.blocks.targets))

        def part(shared: tuple, members: jax.Array, targets: jax.Array, weights: jax.Array) -> Any:
            params, observed = shared
            sites, response = gather(observed, jnp.append(members, layout.rows - 1))
            shape = (1, -1) if is_batched() else (-1, 1)
            visits = jnp.arange(len(members)).reshape(shape)
            places = jnp.arange(members.size).reshape(members.shape)
            own = Blocks(places, targets, visits, weights.reshape(shape), len(visits))
            terms = site_terms_at(system.structure, params, sites)
            sides = jnp.where(sites.mask[:, None], columns(sites, response), 0.0)
            return gram(
                system.structure, terms, sides, sites.group if layout.grouped else None, own
            )

        shared = jax.tree.map(jnp.asarray, (params, (system.sites, system.response)))
        arguments = (shared, *gather(blocks, chosen), weights)
        if self.mesh is None:
            return part(*arguments)
        return jax.shard_map(
            lambda *arguments: jax.lax.psum(part(*arguments), "shards"),
            mesh=self.mesh,
            in_specs=(PartitionSpec(), *[PartitionSpec("shards")] * 3),
            out_specs=PartitionSpec(),
            check_vma=False,
        )(*arguments)
