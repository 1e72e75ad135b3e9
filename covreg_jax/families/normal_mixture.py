"""Mixtures of normals, one mixture for each site: the posterior prediction of a normal response."""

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

    def log_density(self, values: Any) -> jax.Array:
        each = jax.scipy.stats.norm.logpdf(values, self.means, self.sds())
        return jax.nn.logsumexp(each.T, axis=-1, b=self.weights)

    def mean_by_draw(self) -> jax.Array:
        return self.means

    def crps_by_draw(self, values: Any) -> jax.Array:
        """E|X_k − y| − σ_k/√π."""
        return mean_distance(values - self.means, self.sds()) - self.sds() / jnp.sqrt(jnp.pi)

    def distances(self, values: Any) -> tuple[jax.Array, jax.Array]:
        """For each component X_k: E|X_k − y|, and E|X_k − X'| for X' from the mixture."""
        means, variances = self.means, self.sds() ** 2

        def against(component: tuple[jax.Array, jax.Array]) -> jax.Array:
            sds = jnp.sqrt(variances + component[1])
            return self.weights @ mean_distance(means - component[0], sds)

        return mean_distance(values - means, self.sds()), jax.lax.map(against, (means, variances))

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


def mean_distance(mean: Any, sd: Any) -> jax.Array:
    """E|X| = μ (2Φ(μ/σ) − 1) + 2σ φ(μ/σ), for X ~ N(μ, σ²)."""
    z = mean / sd
    return mean * (2 * normal_cdf(z) - 1) + 2 * sd * normal_density(z)


def normal_cdf(z: jax.Array) -> jax.Array:
    return erfc(-z / jnp.sqrt(2.0)) / 2


def normal_density(z: jax.Array) -> jax.Array:
    return exp_neg(z * z / 2) / jnp.sqrt(2 * jnp.pi)
