"""The posterior as other people's samplers want it: a log density of one flat vector."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from covreg_jax.covariances.params import Params
from covreg_jax.inference.posterior import Posterior
from covreg_jax.priors.standardisation import Scaling

Theta = Float[Array, " size"]
_START_SD = 0.4


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Target:
    """θ holds every parameter but β, unconstrained. Zero is the centre of the automatic priors."""

    posterior: Posterior
    scaling: Scaling

    @property
    def size(self) -> int:
        """The length of θ."""
        return self.posterior.prior.size

    @property
    def slices(self) -> dict[str, slice]:
        """Where each parameter lies in θ."""
        return self.posterior.prior.slices

    def init(self, key: PRNGKeyArray) -> Theta:
        """A start for a chain, near the scales of the data.

        Args:
            key: Different keys give dispersed starts.

        Returns:
            θ.
        """
        return _START_SD * jax.random.normal(key, (self.size,))

    def log_density(self, theta: Theta) -> Float[Array, ""]:
        """log p(z | θ) + log p(θ), with the Jacobians and every constant. β is integrated out.

        Args:
            theta: One point.

        Returns:
            A scalar: −inf where the covariance matrix has no Cholesky factor.
        """
        return _log_density(self.posterior, theta)

    def params(self, theta: Theta, key: PRNGKeyArray) -> Params:
        """The parameters at θ, with β drawn from its conditional distribution.

        Args:
            theta: One point.
            key: For the draw of β.

        Returns:
            A `Params` for the covariates as given.
        """
        return _params(self.posterior, self.scaling, theta, key)

    def unconstrain(self, params: Params) -> Theta:
        """The inverse of `params`.

        Args:
            params: For the covariates as given. Their β is ignored.

        Returns:
            θ.
        """
        values = {name: jnp.asarray(value, float) for name, value in params.as_dict().items()}
        return self.posterior.prior.locate(self.scaling.standardise(Params.from_dict(values)))


@jax.jit
def _log_density(posterior: Posterior, theta: Theta) -> jax.Array:
    value, _ = posterior.log_density(theta)
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


@jax.jit
def _params(posterior: Posterior, scaling: Scaling, theta: Theta, key: jax.Array) -> Params:
    return scaling.report(posterior.draw(theta, posterior.log_density(theta)[1], key))
