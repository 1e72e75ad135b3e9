"""Leaving rows out beside random effects, whose posterior must lose those rows too."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.linalg.batches import gather
from covreg_jax.solvers.protocol import LooPredictive
from covreg_jax.solvers.vecchia.effects.coefficients import Effects, variance_of
from covreg_jax.solvers.vecchia.effects.system import GroupedSystem
from covreg_jax.solvers.vecchia.loo import NeighborLoo

_ROWS_AT_ONCE = 128


class Leaving(NamedTuple):
    """A block within one sample is divided out of the posterior. A wider one takes a pass."""

    block: Any
    companions: Any  # by row: the others of a block that is divided out, or −1
    wide: Any  # the labels of the other blocks

    @classmethod
    def of(cls, block: np.ndarray, sample: np.ndarray) -> "Leaving":
        first = np.unique(block, return_index=True)[1]
        wide = np.unique(block[sample != sample[first[block]]])
        rows = np.flatnonzero(~np.isin(block, wide))
        rows = rows[np.argsort(block[rows])]
        turn = np.arange(len(rows)) - np.searchsorted(block[rows], block[rows])
        members = np.full((len(first), turn.max(initial=0) + 1), -1)
        members[block[rows], turn] = rows
        others = np.where(members[block] == np.arange(len(block))[:, None], -1, members[block])
        return cls(block, np.sort(others, axis=1)[:, 1:], wide)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GroupedLoo:
    rows: NeighborLoo
    system: GroupedSystem  # whose sites have the label "block", if any is wide
    leaving: Leaving

    @property
    def notes(self) -> list[str]:
        return [*self.rows.notes, "The random effects are those of all the rows that stay."]

    def omit(self, params: Params) -> LooPredictive:
        """Given b, a row and its companions have whitened errors u − Hb ~ N(0, I).

        If b ~ N(m, V) without them, the row's error is l'(u − Hm), with the variance
        l'(I + HVH')l, for l its own part of the Cholesky factor's last row.
        """
        coefficients, rows = self.system.coefficients, self.rows
        block, companions, wide = self.leaving
        sets = jnp.hstack([rows.sets[:, :-1], companions, rows.sets[:, -1:]])
        rest = replace(rows, sets=sets, structure=self.system.rest.structure)
        white, contrasts, own = rest.each_row(params, partial(_whitened, companions.shape[1] + 1))
        entries = gather(coefficients.entries(rows.sites), sets % len(rows.response))

        def under(effects: Effects) -> tuple[jax.Array, jax.Array]:
            covariance = effects.root @ effects.root.T
            shift = (entries.value * effects.mean[entries.place]).sum(axis=2)
            spread = jax.lax.map(
                lambda each: variance_of(covariance, *each),
                (entries, contrasts),
                batch_size=_ROWS_AT_ONCE,
            )
            return white - (contrasts * shift[:, None]).sum(axis=2), spread

        def without(found: tuple, label: jax.Array) -> tuple[tuple, None]:
            new = under(self.system.effects(params, self.system.sites.label("block") != label))
            return jax.tree.map(partial(jax.vmap(jnp.where), block == label), new, found), None

        prior = coefficients.times_root(params, jnp.eye(coefficients.size))
        found = jax.vmap(_divided_out)(
            *under(self.system.effects(params)), under(Effects(prior[0], prior))[1]
        )
        errors, spread = jax.lax.scan(without, found, wide)[0] if len(wide) else found
        variance = (own**2).sum(axis=1) + jnp.einsum("ij,ijk,ik->i", own, spread, own)
        return rows.predictive((own * errors).sum(axis=1), jnp.sqrt(variance))


def _whitened(count: int, matrix: jax.Array, side: jax.Array) -> tuple[jax.Array, ...]:
    """Of the last `count` members: u, their rows of L⁻¹, and l."""
    chol = cholesky.factor(matrix)
    contrasts = cholesky.whiten(chol, jnp.eye(len(chol))[:, -count:], transpose=True).T
    return contrasts @ side, contrasts, chol[-1, -count:]


def _divided_out(errors: jax.Array, spread: jax.Array, prior: jax.Array) -> tuple[jax.Array, ...]:
    """e = u − Hm and S = HVH', once b's posterior has lost each of these errors in turn.

    Losing the jth adds s·eⱼ/(1 − sⱼ) to e and ss'/(1 − sⱼ) to S, where s is the jth column of S.
    """
    for j, before in enumerate(jnp.diagonal(prior)):
        # Where a row is nearly all of its level, the approximations could take sⱼ beyond 1.
        most, found = before / (1 + before), spread[j, j]
        scale = jnp.ones(len(errors)).at[j].set(jnp.where(found > most, jnp.sqrt(most / found), 1))
        spread *= jnp.outer(scale, scale)
        gain = spread[j] / (1 - spread[j, j])
        errors, spread = errors + gain * errors[j], spread + jnp.outer(gain, spread[j])
    return errors, spread
