"""The exact posterior of the field, in the coordinates that its approximation makes standard.

With f = μ + Au, the density of u is N(u; 0, I) · exp(w(u)), where w is the log of the likelihoods
over the pseudo-observations. It hardly varies if the approximation is good, so chains mix quickly.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from covreg_jax.solvers.latent.dense import DenseLatent
from covreg_jax.solvers.latent.propagation import Approximation, LatentModel

if TYPE_CHECKING:
    from covreg_jax.families.family import Family

Standard = Float[Array, " coefficients+n"]
_NO_VARIANCE = 1e-10  # as a share of the posterior's, with which a point stands in for a normal
_MOST_SHRINKS = 60


class Reference(NamedTuple):
    """The approximation, as a map from standard normals to β and the field."""

    model: LatentModel
    mean: Any  # of f
    variance: Any
    b: Any  # the mean of the standardised β
    root_of_b: Any
    response_to_b: Any  # of f's mean given b
    root_of_field: Any  # by group
    precision: Any
    slope: Any  # of the pseudo-observations' logs at the mean
    level: Any

    @classmethod
    def of(cls, system: DenseLatent, model: LatentModel, found: Approximation) -> "Reference":
        size, (precision, shift) = len(found.shift), found.site
        return cls(
            model._replace(field=None),
            *found.marginal,
            -found.mix[:size, size],
            found.mix[:size, :size],
            model.design - found.solved.solution[:, :size],
            system.root(found.solved),
            precision,
            shift - precision * (found.marginal.mean - model.mean),
            found.log_evidence - jnp.where(model.used, found.by_row, 0.0).sum(),
        )

    def coefficients(self, u: Standard) -> jax.Array:
        return self.b + self.root_of_b @ u[: len(self.b)]

    def deviation(self, u: Standard) -> Float[Array, " n"]:
        """f − μ."""
        of_b, of_field = jnp.split(u, [len(self.b)])
        field = self.root_of_field @ of_field.reshape(len(self.root_of_field), -1, 1)
        return self.response_to_b @ (self.root_of_b @ of_b) + field.ravel()

    def log_weight(self, family: "Family", u: Standard) -> jax.Array:
        """w(u), with the constant that makes its exponential's mean the true evidence."""
        away, model = self.deviation(u), self.model
        f = self.mean + away
        exact = model.tilted(family, f, _NO_VARIANCE * self.variance, f).log_total
        by_row = exact - self.slope * away + self.precision * away**2 / 2
        return self.level + jnp.where(model.used, by_row, 0.0).sum()

    def sliced(
        self, family: "Family", u: Standard, weight: jax.Array, key: jax.Array
    ) -> tuple[Standard, jax.Array]:
        """A step of elliptical slice sampling (Murray, Adams and MacKay, 2010), and the new w."""
        first, second, third = jax.random.split(key, 3)
        other, least = jax.random.normal(first, u.shape), weight - jax.random.exponential(second)
        uniforms = jax.random.uniform(third, (_MOST_SHRINKS + 1,))

        def shrink(state: tuple) -> tuple:
            _, _, angle, low, high, count = state
            trial = u * jnp.cos(angle) + other * jnp.sin(angle)
            low, high = jnp.where(angle < 0, angle, low), jnp.where(angle < 0, high, angle)
            angle = low + (high - low) * uniforms[count + 1]
            return trial, self.log_weight(family, trial), angle, low, high, count + 1

        angle = 2 * jnp.pi * uniforms[0]
        start = (u, weight - jnp.inf, angle, angle - 2 * jnp.pi, angle, 0)
        new = lax.while_loop(lambda s: ~(s[1] > least) & (s[5] < _MOST_SHRINKS), shrink, start)
        return jnp.where(new[1] > least, new[0], u), jnp.where(new[1] > least, new[1], weight)
