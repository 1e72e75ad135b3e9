"""What each cell is expected to hold in the response's units, for joint draws of the surface."""

from typing import Any

import numpy as np
import pandas as pd

from covreg_jax.errors import CovregError, note
from covreg_jax.families.family import Moments
from covreg_jax.model.back_transform import LOG_RATES, response_scale
from covreg_jax.model.draws import PosteriorDraws
from covreg_jax.model.local_parameters import local_means
from covreg_jax.model.loo import Components, left_out_moments
from covreg_jax.model.training import Training
from covreg_jax.prediction.recalibration import FEWEST_ROWS, Recalibration, recalibration

_LOO_DRAWS = 16


def expected_response(
    components: Components,
    frame: pd.DataFrame,
    surfaces: Moments,
    tie: Recalibration | None,
    random: np.random.Generator,
) -> np.ndarray | None:
    """By cell and draw. None where the surface is in those units already, or has no way back."""
    best = components[0][1]
    if response_scale(best.training) is None and not best.training.model.distribution.linked:
        return None
    means, variances = surfaces.means, _nugget(components, frame)[None, :]
    if tie is not None:
        rate, trend = _log_rate(best.training), _trend(best, frame)
        means = trend + tie.applied(rate * (means - trend), random) / rate
        note(describe(tie))
    return in_own_units(best.training, surfaces._replace(means=means, variances=variances)).T


def in_own_units(training: Training, moments: Moments) -> np.ndarray:
    """The expected response by draw and site, for a model with a link or a transform."""
    family = training.model.distribution
    scale = response_scale(training)
    if family.linked or scale is None:
        return scale.of(family.expected(moments)) if scale else family.expected(moments)
    with np.errstate(over="ignore", invalid="ignore"):
        return scale.expectation(*np.broadcast_arrays(moments.means, moments.variances))


def tie_of(components: Components) -> Recalibration | None:
    """For a model on a log scale, if the rows that are left out show its means to be off."""
    best = components[0][1]
    training, frame = best.training, best.training.frame
    if not (rate := _log_rate(training)) or len(frame) < FEWEST_ROWS:
        return None
    try:
        moments = left_out_moments(training, components, min(_LOO_DRAWS, best.plan.loo_draws))
    except CovregError as error:
        note(f"The expected values were not checked against the data. {error}")
        return None
    mean = moments.average(moments.means)
    variance = moments.average(moments.variances + (moments.means - mean) ** 2)
    trend, noise = _trend(best, frame), _nugget(components, frame) + training.sites.error_variance
    linked = (family := training.model.distribution).linked
    kept: Any = 0.0  # the log of the share that the family does not set to zero
    if linked:
        with np.errstate(all="ignore"):
            whole = family.link.expectation(moments.means, moments.variances)
            kept = np.log(moments.average(family.expected(moments) / whole))
    return recalibration(
        training.response if linked else np.exp(rate * training.response),
        kept + rate * trend + rate**2 * noise / 2,
        rate * (mean - trend),
        rate**2 * np.maximum(variance - noise, 0.0),
    )


def describe(tie: Recalibration) -> str:
    slope, error = tie.estimate[1], np.sqrt(tie.covariance[1, 1])
    return (
        f"Left out in turn, the rows are predicted at {tie.ratio:.2f} times their total. They "
        f"follow {slope:.2f} ± {error:.2f} of the field on the log scale, where the model has 1. "
        "Averages and totals in the response's units are corrected for that. The cells' own "
        "predictions are not, so their response_mean adds up to another total."
    )


def _log_rate(training: Training) -> float:
    """The natural log of the response for each unit of the surface, or 0 if that is no log."""
    family = training.model.distribution
    if family.linked or family.approximate:
        return float(family.link.name == "log")
    return LOG_RATES.get(training.encoder.transform or "", 0.0)


def _trend(fit: PosteriorDraws, frame: pd.DataFrame) -> np.ndarray:
    sites = fit.scaled_sites(frame)
    return sites.designs["mean"] @ fit.scaled.beta.mean(axis=(0, 1)) + sites.offset


def _nugget(components: Components, frame: pd.DataFrame) -> np.ndarray:
    return np.asarray(sum(w * local_means(each, frame)["nugget"] for w, each in components))
