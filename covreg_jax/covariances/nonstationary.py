"""The covariance of a pair of sites, and its derivative. Both broadcast, so they fill matrices."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.site_terms import SiteTerms, site_terms_at
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.numerics import small_matrices
from covreg_jax.numerics.elementwise import distance, reciprocal

AS_COLUMN, AS_ROW = (..., slice(None), None), (..., None, slice(None))


def covariance(structure: CovarianceStructure, params: Params, sites: Sites) -> jax.Array:
    """The covariance matrix of observations at the sites, nugget included."""
    matrix = observed(structure, site_terms_at(structure, params, sites))
    return jnp.where(sites.group[:, None] == sites.group[None, :], matrix, 0.0)


def observed(structure: CovarianceStructure, local: SiteTerms) -> jax.Array:
    """The covariance matrix of observations in one group, along the last axis of `local`."""
    on_diagonal = jnp.eye(local.noise.shape[-1], dtype=bool)
    return cross(structure, local, local) + jnp.where(on_diagonal, local.noise[AS_ROW], 0.0)


def cross(structure: CovarianceStructure, rows: SiteTerms, columns: SiteTerms) -> jax.Array:
    """The matrix of the process's covariances between two sets of sites in one group."""
    return between(structure, rows.at(AS_COLUMN), columns.at(AS_ROW))


def between(structure: CovarianceStructure, left: SiteTerms, right: SiteTerms) -> jax.Array:
    """C(left, right), elementwise."""
    pair = _pair(structure, left, right)
    return pair.weight * _correlation(structure, pair.r, left.smoothness, right.smoothness)


def one_sided_change(
    structure: CovarianceStructure, left: SiteTerms, right: SiteTerms, change: SiteTerms
) -> jax.Array:
    """The change in C(left, right) when `left` alone changes, linear in `change`.

    As C is symmetric, the full derivative of a matrix is this plus its transpose. Automatic
    differentiation of `between` costs four times as much. Every kernel form is served, because
    forms act before this, on single sites.
    """
    pair = _pair(structure, left, right)

    def correlation(r: jax.Array, smoothness: Any) -> jax.Array:
        return _correlation(structure, r, smoothness, right.smoothness)

    value, by_r = jax.jvp(
        lambda r: correlation(r, left.smoothness), (pair.r,), (jnp.ones_like(pair.r),)
    )
    by_square = jnp.where(pair.r == 0, 0.0, pair.weight * by_r * reciprocal(2 * pair.r))
    value, inverse_det = pair.weight * value, pair.inverse_det

    total = value * reciprocal(left.amplitude) * change.amplitude
    for here, there, step in zip(left.scaled, right.scaled, change.scaled, strict=True):
        total += 2 * by_square * (here - there) * step
    if left.half:
        adjugate, offset = _adjugate(left, right)[0], _offset(left, right)
        pulled = [inverse_det * x for x in small_matrices.times(adjugate, offset)]
        for (i, j), entry, step in zip(
            small_matrices.places(len(offset)), adjugate, change.half, strict=True
        ):
            slope = value * entry * inverse_det / 2 + by_square * pulled[i] * pulled[j]
            total -= (1 if i == j else 2) * slope * step
    if (nu := left.smoothness) is not None:
        by_nu = jax.jvp(lambda nu: correlation(pair.r, nu), (nu,), (jnp.ones_like(nu),))[1]
        share = 1.0 if nu.ndim else 0.5  # one smoothness belongs to both sides
        total += share * pair.weight * by_nu * change.smoothness
    return total


class _Pair(NamedTuple):
    r: jax.Array
    weight: jax.Array  # all factors of the covariance but the correlation
    inverse_det: Any


def _pair(structure: CovarianceStructure, left: SiteTerms, right: SiteTerms) -> _Pair:
    square: Any = sum((a - b) ** 2 for a, b in zip(left.scaled, right.scaled, strict=True))
    weight, inverse_det = left.amplitude * right.amplitude, 1.0
    offset = _offset(left, right)
    if left.half:
        adjugate, det = _adjugate(left, right)
        inverse_det = 1 / det
        weight *= jnp.sqrt(inverse_det)  # not rsqrt, which XLA vectorises only with AVX-512
        pulled = small_matrices.times(adjugate, offset)
        square += inverse_det * sum(a * b for a, b in zip(offset, pulled, strict=True))
    if structure.taper is not None:
        apart = distance(sum(h * h for h in offset)) / structure.taper_range
        weight *= structure.taper(jnp.minimum(apart, 1.0))
    return _Pair(distance(square), weight, inverse_det)


def _offset(left: SiteTerms, right: SiteTerms) -> list[jax.Array]:
    return [a - b for a, b in zip(left.position, right.position, strict=True)]


def _adjugate(left: SiteTerms, right: SiteTerms) -> tuple[small_matrices.Entries, Any]:
    return small_matrices.adjugate(tuple(a + b for a, b in zip(left.half, right.half, strict=True)))


def _correlation(structure: CovarianceStructure, r: jax.Array, left: Any, right: Any) -> jax.Array:
    if left is None or left.ndim == 0:
        return structure.correlation.function(r, structure.smoothness if left is None else left)
    assert structure.correlation.varying is not None
    return structure.correlation.varying(r, left, right)
