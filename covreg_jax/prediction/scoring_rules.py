"""Scores of predictions against held-out values, site by site."""

from typing import Any

import jax
import jax.numpy as jnp

from covreg_jax.families.family import PredictiveDistribution

TAIL = 0.025


def site_scores(
    mixture: PredictiveDistribution, values: Any
) -> tuple[dict[str, jax.Array], dict[str, jax.Array]]:
    """Scores by site, and each component's influence on them: the derivative in its weight."""
    lower, upper = jax.lax.map(mixture.quantile, jnp.array([TAIL, 1 - TAIL]))
    error, each = values - mixture.mean(), mixture.crps_by_draw(values)
    to_value, to_others = mixture.distances(values)
    scores = {
        "mspe": error**2,
        "mae": jnp.abs(error),
        "crps_per_draw": mixture.weights @ each,
        "crps": mixture.weights @ (to_value - to_others / 2),
        "coverage": ((lower <= values) & (values <= upper)).astype(error.dtype),
        "interval": interval_score(lower, upper, values),
    }
    shifts = mixture.mean_by_draw() - mixture.mean()
    influences = {
        "mspe": -2 * error * shifts,
        "mae": -jnp.sign(error) * shifts,
        "crps_per_draw": each,
        "crps": to_value - to_others,
    }
    return scores, influences


def crps(mixture: PredictiveDistribution, values: Any) -> jax.Array:
    """E|X − y| − ½ E|X − X'|, exactly."""
    to_value, to_others = mixture.distances(values)
    return mixture.weights @ (to_value - to_others / 2)


def interval_score(lower: Any, upper: Any, values: Any, xp: Any = jnp) -> Any:
    """Of a central 95% interval: its width, plus 40 times any miss."""
    return upper - lower + (xp.maximum(lower - values, 0) + xp.maximum(values - upper, 0)) / TAIL
