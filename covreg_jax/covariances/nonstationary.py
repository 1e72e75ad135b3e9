"""The nonstationary covariance of a pair of sites, and its derivative. Both broadcast.

With a variance σ²(s), a kernel matrix Σ(s) and a correlation M, for h = s − s':

    S = (Σ(s) + Σ(s'))/2,    Q = h'S⁻¹h,

    C(s, s') = σ(s) σ(s') · |Σ(s)|^¼ |Σ(s')|^¼ / |S|^½ · M(√Q)

This is equation 6 of Risser and Calder (2015), whose σ²(s) and Σ(s) are the regressions in
`site_terms`. Paciorek and Schervish (2006) showed that it is positive definite for any M that is
a correlation in every dimension, and Stein (2005) how the Matérn's smoothness may vary too.
"""

from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from covreg_jax.covariances.matern import SMOOTHNESS_RANGE
from covreg_jax.covariances.site_terms import FieldTerms, Mixture
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.errors import CovregError
from covreg_jax.numerics import small_matrices
from covreg_jax.numerics.elementwise import distance, exp_neg, reciprocal
from covreg_jax.runtime.machine import require_float64

Pairs = Float[Array, "#n #m"]


def between(
    structure: CovarianceStructure,
    left: FieldTerms,
    right: FieldTerms,
    offset: list[Pairs],
    log_scale: Pairs | None = None,
) -> Pairs:
    """C(s, s') = a(s) a(s') · |S|^−½ · M(√Q), with the amplitude a = σ · |Σ|^¼.

    Q is first multiplied by exp(`log_scale`), as in Gneiting's covariance.
    """
    pair = _pair(structure, left, right, offset, log_scale)
    weight = left.amplitude * right.amplitude * pair.factor
    return weight * correlation(structure, pair.r, left.smoothness, right.smoothness)


def one_sided_change(
    structure: CovarianceStructure,
    left: FieldTerms,
    right: FieldTerms,
    offset: list[Pairs],
    tangent: FieldTerms,
    log_scale: Pairs | None = None,
    log_scale_change: Pairs | None = None,
) -> Pairs:
    """The change in C(s, s') when the terms of s alone change. With dS = dΣ(s)/2 and p = S⁻¹h:

        dC = ∂C/∂a da − ½ C tr(S⁻¹dS) − ∂C/∂Q p'dS p + ∂C/∂ν dν

    Automatic differentiation of `between` costs four times as much. Every kernel form is served,
    because forms act before this, on single sites.
    """
    pair = _pair(structure, left, right, offset, log_scale)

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
    if log_scale is not None and log_scale_change is not None:
        total += by_square * pair.r**2 * log_scale_change
        by_square *= exp_neg(-log_scale)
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
    if isinstance(nu := left.smoothness, Mixture):
        for name, step in tangent.smoothness._asdict().items():  # type: ignore[union-attr]
            moved = partial(lambda name, x: with_right(pair.r, nu._replace(**{name: x})), name)
            here = getattr(nu, name)
            total += weight * jax.jvp(moved, (here,), (jnp.ones_like(here),))[1] * step
    elif nu is not None:
        by_nu = jax.jvp(lambda nu: with_right(pair.r, nu), (nu,), (jnp.ones_like(nu),))[1]
        share = 1.0 if nu.ndim else 0.5  # one smoothness belongs to both sides
        total += share * weight * by_nu * tangent.smoothness
    return total


def correlation(structure: CovarianceStructure, r: Pairs, left: Any, right: Any) -> Pairs:
    """M(r), for the two sites' smoothnesses: None if fixed, and scalars if they are one."""
    if isinstance(left, Mixture):
        matern, scaled = structure.correlation.function, r * (left.rate + right.rate) / 2
        rough, smooth = left.rough * right.rough, left.smooth * right.smooth
        return rough * matern(r, 0.5) + smooth * matern(scaled, 2.5)
    if left is None or left.ndim == 0:
        return structure.correlation.function(r, structure.smoothness if left is None else left)
    assert structure.correlation.varying is not None
    return structure.correlation.varying(r, left, right)


class _Pair(NamedTuple):
    r: Pairs  # √Q
    factor: Any  # |S|^−½, times any taper
    inverse_det: Any  # 1/|S|


def _pair(
    structure: CovarianceStructure,
    left: FieldTerms,
    right: FieldTerms,
    offset: list[Pairs],
    log_scale: Pairs | None,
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
    if log_scale is not None:
        square *= exp_neg(-log_scale)
    return _Pair(distance(jnp.asarray(square, float)), factor, inverse_det)


def _adjugate(left: FieldTerms, right: FieldTerms) -> tuple[small_matrices.Entries, Any]:
    """|S| S⁻¹ and |S|."""
    return small_matrices.adjugate(tuple(a + b for a, b in zip(left.half, right.half, strict=True)))


def covariance(
    coords: Float[ArrayLike, "n d"],
    variance: Float[ArrayLike, "*#n"],
    kernels: Float[ArrayLike, "*#n d d"],
    smoothness: Float[ArrayLike, "*#n"] = 0.5,
) -> Float[Array, "n n"]:
    """The covariance of Paciorek and Schervish (2006), equation 6 of Risser and Calder (2015).

        C_ij = σ_i σ_j · |Σ_i|^¼ |Σ_j|^¼ / |S|^½ · M_ν(√Q)
        S = (Σ_i + Σ_j)/2,   Q = (s_i − s_j)' S⁻¹ (s_i − s_j)
        M_ν(r) = 2^(1−ν)/Γ(ν) · r^ν K_ν(r)

    Where ν varies, M is Γ(ν̄)/√(Γ(ν_i) Γ(ν_j)) · M_ν̄ with ν̄ = (ν_i + ν_j)/2, after Stein (2005).
    It is pure, and differentiable in every argument. Float64 must be on.

    Args:
        coords: The sites s, with one to three coordinates each.
        variance: σ², for each site or for all.
        kernels: The positive definite Σ, for each site or for all.
        smoothness: The Matérn's ν, for each site or for all.

    Returns:
        The n×n matrix C, with no nugget.

    Example:
        >>> cr.covariance(np.array([[0.0], [2.0]]), 3.0, np.array([[4.0]])).round(3).tolist()
        [[3.0, 1.104], [1.104, 3.0]]
    """
    require_float64()
    coords = jnp.asarray(coords, float)
    if coords.ndim != 2 or not 1 <= coords.shape[1] <= 3:
        raise CovregError(
            f"coords must have the shape (n, d) with d from 1 to 3, not {coords.shape}."
        )
    count, order = coords.shape
    variance = jnp.broadcast_to(_checked("variance", variance, count), (count,))
    kernels = jnp.broadcast_to(
        _checked("kernels", kernels, count, order, order), (count, order, order)
    )
    if isinstance(smoothness, Real):
        (low, high), fixed, nu = SMOOTHNESS_RANGE, float(smoothness), None
        if not low <= fixed <= high:
            raise CovregError(f"The smoothness must be from {low:g} to {high:g}, not {fixed:g}.")
    else:
        fixed, nu = 0.5, _checked("smoothness", smoothness, count)
    structure = CovarianceStructure((), None, smoothness=fixed)  # type: ignore[arg-type]
    return _matrix(structure, coords, variance, kernels, nu)


def _checked(name: str, value: Any, count: int, *shape: int) -> jax.Array:
    array = jnp.asarray(value, float)
    if array.shape not in (shape, (count, *shape)):
        raise CovregError(
            f"{name} must have the shape {(count, *shape)}, or {shape} for all sites alike, "
            f"not {array.shape}."
        )
    return array


@partial(jax.jit, static_argnums=0)
def _matrix(
    structure: CovarianceStructure, coords: Array, variance: Array, kernels: Array, nu: Any
) -> Array:
    half = (kernels + kernels.mT) / 4  # Σ/2, with a symmetric gradient
    amplitude = jnp.sqrt(variance * jnp.sqrt(small_matrices.determinant(2 * half)))
    terms = FieldTerms(small_matrices.entries_of(half), (), amplitude, nu)
    rows = jax.tree.map(lambda x: x[:, None] if x.ndim else x, terms)
    offset = [axis[:, None] - axis for axis in coords.T]
    return between(structure, rows, terms, offset)
