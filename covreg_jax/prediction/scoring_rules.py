"""Scores of predictions against held-out values, site by site."""

from typing import Any

import jax
import jax.numpy as jnp

from covreg_jax.prediction.normal_mixture import Mixture, normal_cdf, normal_density

_TAIL = 0.025


def site_scores(mixture: Mixture, values: Any) -> tuple[dict[str, jax.Array], dict[str, jax.Array]]:
    """Scores by site, and each component's influence on them: the derivative in its weight."""
    lower, upper = jax.lax.map(mixture.quantile, jnp.array([_TAIL, 1 - _TAIL]))
    error, each = values - mixture.mean(), gaussian_crps(mixture.means, mixture.sds(), values)
    to_value, to_others = _distances(mixture, values)
    scores = {
        "mspe": error**2,
        "mae": jnp.abs(error),
        "crps_per_draw": mixture.weights @ each,
        "crps": mixture.weights @ (to_value - to_others / 2),
        "coverage": ((lower <= values) & (values <= upper)).astype(error.dtype),
        "interval": interval_score(lower, upper, values),
    }
    shifts = mixture.means - mixture.mean()
    influences = {
        "mspe": -2 * error * shifts,
        "mae": -jnp.sign(error) * shifts,
        "crps_per_draw": each,
        "crps": to_value - to_others,
    }
    return scores, influences


def gaussian_crps(mean: Any, sd: Any, values: Any) -> jax.Array:
    return mean_distance(values - mean, sd) - sd / jnp.sqrt(jnp.pi)


def crps(mixture: Mixture, values: Any) -> jax.Array:
    """E|X − y| − ½ E|X − X'|, exactly."""
    to_value, to_others = _distances(mixture, values)
    return mixture.weights @ (to_value - to_others / 2)


def _distances(mixture: Mixture, values: Any) -> tuple[jax.Array, jax.Array]:
    """For each component X_k and site: E|X_k − y|, and E|X_k − X'| for X' from the mixture."""
    weights, means, variances = mixture.weights, mixture.means, mixture.sds() ** 2

    def against(component: tuple[jax.Array, jax.Array]) -> jax.Array:
        return weights @ mean_distance(means - component[0], jnp.sqrt(variances + component[1]))

    return mean_distance(values - means, mixture.sds()), jax.lax.map(against, (means, variances))


def interval_score(lower: Any, upper: Any, values: Any) -> jax.Array:
    """Of a central 95% interval: its width, plus 40 times any miss."""
    return upper - lower + (jnp.maximum(lower - values, 0) + jnp.maximum(values - upper, 0)) / _TAIL


def mean_distance(mean: Any, sd: Any) -> jax.Array:
    """E|X| for a normal X."""
    z = mean / sd
    return mean * (2 * normal_cdf(z) - 1) + 2 * sd * normal_density(z)
