"""The moves of one iteration: its randomness, its proposals, and the conjugate steps 3 to 5.

Each Metropolis-Hastings move has coordinates of θ to itself, and its proposal depends on no others.
So a sweep's proposals can all be drawn before it starts, although they are accepted in turn.
"""

from collections.abc import Callable, Container
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances import matrices, site_terms
from covreg_jax.inference.posterior import Posterior
from covreg_jax.numerics import small_matrices
from covreg_jax.priors.blocks import Block, Positive, PsiBlock, SpectralPsi
from covreg_jax.priors.joint import Prior
from covreg_jax.solvers.linalg import cholesky

VARIANCES = ("tau2", "sigma2")
WISHART_DF = 4
_MOST_AXES = 3

VARIANCE_MOVES = len(VARIANCES)  # they come first, and stand in for steps 3 to 5
_ORDER = (*VARIANCES, "gamma", "psi", "alpha", "zeta", "delta", "time_range")
_WISHART_SHARE = 0.65
_TARGET_ACCEPTANCE = 0.3

_SMALLEST_PIVOT = 1e-10  # the share of a site's variance that the sites before it leave


class Variates(NamedTuple):
    beta: Any  # standard normals, as are the next three
    steps: Any
    wishart: Any
    field: Any
    moves: Any  # logs of uniforms, as is the next
    corrections: Any
    gammas: Any  # standard gamma variables with the shapes of the variances' conditionals


def draw_variates(posterior: Posterior, key: jax.Array) -> Variates:
    """All at once, since each call to a generator adds to the time of compilation."""
    prior, mask, keys = posterior.prior, posterior.system.sites.mask, jax.random.split(key, 3)
    by_period = (max(prior.periods, 1), _MOST_AXES, WISHART_DF)
    shapes = [prior.beta_sd.shape, (prior.size,), by_period, (2, len(mask))]
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    normals = jnp.split(jax.random.normal(keys[0], (ends[-1],)), ends[:-1])
    beta, steps, wishart, field = map(jnp.reshape, normals, shapes)
    logs = -jax.random.exponential(keys[1], (prior.size + len(VARIANCES),))
    counts = np.array([conjugate_part(prior.blocks[name])[0] for name in VARIANCES])
    gammas = jax.random.gamma(keys[2], counts + mask.sum() / 2)
    return Variates(
        beta, steps, wishart, field * mask, logs[: prior.size], logs[prior.size :], gammas
    )


def conjugate_part(block: Block) -> tuple[float, ...]:
    """The shape and scale of an inverse-gamma prior, or zeros for any other."""
    stated = getattr(block, "stated", None)
    return stated.arguments if stated is not None and stated.name == "inverse_gamma" else (0.0, 0.0)


def block_index(prior: Prior) -> np.ndarray:
    """For each coordinate of θ, the number of its move. Only the elements of a Ψ move together."""
    numbers, count = np.zeros(prior.size, int), 0
    for name in sorted(prior.blocks, key=lambda name: (*_ORDER, name).index(name)):
        part, width = prior.slices[name], prior.blocks[name].size if name == "psi" else 1
        numbers[part] = count + np.arange(part.stop - part.start) // width
        count = numbers.max() + 1
    return numbers


def propose(
    prior: Prior, theta: jax.Array, steps: jax.Array, sigma_hat: Any, normals: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Every coordinate's proposed value, and each move's log Hastings ratio in θ.

    Ψ is drawn from the inverse-Wishart if `sigma_hat` is given, by means of `normals`. All else
    takes the `steps`.
    """
    moves = block_index(prior)
    proposed, hastings = theta + steps, jnp.zeros(moves.max() + 1)
    block: Any = prior.blocks.get("psi")
    # The prior on eigenvalues is infinite at isotropy in any coordinates but its own.
    if block is None or (sigma_hat is None and isinstance(block, SpectralPsi)):
        return proposed, hastings
    part = prior.slices["psi"]
    current = theta[part].reshape(-1, block.size)  # a row for each period
    if sigma_hat is None:
        found, ratios = jax.lax.map(
            lambda x: _walk(block, *x), (current, steps[part].reshape(current.shape))
        )
    else:
        found, ratios = jax.lax.map(
            lambda x: _inverse_wishart(block, sigma_hat, *x), (current, normals)
        )
    return proposed.at[part].set(found.ravel()), hastings.at[np.unique(moves[part])].set(ratios)


def adapted(
    prior: Prior, root: jax.Array, normal: jax.Array, acceptance: jax.Array, age: Any
) -> jax.Array:
    """Stretch each move along the step it tried if that did well, and shrink it if not.

    This is Vihola's robust adaptive Metropolis. Unlike the covariance of past draws, it learns
    the shape of a conditional distribution, which is what a move of a Gibbs sampler faces.
    """
    moves = block_index(prior)
    together = moves[:, None] == moves[None, :]
    gain = 3 * (1 + age / 3) ** -0.6
    stretch = jnp.sqrt(1 + gain * jnp.nan_to_num(acceptance[moves] - _TARGET_ACCEPTANCE)) - 1
    along = together * jnp.outer(normal, normal) / (together @ normal**2)
    return root + root @ (stretch * along)


def _walk(block: PsiBlock, u: jax.Array, step: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A step in the Cholesky factor, with its diagonal logged and its rows freed of units."""
    order, units = len(block.ranges), jnp.outer(block.ranges, block.ranges)
    change = jnp.tril(small_matrices.matrix_of(step))
    root = jnp.linalg.cholesky(block.value(u) / units)
    root = jnp.where(np.eye(order, dtype=bool), root * jnp.exp(change), root + change)

    def log_density(psi: jax.Array) -> jax.Array:  # the walk is symmetric: only a Jacobian is left
        return -jnp.log(jnp.diagonal(jnp.linalg.cholesky(psi))) @ (order + 1.0 - np.arange(order))

    return _located(block, u, small_matrices.outer(root) * units, log_density)


def _inverse_wishart(
    block: PsiBlock, sigma_hat: jax.Array, u: jax.Array, normals: jax.Array
) -> tuple[jax.Array, jax.Array]:
    order, scale = len(block.ranges), _WISHART_SHARE * sigma_hat
    root, normal = jnp.linalg.cholesky(scale), normals[:order]

    def log_density(psi: jax.Array) -> jax.Array:
        log_det = jnp.log(small_matrices.determinant(psi))
        return -((WISHART_DF + order + 1) * log_det + jnp.sum(scale * _inverse(psi))) / 2

    return _located(block, u, root @ _inverse(normal @ normal.T) @ root.T, log_density)


def _located(
    block: PsiBlock, u: jax.Array, psi: jax.Array, log_density: Callable
) -> tuple[jax.Array, jax.Array]:
    """The coordinates of a proposed Ψ, and the Hastings ratio from a density of its elements."""

    def in_coordinates(u: jax.Array) -> jax.Array:
        jacobian = jax.jacfwd(lambda u: jnp.stack(small_matrices.entries_of(block.value(u))))(u)
        return log_density(block.value(u)) + jnp.linalg.slogdet(jacobian)[1]

    proposed = block.locate(psi)
    back, forth = jax.lax.map(in_coordinates, jnp.stack([u, proposed]))
    return proposed, back - forth


def _inverse(matrix: jax.Array) -> jax.Array:
    adjugate, determinant = small_matrices.adjugate(small_matrices.entries_of(matrix))
    return small_matrices.matrix_of([entry / determinant for entry in adjugate])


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
