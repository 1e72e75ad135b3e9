"""Leaving rows out beside random effects, whose posterior must lose those rows too."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp

from covreg_jax.covariances.params import Params
from covreg_jax.solvers.linalg.batches import gather
from covreg_jax.solvers.protocol import LooPredictive
from covreg_jax.solvers.vecchia.effects.coefficients import Effects, variance_of
from covreg_jax.solvers.vecchia.effects.kriging import with_contrast
from covreg_jax.solvers.vecchia.effects.system import GroupedSystem
from covreg_jax.solvers.vecchia.loo import NeighborLoo

_ROWS_AT_ONCE = 128


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GroupedLoo:
    rows: NeighborLoo
    system: GroupedSystem  # whose sites have the label "block", if there are blocks
    block: Any
    blocks: int = field(metadata={"static": True})

    @property
    def notes(self) -> list[str]:
        return [*self.rows.notes, "The random effects are those of all the rows that stay."]

    def omit(self, params: Params) -> LooPredictive:
        """Given b, a row's error is e − h'b ~ N(0, d), for h as in `kriging`.

        One row is divided out of b's posterior: with s = h'Vh, its error grows by d/(d − s). For a
        block, the posterior is found again.
        """
        coefficients, rows = self.system.coefficients, self.rows
        rest = replace(rows, structure=self.system.rest.structure)
        error, variance, contrasts = rest.each_row(params, with_contrast)
        entries = gather(
            coefficients.entries(rows.sites), jnp.asarray(rows.sets) % len(rows.response)
        )

        def under(effects: Effects) -> tuple[jax.Array, jax.Array]:
            covariance = effects.root @ effects.root.T
            shift = (contrasts[..., None] * entries.value * effects.mean[entries.place]).sum((1, 2))
            doubt = jax.lax.map(
                lambda each: variance_of(covariance, *each),
                (entries, contrasts),
                batch_size=_ROWS_AT_ONCE,
            )
            return error - shift, doubt

        def without(label: jax.Array, found: tuple) -> tuple:
            new = under(self.system.effects(params, self.system.sites.label("block") != label))
            return jax.tree.map(lambda a, b: jnp.where(self.block == label, a, b), new, found)

        if self.block is not None:
            left, doubt = jax.lax.fori_loop(0, self.blocks, without, (error, variance))
            return rows.predictive(left, jnp.sqrt(variance + doubt))
        left, doubt = under(self.system.effects(params))
        prior = coefficients.times_root(params, jnp.eye(coefficients.size))
        # Where a row is nearly all of its level, the approximations could make s exceed d.
        most = 1 + under(Effects(prior[0], prior))[1] / variance
        growth = 1 / jnp.maximum(1 - doubt / variance, 1 / most)
        return rows.predictive(left * growth, jnp.sqrt(variance * growth))
