"""The density that samplers and optimisers work on: that of θ, with β and Y integrated out."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from covreg_jax.covariances.params import Params
from covreg_jax.priors.joint import Prior
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.protocol import System


class Conditional(NamedTuple):
    """β given θ, in a form that costs nothing beyond the likelihood.

    With b = (β − prior mean)/prior sd, the precision of b is LL' and its mean is L'⁻¹ shift.
    """

    chol: Any
    shift: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Posterior:
    prior: Prior
    system: System

    def log_density(self, theta: jax.Array) -> tuple[jax.Array, Conditional]:
        """log p(z, θ), constants included. It is NaN or −inf where the Cholesky factor fails."""
        evidence, conditional = self.log_marginal(self.prior.params(theta))
        return evidence + self.prior.log_density(theta), conditional

    def log_marginal(self, params: Params) -> tuple[jax.Array, Conditional]:
        """log p(z | everything but β)."""
        sites, prior = self.system.sites, self.prior
        design = sites.designs["mean"]
        residual = self.system.response - design @ prior.beta_mean
        columns = jnp.concatenate([design * prior.beta_sd, residual[..., None]], axis=-1)
        log_det, gram = self.system.gram(params, columns)
        # The last pivot of this factor is the residual's quadratic form.
        size = len(prior.beta_sd)
        root = cholesky.factor(gram + jnp.diag(jnp.ones(size + 1).at[size].set(0)))
        log_det += cholesky.log_determinant(root[:size, :size])
        constant = jnp.sum(sites.mask) * jnp.log(2 * jnp.pi)
        value = -(log_det + root[size, size] ** 2 + constant) / 2
        return value, Conditional(root[:size, :size], root[size, :size])

    def beta(self, conditional: Conditional, normal: jax.Array) -> jax.Array:
        """A draw of β from standard normals, or its mean from zeros."""
        moved = (conditional.shift + normal)[:, None]
        scaled = cholesky.whiten(conditional.chol, moved, transpose=True)[:, 0]
        return self.prior.beta_mean + self.prior.beta_sd * scaled

    def draw(self, theta: jax.Array, conditional: Conditional, key: jax.Array) -> Params:
        """All the parameters, with β drawn given θ."""
        normal = jax.random.normal(key, conditional.shift.shape)
        return self.prior.params(theta).replace(beta=self.beta(conditional, normal))
