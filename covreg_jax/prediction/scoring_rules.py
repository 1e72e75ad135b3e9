"""Scores of predictions against held-out values, site by site."""

from typing import Any

import jax
import jax.numpy as jnp

from covreg_jax.prediction.normal_mixture import Mixture, normal_cdf, normal_density

_TAIL = 0.025


def site_scores(mixture: Mixture, values: Any) -> dict[str, jax.Array]:
    lower, upper = jax.lax.map(mixture.quantile, jnp.array([_TAIL, 1 - _TAIL]))
    error = values - mixture.mean()
    return {
        "mspe": error**2,
        "mae": jnp.abs(error),
        "crps_per_draw": mixture.weights @ gaussian_crps(mixture.means, mixture.sds(), values),
        "crps": crps(mixture, values),
        "coverage": ((lower <= values) & (values <= upper)).astype(error.dtype),
        "interval": interval_score(lower, upper, values),
    }


def gaussian_crps(mean: Any, sd: Any, values: Any) -> jax.Array:
    return mean_distance(values - mean, sd) - sd / jnp.sqrt(jnp.pi)


def crps(mixture: Mixture, values: Any) -> jax.Array:
    """E|X − y| − ½ E|X − X'|, exactly."""
    weights, means, variances = mixture.weights, mixture.means, mixture.sds() ** 2

    def against(component: tuple[jax.Array, jax.Array]) -> jax.Array:
        return weights @ mean_distance(means - component[0], jnp.sqrt(variances + component[1]))

    spread = weights @ jax.lax.map(against, (means, variances))
    return weights @ mean_distance(values - means, mixture.sds()) - spread / 2


def interval_score(lower: Any, upper: Any, values: Any) -> jax.Array:
    """Of a central 95% interval: its width, plus 40 times any miss."""
    return upper - lower + (jnp.maximum(lower - values, 0) + jnp.maximum(values - upper, 0)) / _TAIL


def mean_distance(mean: Any, sd: Any) -> jax.Array:
    """E|X| for a normal X."""
    z = mean / sd
    return mean * (2 * normal_cdf(z) - 1) + 2 * sd * normal_density(z)
