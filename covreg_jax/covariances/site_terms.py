"""What the parameters imply at each site: everything that does not depend on a pair."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import EARTH_RADIUS_KM, Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.numerics import small_matrices


class FieldTerms(NamedTuple):
    """The field at each site. Padding has no amplitude."""

    half: small_matrices.Entries  # Σ/2, or empty where one kernel has been absorbed into `scaled`
    scaled: tuple[Float[Array, " n"], ...]  # axes already divided by their range, such as time
    amplitude: Float[Array, " n"]  # σ · |Σ|^¼
    smoothness: Float[Array, "..."] | None  # None if fixed, and a scalar if one is estimated


def field_terms(structure: CovarianceStructure, params: Params, sites: Sites) -> FieldTerms:
    """With one kernel Ψ = LL' everywhere, Q = |L⁻¹h|² and the determinants cancel."""
    amplitude = jnp.sqrt(variance(params, sites))
    half: small_matrices.Entries = ()
    scaled: tuple[jax.Array, ...] = ()
    if params.gamma is None and jnp.ndim(params.psi) == 2 and sites.east is None:
        scaled = _whitened(params.psi, tuple(jnp.asarray(sites.position).T))
    else:
        kernels = kernel(structure, params, sites)
        if sites.east is not None:
            kernels = _embedded(kernels, sites)
        half = tuple(entry / 2 for entry in small_matrices.entries_of(kernels))
        amplitude *= jnp.sqrt(jnp.sqrt(small_matrices.determinant(kernels)))
    if sites.time is not None:
        scaled += (sites.time / params.time_range,)
    nu = None if params.delta is None else smoothness(structure, params, sites)
    return FieldTerms(half, scaled, jnp.where(sites.mask, amplitude, 0.0), nu)


def mean(params: Params, sites: Sites) -> Float[Array, " n"]:
    """m(s)'β, plus any offset."""
    return _linear(sites.designs["mean"], params.beta) + sites.offset


def variance(params: Params, sites: Sites) -> Float[Array, " n"]:
    """σ²(s) = σ0² exp(α'w(s)): equation 3 of Risser and Calder (2015)."""
    return log_linear(params.sigma2, params.alpha, sites.designs["variance"])


def smoothness(structure: CovarianceStructure, params: Params, sites: Sites) -> Float[Array, "..."]:
    """ν(s) = exp(δ'u(s)) for the Matérn: their equation 4. A scalar, unless it has covariates."""
    if params.delta is None:
        return jnp.asarray(jnp.nan if structure.smoothness is None else structure.smoothness)
    if len(params.delta) == 1:
        return structure.correlation.link(params.delta[0])
    return structure.correlation.link(_linear(sites.designs["smoothness"], params.delta))


def kernel(structure: CovarianceStructure, params: Params, sites: Sites) -> Float[Array, "n d d"]:
    """Σ(s) = form(Ψ, Γx(s)), by default Ψ + Γx(s)x(s)'Γ': their equation 5.

    On the globe it is 2×2, in km² along east and north.
    """
    order = 2 if sites.east is not None else sites.position.shape[-1]
    psi = jnp.eye(order) if params.psi is None else _by_period(params.psi, sites)
    psi = jnp.broadcast_to(psi, (len(sites.position), order, order))
    if params.gamma is None:
        return psi
    design = sites.designs["kernel"][:, int(structure.form.kind == "scaled") :]
    eta = _linear(design[:, None, :], _by_period(params.gamma, sites))
    return jax.vmap(structure.form.function)(psi, eta)


def log_linear(level: Any, slopes: Any, design: Float[Array, "n p"]) -> Float[Array, " n"]:
    """level · exp(slopes'x), where x is a row of the design without its intercept."""
    if slopes is None:
        return jnp.full(design.shape[:-1], level)
    return level * jnp.exp(_linear(design[..., 1:], slopes))


def _by_period(matrix: Any, sites: Sites) -> jax.Array:
    matrix = jnp.asarray(matrix)
    return matrix[sites.period] if matrix.ndim == 3 else matrix


def _linear(design: Any, coefficients: Any) -> jax.Array:
    coefficients = jnp.asarray(coefficients)
    if coefficients.ndim == 2:
        return design[:, 0, :] @ coefficients.T
    return design @ coefficients if coefficients.ndim == 1 else (design * coefficients).sum(-1)


def _whitened(psi: Any, position: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
    """Coordinates in which Ψ is the identity."""
    chol = jnp.linalg.cholesky(jnp.asarray(psi))
    axes: list[jax.Array] = []
    for i, axis in enumerate(position):
        axes.append((axis - sum(chol[i, j] * axes[j] for j in range(i))) / chol[i, i])
    return tuple(axes)


def _embedded(kernels: jax.Array, sites: Sites) -> jax.Array:
    """TΣT' + |Σ|^½ uu', where T holds east and north at the site, and u points up."""
    up = sites.position / EARTH_RADIUS_KM
    tangent = jnp.stack([sites.east, jnp.cross(up, sites.east)], axis=-1)
    across = small_matrices.product(
        small_matrices.product(tangent, kernels), jnp.swapaxes(tangent, -1, -2)
    )
    radial = jnp.sqrt(small_matrices.determinant(kernels))
    return across + radial[:, None, None] * small_matrices.outer(up[:, :, None])
