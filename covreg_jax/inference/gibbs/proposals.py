"""The Metropolis-Hastings moves of one sweep.

Each move has coordinates of θ to itself, and its proposal depends on no others. So a sweep's
proposals can all be drawn before it starts, although they must be judged one after another.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.inference.gibbs.variates import VARIANCES, WISHART_DF
from covreg_jax.numerics import small_matrices
from covreg_jax.priors.blocks import PsiBlock, SpectralPsi
from covreg_jax.priors.joint import Prior

VARIANCE_MOVES = len(VARIANCES)  # they come first, and stand in for steps 3 to 5
_ORDER = (*VARIANCES, "gamma", "psi", "alpha", "zeta", "delta", "time_range")
_WISHART_SHARE = 0.65
_TARGET_ACCEPTANCE = 0.3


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
