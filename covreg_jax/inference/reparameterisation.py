"""Coordinates that follow the ridge between variance and range.

Data fix σ²/range^2ν much better than either. Along that ridge Γ grows with the range, so in θ
each mode is a cone, which no ellipsoid fits. Γ divided by σ^(1/ν) keeps one width.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.inference.problem import Problem
from covreg_jax.numerics import small_matrices
from covreg_jax.priors.joint import Prior

# The prior holds part of Γ still, so with few rows the posterior follows only part of the ridge.
_SHARE = 0.6


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RidgePrior(Prior):
    """The same prior, as a density on the new coordinates."""

    power: float = field(default=1.0, metadata={"static": True})

    def params(self, theta: jax.Array) -> Params:
        return super().params(self.plain(theta)[0])

    def log_density(self, theta: jax.Array) -> jax.Array:
        plain, log_jacobian = self.plain(theta)
        return super().log_density(plain) + log_jacobian

    def plain(self, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        blocks: dict[str, Any] = self.blocks
        parts = {name: theta[part] for name, part in self.slices.items()}
        log_growth = self.power * blocks["sigma2"].spread * parts["sigma2"][0]
        gamma, log_jacobian = parts["gamma"] * jnp.exp(log_growth), parts["gamma"].size * log_growth
        if "" in self.relative:  # the prior's Γ is in units of Ψ's root, which is less well known
            root = blocks["psi"].root(parts["psi"]) / blocks["psi"].ranges[:, None]
            by_axis = gamma.reshape(len(root), -1)
            gamma = jnp.linalg.solve(root, by_axis).ravel()
            log_jacobian -= by_axis.shape[1] * jnp.log(small_matrices.determinant(root))
        return jnp.concatenate(list((parts | {"gamma": gamma}).values())), log_jacobian


def along_ridge(problem: Problem, share: float = _SHARE) -> Problem:
    """The same posterior in these coordinates, for a quadratic kernel of rank 1 and one period."""
    prior = problem.posterior.prior
    prior = RidgePrior(
        **prior.own_fields(),
        power=share * min(1 / (2 * (problem.structure.smoothness or 1.0)), 1.0),
    )
    if (start := problem.start) is not None:
        start = np.array(_from_plain(prior, getattr(start, "theta", start)))
    return replace(problem.with_prior(prior), start=start)


@jax.jit
def _from_plain(prior: RidgePrior, theta: jax.Array) -> jax.Array:
    """The map is linear in Γ, and leaves the rest."""
    part = prior.slices["gamma"]
    matrix = jax.jacfwd(lambda gamma: prior.plain(theta.at[part].set(gamma))[0][part])(theta[part])
    return theta.at[part].set(jnp.linalg.solve(matrix, theta[part]))
