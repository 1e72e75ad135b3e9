"""Mixtures of normals, one mixture for each site: the form of every posterior prediction."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc, ndtri

from covreg_jax.numerics.elementwise import exp_neg

_TOLERANCE = 1e-11  # of a quantile, as a share of the mixture's sd
_MOST_STEPS = 100


class Mixture(NamedTuple):
    weights: Any  # (components,), summing to 1
    means: Any  # (components, sites)
    variances: Any

    def mean(self) -> jax.Array:
        return self.weights @ self.means

    def sd(self) -> jax.Array:
        return jnp.sqrt(self.weights @ (self.variances + (self.means - self.mean()) ** 2))

    def cdf(self, values: Any) -> jax.Array:
        return self.weights @ normal_cdf((values - self.means) / self.sds())

    def exceedance(self, values: Any) -> jax.Array:
        return self.weights @ normal_cdf((self.means - values) / self.sds())

    def density(self, values: Any) -> jax.Array:
        sds = self.sds()
        return self.weights @ (normal_density((values - self.means) / sds) / sds)

    def sds(self) -> jax.Array:
        # Without a nugget, the variance at an observed site can round to zero.
        return jnp.sqrt(jnp.maximum(self.variances, 1e-300))

    def quantile(self, probability: Any) -> jax.Array:
        """Newton's method, which bisects whenever it would leave the bracket."""
        own = self.means + ndtri(probability) * self.sds()
        low, high, sd = own.min(axis=0), own.max(axis=0), self.sd()

        def improve(state: tuple) -> tuple:
            x, low, high, _, steps = state
            excess = self.cdf(x) - probability
            low, high = jnp.where(excess < 0, x, low), jnp.where(excess > 0, x, high)
            newton = x - excess / self.density(x)
            # Late steps only bisect, which ends any cycle.
            inside = (newton >= low) & (newton <= high) & (steps < _MOST_STEPS // 2)
            new = jnp.where(inside | (newton == x), newton, (low + high) / 2)
            moving = jnp.abs(new - x) > _TOLERANCE * sd + 4e-16 * jnp.abs(x)
            return new, low, high, jnp.any(moving), steps + 1

        start = jnp.clip(self.mean() + ndtri(probability) * sd, low, high)
        return jax.lax.while_loop(
            lambda state: state[3] & (state[4] < _MOST_STEPS), improve, (start, low, high, True, 0)
        )[0]


def normal_cdf(z: jax.Array) -> jax.Array:
    return erfc(-z / jnp.sqrt(2.0)) / 2


def normal_density(z: jax.Array) -> jax.Array:
    return exp_neg(z * z / 2) / jnp.sqrt(2 * jnp.pi)
