"""`cr.covariance`: the nonstationary covariance matrix, with no model around it."""

from functools import partial
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from covreg_jax.covariances import nonstationary
from covreg_jax.covariances.matern import SMOOTHNESS_RANGE
from covreg_jax.covariances.site_terms import FieldTerms
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.errors import CovregError
from covreg_jax.numerics import small_matrices
from covreg_jax.runtime.machine import require_float64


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
        structure = CovarianceStructure((), None, smoothness=fixed)
    else:
        structure, nu = CovarianceStructure((), None), _checked("smoothness", smoothness, count)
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
    return nonstationary.between(structure, rows, terms, offset)
