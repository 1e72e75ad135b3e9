"""Each row's prediction from the nearest rows that stay, for given parameters."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances import matrices, site_terms
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.numerics.elementwise import materialise
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.linalg.padding import each, gather, padded
from covreg_jax.solvers.protocol import LooPredictive
from covreg_jax.solvers.vecchia.effects import Entries
from covreg_jax.solvers.vecchia.neighbors import View, neighbors_in, other_neighbors
from covreg_jax.solvers.vecchia.system import VecchiaSystem

_LOG_TWO_PI = np.log(2 * np.pi)
_ROWS_AT_ONCE = 128


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NeighborLoo:
    """Each row from the nearest rows that stay, with β as drawn."""

    sites: Sites  # with one row of padding at the end, which −1 finds
    response: Any
    sets: Any  # by row: its neighbours, and last itself
    structure: CovarianceStructure = field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        structure: CovarianceStructure,
        sites: Sites,
        response: np.ndarray,
        views: list[View],
        block: np.ndarray | None,
        neighbors: int,
    ) -> "NeighborLoo":
        count, most = len(response), max(np.bincount(sites.group).max() - 1, 1)
        staying = neighbors_in(views, min(neighbors, most), partial(other_neighbors, block))
        sets = np.column_stack([staying, np.arange(count)])
        rows = padded(np.arange(count), count + 1)
        return cls(sites.take(rows), response[rows], sets, structure)

    @property
    def notes(self) -> list[str]:
        return [f"Each row is predicted from the {self.sets.shape[1] - 1} nearest rows that stay."]

    def omit(self, params: Params) -> LooPredictive:
        def one(matrix: jax.Array, side: jax.Array) -> tuple[jax.Array, jax.Array]:
            chol = cholesky.factor(matrix)
            return cholesky.whiten(chol, side[:, None])[-1, 0] * chol[-1, -1], chol[-1, -1]

        return self.predictive(*self.each_row(params, one))

    def each_row(self, params: Params, one: Callable) -> tuple:
        """`one` of the covariance matrix and the residuals of each row's set."""
        terms = matrices.site_terms_at(self.structure, params, self.sites)
        residual = jnp.where(
            self.sites.mask, self.response - site_terms.mean(params, self.sites), 0
        )

        def of_set(rows: jax.Array) -> tuple:
            return one(
                matrices.observed(self.structure, materialise(terms.at(rows))), residual[rows]
            )

        return each(of_set, self.sets, self.sets.shape[1])

    def predictive(self, error: jax.Array, sd: jax.Array) -> LooPredictive:
        log_density = -jnp.log(sd) - ((error / sd) ** 2 + _LOG_TWO_PI) / 2
        return LooPredictive(self.response[:-1] - error, sd**2, log_density)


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
class EffectsLoo:
    """The same beside effects, whose posterior must lose those rows too."""

    rows: NeighborLoo  # of the other components
    system: VecchiaSystem  # whose sites have the extra "block", if any is wide
    entries: Entries  # by row as given
    leaving: Leaving

    @property
    def notes(self) -> list[str]:
        return [*self.rows.notes, "Groupings and lasting fields are from all the rows that stay."]

    def omit(self, params: Params) -> LooPredictive:
        """Given b, a row and its companions have whitened errors u − Hb ~ N(0, I).

        If b ~ N(m, V) without them, the row's error is l'(u − Hm), with the variance
        l'(I + HVH')l, for l its own part of the Cholesky factor's last row.
        """
        system, rows, (block, companions, wide) = self.system, self.rows, self.leaving
        sets = jnp.hstack([rows.sets[:, :-1], companions, rows.sets[:, -1:]])
        whitened = partial(_whitened, companions.shape[1] + 1)
        white, contrasts, last = replace(rows, sets=sets).each_row(params, whitened)
        place, value = gather(self.entries, sets.clip(0))
        value = jnp.where(sets[..., None] < 0, 0.0, value)
        value = (contrasts[..., None] * value[:, None]).reshape(*white.shape, -1)
        place = place.reshape(len(place), -1)

        def under(table: jax.Array) -> tuple[jax.Array, jax.Array]:
            """u − Hm and HVH'."""
            covariance = table[:, 1:] @ table[:, 1:].T
            spread = jax.lax.map(
                lambda h: h.value @ covariance[h.place[:, None], h.place] @ h.value.T,
                Entries(place, value),
                batch_size=_ROWS_AT_ONCE,
            )
            return white - (value * table[place, 0][:, None]).sum(axis=2), spread

        def without(found: tuple, label: jax.Array) -> tuple[tuple, None]:
            sites = system.sites
            sites = sites._replace(mask=sites.mask & ((sites.extras or {})["block"] != label))
            new = under(replace(system, sites=sites).condition(params)[0].table)
            return jax.tree.map(partial(jax.vmap(jnp.where), block == label), new, found), None

        assert system.effects is not None
        roots, size = [each.root(params) for each in system.effects.terms], system.effects.edges[-1]
        prior = under(system.effects.times_root(roots, jnp.eye(size, 1 + size, 1)))[1]
        found = jax.vmap(_divided_out)(*under(system.condition(params)[0].table), prior)
        errors, spread = jax.lax.scan(without, found, wide)[0] if len(wide) else found
        variance = (last**2).sum(axis=1) + jnp.einsum("ij,ijk,ik->i", last, spread, last)
        return rows.predictive((last * errors).sum(axis=1), jnp.sqrt(variance))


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
