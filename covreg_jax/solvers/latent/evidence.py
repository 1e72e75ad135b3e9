"""The evidence of expectation propagation, with its gradient."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from covreg_jax.solvers.latent.propagation import Approximation, LatentModel, propagate
from covreg_jax.solvers.latent.protocol import LatentSystem

# In posterior sds. The evidence is stationary at the fixed point, so its error is the square.
VALUE_TOLERANCE = 1e-3


@jax.custom_jvp
def evidence(system: LatentSystem, model: LatentModel) -> tuple[Float[Array, ""], Any, Any]:
    """The log evidence, or NaN with no fixed point, and the factor and shift of β's posterior."""
    return _results(propagate(system, model, VALUE_TOLERANCE))


@evidence.defjvp
def _evidence_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """Pseudo-observations and cavities may be held fixed (Seeger, 2005). β's posterior is too."""
    (system, model), (_, tangent) = primals, tangents
    found = propagate(system, model, system.tolerance)
    precision, shift = found.site

    def of_rows(noise: jax.Array, own: dict) -> jax.Array:
        varied = model._replace(
            noise=noise, observations=model.observations._replace(family_params=own)
        )
        tilted = varied.tilted(system.structure.family, *found.cavity, found.marginal.mean)
        return jnp.where(model.used, tilted.log_total, 0.0).sum()

    of_field = system.gradient(model.field, precision, found.solved.work, found.mix)
    gradient = (
        jax.tree.map(lambda slope: -slope / 2, of_field),
        shift - precision * (found.marginal.mean - model.mean),
        jax.grad(of_rows, (0, 1))(model.noise, model.observations.family_params),
    )
    steps = (tangent.field, tangent.mean, (tangent.noise, tangent.observations.family_params))
    total = sum(jax.tree.leaves(jax.tree.map(lambda a, b: jnp.sum(a * b), gradient, steps)))
    return _results(found), (total, jnp.zeros_like(found.chol), jnp.zeros_like(found.shift))


def _results(found: Approximation) -> tuple[jax.Array, jax.Array, jax.Array]:
    return jnp.where(found.converged, found.log_evidence, jnp.nan), found.chol, found.shift
