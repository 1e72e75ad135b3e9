"""The nonstationary covariance of a pair of sites, and its derivative. Both broadcast.

With a variance σ²(s), a kernel matrix Σ(s) and a correlation M, for h = s − s':

    S = (Σ(s) + Σ(s'))/2,    Q = h'S⁻¹h,

    C(s, s') = σ(s) σ(s') · |Σ(s)|^¼ |Σ(s')|^¼ / |S|^½ · M(√Q)

This is equation 6 of Risser and Calder (2015), whose σ²(s) and Σ(s) are the regressions in
`site_terms`. Paciorek and Schervish (2006) showed that it is positive definite for any M that is
a correlation in every dimension, and Stein (2005) how the Matérn's smoothness may vary too.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from covreg_jax.covariances.site_terms import FieldTerms
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.numerics import small_matrices
from covreg_jax.numerics.elementwise import distance, reciprocal

Pairs = Float[Array, "#n #m"]


def between(
    structure: CovarianceStructure, left: FieldTerms, right: FieldTerms, offset: list[Pairs]
) -> Pairs:
    """C(s, s') = a(s) a(s') · |S|^−½ · M(√Q), with the amplitude a = σ · |Σ|^¼."""
    pair = _pair(structure, left, right, offset)
    weight = left.amplitude * right.amplitude * pair.factor
    return weight * correlation(structure, pair.r, left.smoothness, right.smoothness)


def one_sided_change(
    structure: CovarianceStructure,
    left: FieldTerms,
    right: FieldTerms,
    offset: list[Pairs],
    tangent: FieldTerms,
) -> Pairs:
    """The change in C(s, s') when the terms of s alone change. With dS = dΣ(s)/2 and p = S⁻¹h:

        dC = ∂C/∂a da − ½ C tr(S⁻¹dS) − ∂C/∂Q p'dS p + ∂C/∂ν dν

    Automatic differentiation of `between` costs four times as much. Every kernel form is served,
    because forms act before this, on single sites.
    """
    pair = _pair(structure, left, right, offset)

    def with_right(r: jax.Array, smoothness: Any) -> jax.Array:
        return correlation(structure, r, smoothness, right.smoothness)

    value, by_r = jax.jvp(
        lambda r: with_right(r, left.smoothness), (pair.r,), (jnp.ones_like(pair.r),)
    )
    by_amplitude = right.amplitude * pair.factor * value
    weight = left.amplitude * right.amplitude * pair.factor
    by_square = jnp.where(pair.r == 0, 0.0, weight * by_r * reciprocal(2 * pair.r))
    value, inverse_det = weight * value, pair.inverse_det

    total = by_amplitude * tangent.amplitude
    for here, there, step in zip(left.scaled, right.scaled, tangent.scaled, strict=True):
        total += 2 * by_square * (here - there) * step
    if left.half:
        adjugate = _adjugate(left, right)[0]
        solved = [inverse_det * x for x in small_matrices.times(adjugate, offset)]
        for (i, j), entry, step in zip(
            small_matrices.places(len(offset)), adjugate, tangent.half, strict=True
        ):
            by_entry = value * entry * inverse_det / 2 + by_square * solved[i] * solved[j]
            total -= (1 if i == j else 2) * by_entry * step
    if (nu := left.smoothness) is not None:
        by_nu = jax.jvp(lambda nu: with_right(pair.r, nu), (nu,), (jnp.ones_like(nu),))[1]
        share = 1.0 if nu.ndim else 0.5  # one smoothness belongs to both sides
        total += share * weight * by_nu * tangent.smoothness
    return total


def correlation(structure: CovarianceStructure, r: Pairs, left: Any, right: Any) -> Pairs:
    """M(r), for the two sites' smoothnesses: None if fixed, and scalars if they are one."""
    if left is None or left.ndim == 0:
        return structure.correlation.function(r, structure.smoothness if left is None else left)
    assert structure.correlation.varying is not None
    return structure.correlation.varying(r, left, right)


class _Pair(NamedTuple):
    r: Pairs  # √Q
    factor: Any  # |S|^−½, times any taper
    inverse_det: Any  # 1/|S|


def _pair(
    structure: CovarianceStructure, left: FieldTerms, right: FieldTerms, offset: list[Pairs]
) -> _Pair:
    square: Any = sum((a - b) ** 2 for a, b in zip(left.scaled, right.scaled, strict=True))
    factor: Any = 1.0
    inverse_det = 1.0
    if left.half:
        adjugate, det = _adjugate(left, right)
        inverse_det = 1 / det
        factor = jnp.sqrt(inverse_det)  # not rsqrt, which XLA vectorises only with AVX-512
        solved = small_matrices.times(adjugate, offset)
        square += inverse_det * sum(a * b for a, b in zip(offset, solved, strict=True))
    if structure.taper is not None:
        share = distance(sum(h * h for h in offset)) / structure.taper_range
        factor *= structure.taper(jnp.minimum(share, 1.0))
    return _Pair(distance(square), factor, inverse_det)


def _adjugate(left: FieldTerms, right: FieldTerms) -> tuple[small_matrices.Entries, Any]:
    """|S| S⁻¹ and |S|."""
    return small_matrices.adjugate(tuple(a + b for a, b in zip(left.half, right.half, strict=True)))
