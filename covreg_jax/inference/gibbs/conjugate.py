"""Steps 3 to 5: draw the process Y, and then τ² and σ0² given it."""

from collections.abc import Container
from typing import Any

import jax
import jax.numpy as jnp

from covreg_jax.covariances import matrices, site_terms
from covreg_jax.inference.gibbs.variates import VARIANCES, Variates, conjugate_part
from covreg_jax.inference.posterior import Posterior
from covreg_jax.priors.blocks import Positive
from covreg_jax.solvers.linalg import cholesky

_SMALLEST_PIVOT = 1e-10  # the share of a site's variance that the sites before it leave


def update_variances(
    posterior: Posterior,
    theta: jax.Array,
    beta: jax.Array,
    variates: Variates,
    skip: Container = (),
) -> tuple[jax.Array, jax.Array]:
    """θ with new variances, and whether Ω is singular, in which case θ is as it was.

    That verdict depends on neither variance, so choosing their update by it keeps the posterior.
    """
    *squares, singular = sums_of_squares(posterior, theta, beta, variates.field)
    prior, updated = posterior.prior, theta
    for k, name in enumerate(VARIANCES):
        if name in skip:
            continue
        part, block = prior.slices[name], prior.blocks[name]
        assert isinstance(block, Positive)
        drawn = _variance(
            block, theta[part], squares[k], variates.gammas[k], variates.corrections[k]
        )
        updated = updated.at[part].set(drawn)
    return jnp.where(singular | ~jnp.isfinite(updated).all(), theta, updated), singular


def sums_of_squares(
    posterior: Posterior, theta: jax.Array, beta: jax.Array, normals: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Σ(z − y)² and (Y − Xβ)'Ω̃⁻¹(Y − Xβ) for a draw of Y given z, and whether Ω̃ is singular."""
    system: Any = posterior.system
    params, mask = posterior.prior.params(theta).replace(beta=beta), system.sites.mask
    floor = posterior.prior.nugget_floor  # which grows with σ0², and so counts as part of Y
    unit = matrices.site_terms_at(
        system.structure, params.replace(sigma2=1.0, tau2=floor), system.sites
    )
    residual = jnp.where(mask, system.response - site_terms.mean(params, system.sites), 0.0)
    sigma, tau = jnp.sqrt(params.sigma2), jnp.sqrt(params.tau2 - floor * params.sigma2)

    def one_group(rows: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        # A draw of the process and the noise from their priors, moved by kriging to add up to z.
        omega = matrices.observed(system.structure, unit.at(rows))
        chol = cholesky.factor(omega)
        noisy = cholesky.factor(omega + (tau / sigma) ** 2 * jnp.eye(len(rows)))
        lower, white, noise = jnp.tril(chol), sigma * normals[0, rows], tau * normals[1, rows]
        gap = (residual[rows] - lower @ white - noise)[:, None]
        solved = cholesky.whiten(noisy, cholesky.whiten(noisy, gap), transpose=True)[:, 0]
        white, noise = white + solved @ lower, noise + (tau / sigma) ** 2 * solved
        regular = jnp.diagonal(chol) ** 2 > _SMALLEST_PIVOT * jnp.diagonal(omega) + 2 * floor
        return noise @ noise, white @ white, ~regular.all()

    groups = jnp.arange(len(mask)).reshape(system.groups, -1)
    of_noise, of_process, singular = jax.lax.map(one_group, groups)
    return of_noise.sum(), of_process.sum(), singular.any()


def _variance(
    block: Positive, u: jax.Array, square: jax.Array, gamma: jax.Array, threshold: jax.Array
) -> jax.Array:
    """The conjugate draw. Under any other prior it is a proposal, which that prior judges."""
    shape, scale = conjugate_part(block)
    drawn = block.locate((scale + square / 2) / gamma)
    if shape:
        return drawn
    return jnp.where(threshold < block.log_density(drawn) - block.log_density(u), drawn, u)
