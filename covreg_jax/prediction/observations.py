"""New observations of a latent family: their densities, draws, residuals and scores.

Densities are by quadrature. The rest is from a lattice on each site's mixture for η, with an
observation drawn at each point.
"""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp

from covreg_jax.families.family import Family, Moments
from covreg_jax.families.latent_family import POINTS, LatentFamily, lattice, points, slices
from covreg_jax.prediction.scoring_rules import TAIL, interval_score
from covreg_jax.prediction.summaries import by_rows
from covreg_jax.runtime.jobs import Job, concatenated
from covreg_jax.solvers.latent.quadrature import ABOVE, BELOW, Observations

_POINTS_FOR_QUANTILES = 4 * POINTS
Scores = dict[str, np.ndarray]


def log_densities(family: Family, moments: Moments, values: np.ndarray) -> Job[np.ndarray]:
    """At each site: the log density or mass of its value, or the probability of a censored one."""
    program, plain = _LogDensities(family), moments._replace(weights=None)
    own, per_row = moments.observations().own, (values, moments.extras or {})
    by_draw = yield from by_rows(program, family, plain, own, per_row=per_row)
    with np.errstate(all="ignore"):
        return logsumexp(by_draw, axis=0, b=moments.weights.reshape(len(by_draw), -1))


def drawn(
    family: LatentFamily, given: Observations, eta: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """An observation for each η, which may be missing."""
    with np.errstate(over="ignore"):
        return np.where(np.isnan(eta), np.nan, family.sample(given, np.nan_to_num(eta), random))


def summaries(family: LatentFamily, moments: Moments, level: float) -> np.ndarray:
    """The mean, sd, median, and lower and upper ends, by site."""
    found, random = np.empty((5, moments.means.shape[1])), np.random.default_rng(0)
    shares = [0.5, (1 - level) / 2, (1 + level) / 2]
    for sites in slices(found.shape[1]):
        _, values = _sampled(family, part := moments.at(sites), random, _POINTS_FOR_QUANTILES)
        found[:2, sites] = part.average(_means(family, part)), values.std(axis=0)
        found[2:, sites] = np.quantile(values, shares, axis=0, method="inverted_cdf")
    return found


def randomised_pit(family: LatentFamily, moments: Moments, values: np.ndarray) -> np.ndarray:
    """Uniform if the model holds: drawn between P(Z < z) and P(Z ≤ z) (Dunn and Smyth, 1996)."""
    high = low = family.mixture_cdf(moments, values)
    if family.support not in ("positive", "proportions") and not family.additive:
        low = family.mixture_cdf(moments, np.nextafter(values, -np.inf))
    censoring = (moments.extras or {}).get("censoring", 0)
    low, high = np.where(censoring == BELOW, 0.0, low), np.where(censoring == ABOVE, 1.0, high)
    return low + (high - low) * np.random.default_rng(0).random(len(values))


def site_scores(
    family: LatentFamily, moments: Moments, values: np.ndarray
) -> tuple[Scores, Scores]:
    """As `scoring_rules.site_scores`, with the mean and sd.

    A censored row is compared with the prediction as it would be reported under that limit.
    """
    random = np.random.default_rng(0)
    parts = [_scores(family, moments.at(at), values[at], random) for at in slices(len(values))]
    return concatenated(parts, axis=-1)


def _scores(
    family: LatentFamily, moments: Moments, values: np.ndarray, random: np.random.Generator
) -> tuple[Scores, Scores]:
    draws, sample = _sampled(family, moments, random, POINTS)
    means, variances = (np.take_along_axis(x, draws, 0) for x in moments[1:3])
    eta = means + np.sqrt(variances) * random.standard_normal(draws.shape)
    again = drawn(family, moments.observations(draws=draws), eta, random)
    by_draw, sd = _means(family, moments), sample.std(axis=0)
    mean, censoring = moments.average(by_draw), (moments.extras or {}).get("censoring", 0)
    floor, ceiling = (
        np.where(censoring == s, values, x) for s, x in ((BELOW, -np.inf), (ABOVE, np.inf))
    )
    sample, again = sample.clip(floor, ceiling), again.clip(floor, ceiling)

    ordered, miss = np.sort(sample, axis=0), np.abs(sample - values)
    spread = (2 * np.arange(POINTS) + 1 - POINTS) @ ordered / (POINTS * (POINTS - 1))
    lower, upper = ordered[int(TAIL * POINTS)], ordered[-1 - int(TAIL * POINTS)]
    error = values - np.where(censoring == 0, mean, sample.mean(axis=0))
    own = miss - np.abs(sample - again) / 2
    scores = {
        "mspe": error**2,
        "mae": np.abs(error),
        "crps_per_draw": own.mean(axis=0),
        "crps": miss.mean(axis=0) - spread,
        "coverage": np.where(np.isnan(lower), np.nan, (lower <= values) & (values <= upper)),
        "interval": interval_score(lower, upper, values, np),
        "mean": mean,
        "sd": sd,
    }
    influences = {
        "mspe": -2 * error * (by_draw - mean),
        "mae": -np.sign(error) * (by_draw - mean),
        "crps_per_draw": _by_draw(own, draws, len(by_draw)),
        "crps": _by_draw(miss - np.abs(sample - random.permutation(again)), draws, len(by_draw)),
    }
    return scores, influences


def _by_draw(values: np.ndarray, draws: np.ndarray, count: int) -> np.ndarray:
    cells = (draws * values.shape[1] + np.arange(values.shape[1])).ravel()
    totals, counts = (
        np.bincount(cells, w, count * values.shape[1]) for w in (values.ravel(), None)
    )
    return (totals / counts.clip(1)).reshape(count, -1)


def _means(family: LatentFamily, moments: Moments) -> np.ndarray:
    return family.expected(moments) * (moments.extras or {}).get("trials", 1.0)


def _sampled(
    family: LatentFamily, moments: Moments, random: np.random.Generator, count: int
) -> tuple[np.ndarray, np.ndarray]:
    draws, eta = points(moments, lattice(count))
    return draws, drawn(family, moments.observations(draws=draws), eta, random)


@dataclass(frozen=True)
class _LogDensities:
    family: Family

    def __call__(self, mixture: Any, per_row: tuple, own: dict) -> jax.Array:
        observations = Observations(per_row[0], per_row[1], own)
        return self.family.log_predictive(observations, mixture.means, mixture.variances)
