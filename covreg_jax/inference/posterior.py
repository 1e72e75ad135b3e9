"""The density that samplers and optimisers work on: that of θ, with β and Y integrated out."""

from dataclasses import dataclass

import jax

from covreg_jax.covariances.params import Params
from covreg_jax.families.family import Conditional
from covreg_jax.priors.joint import Prior
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.protocol import System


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
        return self.system.structure.family.log_marginal(self.system, params, self.prior)

    def beta(self, conditional: Conditional, normal: jax.Array) -> jax.Array:
        """A draw of β from standard normals, or its mean from zeros."""
        moved = (conditional.shift + normal)[:, None]
        scaled = cholesky.whiten(conditional.chol, moved, transpose=True)[:, 0]
        return self.prior.beta_mean + self.prior.beta_sd * scaled

    def draw(self, theta: jax.Array, conditional: Conditional, key: jax.Array) -> Params:
        """All the parameters, with β drawn given θ."""
        normal = jax.random.normal(key, conditional.shift.shape)
        return self.prior.params(theta).replace(beta=self.beta(conditional, normal))
