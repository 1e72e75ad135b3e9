"""Groupings and lasting fields as Zb, with the effects of all their levels in b ~ N(0, RR').

Near rows do not screen such terms, so they are kept apart from Vecchia's approximation of the rest.
An effect is its term's value at a site whose design is a unit vector, and can be kriged like any.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covreg_jax.covariances import matrices
from covreg_jax.covariances.component import LowRank
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.solvers.latent.protocol import field_terms
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.linalg.padding import padded, rounded, scatter
from covreg_jax.solvers.vecchia.geometry import Metric
from covreg_jax.solvers.vecchia.neighbors import View
from covreg_jax.util.part_names import loading

MAX_EFFECTS = 2560  # of a normal response, whose dense matrix is factored in every likelihood
_LEVELS_AT_ONCE = 16  # so that folds with a few levels less share their programs


class Entries(NamedTuple):
    """The elements of a sparse matrix that can be nonzero, along the last axis."""

    place: Any
    value: Any

    def times(self, columns: Float[Array, "size k"]) -> Float[Array, "*rows k"]:
        return (self.value[..., None] * columns[self.place]).sum(axis=-2)

    def transposed(self, columns: Float[Array, "rows k"], size: int) -> Float[Array, "size k"]:
        """The transpose times these columns."""
        products = self.value[..., None] * columns[:, None]
        return scatter(jnp.zeros((size, columns.shape[1])), self.place, products, self.value != 0)


class Sums(NamedTuple):
    """Over the rows, for dense columns B and the covariance K of the other terms."""

    log_det: Any  # log |K|
    products: Any  # B'K⁻¹B
    sides: Any  # Z'K⁻¹B
    square: Any  # Z'K⁻¹Z


class Posterior(NamedTuple):
    """Of the effects, or of the latent field with them."""

    table: Float[Array, "size 1+r"]  # the mean, and beside it a square root of the covariance
    variance: Any = None  # known where that root is only an unbiased sketch


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Levels:
    """One term's effects, by level and then by column of its design."""

    sites: Sites  # of the effects, with padding at the end
    alone: CovarianceStructure = field(metadata={"static": True})

    @classmethod
    def of(
        cls, structure: CovarianceStructure, term: LowRank, sites: Sites
    ) -> tuple["Levels", Entries]:
        """Also the rows of Z."""
        design, keys = term.design(sites), term.levels(sites)
        width, used = design.shape[1], np.flatnonzero(sites.mask & design.any(axis=1))
        _, first, found = np.unique(keys[used], return_index=True, return_inverse=True, axis=0)
        level = np.zeros(len(design), np.int32)
        level[used] = found.ravel()
        count = _LEVELS_AT_ONCE * rounded(len(first) // _LEVELS_AT_ONCE + 1)
        effects = sites.take(padded(np.repeat(used[first], width), count * width))
        units = {loading(term.name): np.tile(np.eye(width), (count, 1))}
        effects = effects._replace(designs=effects.designs | units)
        places = level[:, None] * width + np.arange(width, dtype=np.int32)
        entries = Entries(places, np.where(sites.mask[:, None], design, 0.0))
        return cls(effects, replace(structure, components=(term,))), entries

    @property
    def term(self) -> LowRank:
        return self.alone.low_rank[0]

    @property
    def block(self) -> int:
        """The number of effects that depend on each other."""
        count, width = self.term.design(self.sites).shape
        return width if self.term.independent else count

    @property
    def most_parents(self) -> float:
        return self.block if self.term.independent else np.inf

    @property
    def jitter(self) -> float:
        """The share of their variance that rounding may take from the smallest eigenvalue."""
        return 1e-15 * self.block**2

    def root(self, params: Params) -> Float[Array, "block block"]:
        """The block that R repeats along its diagonal."""
        sites = jax.tree.map(lambda x: x[: self.block], self.sites)
        matrix = matrices.observed(self.alone, field_terms(self.alone, params, sites, self.jitter))
        return jnp.tril(cholesky.factor(jnp.where(sites.group[:, None] == sites.group, matrix, 0)))

    def views(self, metric: Metric, sites: Sites) -> list[View]:
        seen = self.term.neighborhood(sites) or sites
        return [View(metric.points(seen), seen.group)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Effects:
    terms: tuple[Levels, ...]
    entries: Entries  # Z, by row

    @classmethod
    def of(cls, structure: CovarianceStructure, sites: Sites) -> "Effects | None":
        if not structure.low_rank:
            return None
        found = (Levels.of(structure, term, sites) for term in structure.low_rank)
        terms, entries = zip(*sorted(found, key=lambda x: len(x[0].sites.mask)), strict=True)
        starts = accumulate((len(each.sites.mask) for each in terms), initial=0)
        places = [start + each.place for start, each in zip(starts, entries, strict=False)]
        return cls(terms, Entries(np.hstack(places), np.hstack([each.value for each in entries])))

    @property
    def edges(self) -> list[int]:
        """Where each term's effects start in b, and where the last end."""
        return list(accumulate((len(each.sites.mask) for each in self.terms), initial=0))

    def times_root(
        self, roots: list[jax.Array], columns: Float[Array, "size k"]
    ) -> Float[Array, "size k"]:
        """RB, for each term's block of R."""
        parts = zip(roots, jnp.split(columns, self.edges[1:-1]), strict=True)
        return jnp.concatenate(
            [(r @ x.reshape(-1, len(r), x.shape[1])).reshape(x.shape) for r, x in parts]
        )

    def factored(self, params: Params, sums: Sums) -> tuple[jax.Array, jax.Array, list[jax.Array]]:
        """L with LL' = I + R'Z'K⁻¹ZR, W = L⁻¹R'Z'K⁻¹B, and each term's block of R."""
        roots = [each.root(params) for each in self.terms]
        scaled = partial(self.times_root, [root.T for root in roots])
        chol = cholesky.factor(jnp.eye(len(sums.square)) + scaled(scaled(sums.square).T))
        return chol, cholesky.whiten(chol, scaled(sums.sides)), roots

    def gram(self, params: Params, sums: Sums) -> tuple[jax.Array, jax.Array]:
        """Under K + ZRR'Z', by Woodbury's identity: log |K| + log |LL'|, and B'K⁻¹B − W'W."""
        chol, white, _ = self.factored(params, sums)
        return sums.log_det + cholesky.log_determinant(chol), sums.products - white.T @ white


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SummedSystem:
    """A system in which only the effects' parameters vary, for the columns of its `sums` alone."""

    sites: Sites
    response: Any
    effects: Effects
    sums: Sums
    structure: CovarianceStructure = field(metadata={"static": True})
    shards: ClassVar[None] = None

    def gram(self, params: Params, columns: jax.Array) -> tuple[jax.Array, jax.Array]:
        return self.effects.gram(params, self.sums)


def rest_of(structure: CovarianceStructure) -> CovarianceStructure:
    """The other components."""
    others = tuple(each for each in structure.components if each not in structure.low_rank)
    return replace(structure, components=others)


def within_limit(structure: CovarianceStructure, sites: Sites) -> CovarianceStructure:
    """Beyond `MAX_EFFECTS`, a normal response is treated like any other, whose cost is linear."""
    if structure.family.latent or (effects := Effects.of(structure, sites)) is None:
        return structure
    few = effects.edges[-1] <= MAX_EFFECTS
    return structure if few else replace(structure, family=structure.family.as_latent())
