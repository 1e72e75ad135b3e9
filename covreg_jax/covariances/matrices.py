"""The covariance of the observations: K = Σ_c C_c + diag(noise), over a model's components."""

from functools import reduce
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.numerics.elementwise import materialise

AS_COLUMN, AS_ROW = (..., slice(None), None), (..., None, slice(None))


class SiteTerms(NamedTuple):
    """All that K needs of each site. Padding covaries with nothing, and has a noise of 1."""

    position: tuple[Float[Array, " n"], ...]  # a likelihood's derivatives in it are not taken
    by_component: tuple[Any, ...]
    noise: Float[Array, " n"]

    def at(self, index: Any) -> "SiteTerms":
        return jax.tree.map(lambda array: array[index] if array.ndim else array, self)


def site_terms_at(structure: CovarianceStructure, params: Params, sites: Sites) -> SiteTerms:
    noise = structure.family.noise(params, sites)
    if structure.local_floor and structure.components:
        noise += structure.local_floor * variance(structure, params, sites)
    terms = SiteTerms(
        tuple(jnp.asarray(sites.position).T),
        tuple(each.site_terms(structure, params, sites) for each in structure.components),
        jnp.where(sites.mask, noise, 1.0),
    )
    return materialise(terms)


def variance(structure: CovarianceStructure, params: Params, sites: Sites) -> Float[Array, " n"]:
    """Σ_c C_c(s, s): the variance of the process, without the noise."""
    return reduce(add, (each.variance(structure, params, sites) for each in structure.components))


def covariance(structure: CovarianceStructure, params: Params, sites: Sites) -> Float[Array, "n n"]:
    """K, in which sites of different groups are independent."""
    matrix = observed(structure, site_terms_at(structure, params, sites))
    return jnp.where(sites.group[:, None] == sites.group[None, :], matrix, 0.0)


def observed(structure: CovarianceStructure, terms: SiteTerms) -> Float[Array, "*batch n n"]:
    """K for one group, along the last axis of `terms`."""
    on_diagonal = jnp.eye(terms.noise.shape[-1], dtype=bool)
    return cross(structure, terms, terms) + jnp.where(on_diagonal, terms.noise[AS_ROW], 0.0)


def cross(
    structure: CovarianceStructure, rows: SiteTerms, columns: SiteTerms
) -> Float[Array, "*batch n m"]:
    """Σ_c C_c between two sets of sites in one group."""
    left, right = rows.at(AS_COLUMN), columns.at(AS_ROW)
    parts = zip(structure.components, left.by_component, right.by_component, strict=True)
    offset = _offset(left, right)
    return reduce(add, (each.between(structure, a, b, offset) for each, a, b in parts))


def one_sided_change(
    structure: CovarianceStructure, left: SiteTerms, right: SiteTerms, tangent: SiteTerms
) -> Float[Array, "n m"]:
    """The change in Σ_c C_c(left, right) when `left` alone changes, elementwise.

    As C is symmetric, the full derivative of a matrix is this plus its transpose.
    """
    terms = (left.by_component, right.by_component, tangent.by_component)
    parts, offset = zip(structure.components, *terms, strict=True), _offset(left, right)
    return reduce(add, (c.one_sided_change(structure, a, b, offset, da) for c, a, b, da in parts))


def _offset(left: SiteTerms, right: SiteTerms) -> list[jax.Array]:
    return [a - b for a, b in zip(left.position, right.position, strict=True)]
