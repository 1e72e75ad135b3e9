"""What the parameters imply at each site: everything that does not depend on a pair."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import EARTH_RADIUS_KM, Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.numerics import small_matrices
from covreg_jax.numerics.fusion import materialise


class SiteTerms(NamedTuple):
    """Arrays with an element per site. Padding has no amplitude, and a noise of 1."""

    position: tuple[jax.Array, ...]  # data: derivatives in it are not taken
    half: small_matrices.Entries  # Σ/2, or empty where one kernel has been absorbed into `scaled`
    scaled: tuple[jax.Array, ...]  # axes already divided by their range, such as time
    amplitude: jax.Array  # √v · |Σ|^¼
    smoothness: jax.Array | None  # None if fixed, and a scalar if one is estimated
    noise: jax.Array

    def at(self, index: Any) -> "SiteTerms":
        return jax.tree.map(lambda array: array[index] if array.ndim else array, self)


def site_terms_at(structure: CovarianceStructure, params: Params, sites: Sites) -> SiteTerms:
    """The terms of each site, for one-dimensional `sites`."""
    position = tuple(lax.stop_gradient(jnp.asarray(sites.position)).T)
    amplitude = jnp.sqrt(variance(params, sites))
    half: small_matrices.Entries = ()
    scaled: tuple[jax.Array, ...] = ()
    if params.gamma is None and jnp.ndim(params.psi) == 2 and sites.east is None:
        scaled = _whitened(params.psi, position)
    else:
        kernels = kernel(structure, params, sites)
        if sites.east is not None:
            kernels = _embedded(kernels, sites)
        half = tuple(entry / 2 for entry in small_matrices.entries_of(kernels))
        amplitude *= jnp.sqrt(jnp.sqrt(small_matrices.determinant(kernels)))
    if sites.time is not None:
        scaled += (sites.time / params.time_range,)
    local = SiteTerms(
        position,
        half,
        scaled,
        jnp.where(sites.mask, amplitude, 0.0),
        None if params.delta is None else smoothness(structure, params, sites),
        jnp.where(sites.mask, noise(params, sites), 1.0),
    )
    return materialise(local)


def mean(params: Params, sites: Sites) -> jax.Array:
    return _linear(sites.designs["mean"], params.beta)


def variance(params: Params, sites: Sites) -> jax.Array:
    return _log_linear(params.sigma2, params.alpha, sites.designs["variance"])


def noise(params: Params, sites: Sites) -> jax.Array:
    """The nugget, plus any known error variance."""
    return _log_linear(params.tau2, params.zeta, sites.designs["nugget"]) + sites.error_variance


def smoothness(structure: CovarianceStructure, params: Params, sites: Sites) -> jax.Array:
    """A scalar, unless the smoothness follows covariates."""
    if params.delta is None:
        return jnp.asarray(jnp.nan if structure.smoothness is None else structure.smoothness)
    if len(params.delta) == 1:
        return structure.correlation.link(params.delta[0])
    return structure.correlation.link(_linear(sites.designs["smoothness"], params.delta))


def kernel(structure: CovarianceStructure, params: Params, sites: Sites) -> jax.Array:
    """Σ at each site. On the globe it is 2×2, in km² along east and north."""
    order = 2 if sites.east is not None else sites.position.shape[-1]
    psi = jnp.eye(order) if params.psi is None else _by_period(params.psi, sites)
    psi = jnp.broadcast_to(psi, (len(sites.position), order, order))
    if params.gamma is None:
        return psi
    design = sites.designs["kernel"][:, int(structure.form.kind == "scaled") :]
    eta = _linear(design[:, None, :], _by_period(params.gamma, sites))
    return jax.vmap(structure.form.function)(psi, eta)


def _by_period(matrix: Any, sites: Sites) -> jax.Array:
    matrix = jnp.asarray(matrix)
    return matrix[sites.period] if matrix.ndim == 3 else matrix


def _linear(design: Any, coefficients: Any) -> jax.Array:
    coefficients = jnp.asarray(coefficients)
    if coefficients.ndim == 2:
        return design[:, 0, :] @ coefficients.T
    return design @ coefficients if coefficients.ndim == 1 else (design * coefficients).sum(-1)


def _log_linear(level: Any, slopes: Any, design: Any) -> jax.Array:
    if slopes is None:
        return jnp.full(design.shape[:-1], level)
    return level * jnp.exp(_linear(design[..., 1:], slopes))


def _whitened(psi: Any, position: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
    """Coordinates in which Ψ is the identity."""
    root = jnp.linalg.cholesky(jnp.asarray(psi))
    axes: list[jax.Array] = []
    for i, axis in enumerate(position):
        axes.append((axis - sum(root[i, j] * axes[j] for j in range(i))) / root[i, i])
    return tuple(axes)


def _embedded(kernels: jax.Array, sites: Sites) -> jax.Array:
    """Kernels in the tangent plane, given a radial variance and turned into space."""
    up = sites.position / EARTH_RADIUS_KM
    tangent = jnp.stack([sites.east, jnp.cross(up, sites.east)], axis=-1)
    across = small_matrices.product(
        small_matrices.product(tangent, kernels), jnp.swapaxes(tangent, -1, -2)
    )
    radial = jnp.sqrt(small_matrices.determinant(kernels))
    return across + radial[:, None, None] * small_matrices.outer(up[:, :, None])
