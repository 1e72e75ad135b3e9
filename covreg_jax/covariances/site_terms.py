"""What the parameters imply at each site: everything that does not depend on a pair."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import EARTH_RADIUS_KM, Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.covariances.surfaces import surface
from covreg_jax.numerics import small_matrices
from covreg_jax.util.part_names import (
    STATION,
    SURFACE,
    by_station,
    inputs_of,
    surface_of,
    weights_of,
)

_LEAST_SHARE = 1e-12  # whose root still has a derivative


class Mixture(NamedTuple):
    """M(r) = a a' M_½(r) + b b' M_5/2(r/ρ), where b² = 1 − a² is a site's smooth share."""

    rough: Float[Array, "..."]  # a
    smooth: Float[Array, "..."]  # b
    rate: Float[Array, ""]  # 1/ρ


class FieldTerms(NamedTuple):
    """The field at each site. Padding has no amplitude."""

    half: small_matrices.Entries  # Σ/2, or empty where one kernel has been absorbed into `scaled`
    scaled: tuple[Float[Array, " n"], ...]  # axes already divided by their range, such as time
    amplitude: Float[Array, " n"]  # σ · |Σ|^¼
    smoothness: (
        Float[Array, "..."] | Mixture | None
    )  # None if fixed, and a scalar if one is estimated


def field_terms(structure: CovarianceStructure, params: Params, sites: Sites) -> FieldTerms:
    """With one kernel Ψ = LL' everywhere, Q = |L⁻¹h|² and the determinants cancel."""
    amplitude = jnp.sqrt(variance(params, sites))
    half: small_matrices.Entries = ()
    scaled: tuple[jax.Array, ...] = ()
    constant = params.gamma is None and _learned("kernel", params, sites) is None
    if constant and np.ndim(params.psi) == 2 and sites.east is None:
        scaled = _whitened(params.psi, tuple(jnp.asarray(sites.position).T))
    elif not constant or params.psi is not None:  # or else the field is the same everywhere
        kernels = kernel(structure, params, sites)
        if sites.east is not None:
            kernels = _embedded(kernels, sites)
        half = tuple(entry / 2 for entry in small_matrices.entries_of(kernels))
        amplitude *= jnp.sqrt(jnp.sqrt(small_matrices.determinant(kernels)))
    if sites.time is not None:
        scaled += (sites.time / params.time_range,)
    nu: Any = None if params.delta is None else smoothness(structure, params, sites)
    if structure.correlation.mixture:
        share = smoothness(structure, params, sites).clip(_LEAST_SHARE, 1 - _LEAST_SHARE)
        rate = 1 / jnp.asarray(params.as_dict()["range_ratio"])
        nu = Mixture(jnp.sqrt(1 - share), jnp.sqrt(share), rate)
    return FieldTerms(half, scaled, jnp.where(sites.mask, amplitude, 0.0), nu)


def mean(params: Params, sites: Sites) -> Float[Array, " n"]:
    """m(s)'β, plus any offset."""
    return _linear(sites.designs["mean"], params.beta) + sites.offset


def variance(params: Params, sites: Sites) -> Float[Array, " n"]:
    """σ²(s) = σ0² exp(α'w(s) + f(s)). With no surface f, equation 3 of Risser and Calder (2015)."""
    return _log_linear(params.sigma2, params.alpha, "variance", params, sites)


def nugget(params: Params, sites: Sites) -> Float[Array, " n"]:
    """τ²(s) = τ0² exp(ζ'g(s) + f(s))."""
    return _log_linear(params.tau2, params.zeta, "nugget", params, sites)


def smoothness(structure: CovarianceStructure, params: Params, sites: Sites) -> Float[Array, "..."]:
    """ν(s) = exp(δ'u(s)) for the Matérn: their equation 4. A scalar, unless it has covariates."""
    if params.delta is None:
        return jnp.asarray(jnp.nan if structure.smoothness is None else structure.smoothness)
    change, delta = _learned("smoothness", params, sites), params.delta
    eta = delta[0] if len(delta) == 1 else _linear(sites.designs["smoothness"], delta)
    return structure.correlation.link(eta if change is None else eta + change[..., 0])


def kernel(structure: CovarianceStructure, params: Params, sites: Sites) -> Float[Array, "n d d"]:
    """Σ(s) = form(Ψ, Γx(s)), by default Ψ + Γx(s)x(s)'Γ': their equation 5.

    With LL' that matrix, a surface f makes it L exp(2f₀(s) I + Σ_k f_k(s) B_k) L', for traceless
    B_k. On the globe it is 2×2, in km² along east and north.
    """
    order = 2 if sites.east is not None else sites.position.shape[-1]
    psi = jnp.eye(order) if params.psi is None else _by_period(params.psi, sites)
    found = jnp.broadcast_to(psi, (len(sites.position), order, order))
    if params.gamma is not None:
        design = sites.designs["kernel"][:, int(structure.form.kind == "scaled") :]
        eta = _linear(design[:, None, :], _by_period(params.gamma, sites))
        found = jax.vmap(structure.form.function)(found, eta)
    if (change := _learned("kernel", params, sites)) is None:
        return found
    if change.shape[-1] > 1:
        shape = (change[:, 1:, None, None] * small_matrices.log_basis(order)[1:]).sum(axis=1)
        root = small_matrices.cholesky(found), small_matrices.exponential(shape / 2)
        found = small_matrices.outer(small_matrices.product(*root))
    return jnp.exp(2 * change[:, 0, None, None]) * found


def _log_linear(level: Any, slopes: Any, role: str, params: Params, sites: Sites) -> jax.Array:
    """level · exp(slopes'x + f), where x is a row of the design without its intercept."""
    design, change = sites.designs[role], _learned(role, params, sites)
    level = level if change is None else level * jnp.exp(change[..., 0])
    if slopes is None:
        return jnp.broadcast_to(jnp.asarray(level), design.shape[:-1])
    return level * jnp.exp(_linear(design[..., 1:], slopes))


def _learned(role: str, params: Params, sites: Sites) -> Float[Array, "n k"] | None:
    """f(s): that formula's surface, or the function that stands for it."""
    values = params.others or {}
    if surface_of(role) in values:
        found = surface(values[surface_of(role)], sites.designs[SURFACE])
        if by_station(role) in values:
            found += jnp.asarray(values[by_station(role)])[sites.designs[STATION].astype(int)]
        return found
    if sites.functions and weights_of(role) in values:
        function = dict(sites.functions.by_role)[role]
        return function(values[weights_of(role)], sites.designs[inputs_of(role)])
    return None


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
