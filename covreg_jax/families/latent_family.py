"""What the families have in common whose field is integrated out by expectation propagation.

A new observation's density is by quadrature. The rest is from a lattice on each site's mixture for
η, with an observation drawn at each point.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri, softmax

from covreg_jax.covariances.params import Params
from covreg_jax.families.family import Conditional, Family, Moments
from covreg_jax.families.normal_mixture import TAIL, Scores, point_scores
from covreg_jax.priors.joint import BetaPrior
from covreg_jax.runtime.jobs import Job, concatenated
from covreg_jax.solvers.latent.propagation import LatentModel, evidence
from covreg_jax.solvers.latent.protocol import JITTER, LatentSystem
from covreg_jax.solvers.latent.quadrature import ABOVE, BELOW, Observations, Tilted, by_quadrature

POINTS = 1024  # values of η that stand for its mixture at a site
_LEAST_TAIL = 1e-9  # that they resolve
_GOLDEN, _STRETCH = (np.sqrt(5) - 1) / 2, 1.5


class LatentFamily(Family):
    """A subclass gives `log_density`, and for new observations `sample` and `cdf`."""

    latent = pointwise = True
    cost = 20  # since propagation factors many times
    failure = (
        "expectation propagation did not settle",
        'Near rows that contradict each other can cause that: give nugget="~ 1", or use '
        "cr.cross_validate.",
    )

    def approximations(self, samples_field: bool) -> tuple[str, ...]:
        jitter = f"The field's covariance has {JITTER:g} of its variance added to the diagonal."
        method = "The field is integrated out by expectation propagation, which cr.Exact checks."
        return (f"{method} {jitter}" if self.approximate and not samples_field else jitter,)

    def log_density(self, observations: Observations, eta: jax.Array) -> jax.Array:
        """log p(z | η), less the `constant`."""
        raise NotImplementedError

    def cdf(self, observations: Observations, eta: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def tilted(self, observations: Observations, mean: Any, variance: Any, start: Any) -> Tilted:
        return by_quadrature(lambda eta: self.log_density(observations, eta), mean, variance, start)

    def log_likelihood(self, system: LatentSystem, params: Params, used: Any = True) -> jax.Array:
        model = LatentModel.of(system, params)
        return self._evidence(system, model._replace(used=model.used & used))[0]

    def log_marginal(
        self, system: LatentSystem, params: Params, prior: BetaPrior
    ) -> tuple[jax.Array, Conditional]:
        value, found = self._evidence(system, LatentModel.of(system, params, prior))
        factors = prior.factors(params)
        return value, found if factors is None else found._replace(
            chol=found.chol / factors[:, None]
        )

    def response_quantiles(
        self, moments: Moments, probabilities: np.ndarray, of_eta: np.ndarray
    ) -> np.ndarray:
        """Those of the expected response, by probability and site."""
        with np.errstate(over="ignore"):
            return self.link.inverse(of_eta)

    def exceedance(self, moments: Moments, threshold: float, *, observation: bool) -> np.ndarray:
        if observation:
            return 1 - self.mixture_cdf(moments, np.full(moments.means.shape[1], threshold))
        return super().exceedance(moments, threshold, observation=False)

    def mixture_cdf(self, moments: Moments, values: np.ndarray) -> np.ndarray:
        """P(z ≤ value) at each site, from a lattice that is stretched to reach into the tails."""
        found, normal = np.empty(len(values)), _STRETCH * lattice(POINTS)
        weights = softmax(-(normal**2) * (1 - _STRETCH**-2) / 2)
        for sites in slices(len(values)):
            draws, eta = points(part := moments.at(sites), normal)
            with np.errstate(all="ignore"):
                found[sites] = weights @ self.cdf(part.observations(values[sites], draws), eta)
        return found

    def residuals(self, moments: Moments, values: np.ndarray) -> dict[str, np.ndarray]:
        """The PIT is drawn between P(Z < z) and P(Z ≤ z) (Dunn and Smyth, 1996)."""
        high = low = self.mixture_cdf(moments, values)
        if self.support not in ("positive", "proportions") and not self.additive:
            low = self.mixture_cdf(moments, np.nextafter(values, -np.inf))
        side = (moments.extras or {}).get("censoring", 0)
        low, high = np.where(side == BELOW, 0.0, low), np.where(side == ABOVE, 1.0, high)
        pit = low + (high - low) * np.random.default_rng(0).random(len(values))
        return {"pit": pit, "residual": ndtri(pit.clip(_LEAST_TAIL, 1 - _LEAST_TAIL))}

    def summaries(self, moments: Moments, level: float) -> np.ndarray:
        """A new observation's mean, sd, median, and lower and upper ends, by site."""
        found, random = np.empty((5, moments.means.shape[1])), np.random.default_rng(0)
        shares = [0.5, (1 - level) / 2, (1 + level) / 2]
        for sites in slices(found.shape[1]):
            draws, eta = points(part := moments.at(sites), lattice(4 * POINTS))
            values = self.drawn(part.observations(draws=draws), eta, random)
            found[:2, sites] = part.average(self._means(part)), values.std(axis=0)
            found[2:, sites] = np.quantile(values, shares, axis=0, method="inverted_cdf")
        return found

    def scores(self, moments: Moments, values: np.ndarray) -> Job[tuple[Scores, Scores]]:
        random = np.random.default_rng(0)
        parts = [self._scores(moments.at(at), values[at], random) for at in slices(len(values))]
        scores, influences = concatenated(parts, axis=-1)
        scores["log_density"] = yield from self.log_densities(moments, values)
        return scores, influences

    def _scores(
        self, moments: Moments, values: np.ndarray, random: np.random.Generator
    ) -> tuple[Scores, Scores]:
        """A censored row is compared with the prediction as it would be reported at that limit."""
        draws, eta = points(moments, lattice(POINTS))
        sample = self.drawn(given := moments.observations(draws=draws), eta, random)
        means, variances = (np.take_along_axis(x, draws, 0) for x in moments[1:3])
        eta = means + np.sqrt(variances) * random.standard_normal(draws.shape)
        again, by_draw, sd = self.drawn(given, eta, random), self._means(moments), sample.std(0)
        mean, side = moments.average(by_draw), given.extras.get("censoring", 0)
        limits = np.where(side == BELOW, values, -np.inf), np.where(side == ABOVE, values, np.inf)
        sample, again = sample.clip(*limits), again.clip(*limits)

        ordered, miss = np.sort(sample, axis=0), np.abs(sample - values)
        half_gap = (2 * np.arange(POINTS) + 1 - POINTS) @ ordered / (POINTS * (POINTS - 1))
        ends = ordered[int(TAIL * POINTS)], ordered[-1 - int(TAIL * POINTS)]
        error = values - np.where(side == 0, mean, sample.mean(axis=0))
        scores, influences = point_scores(values, error, by_draw - mean, *ends)
        each = miss - np.abs(sample - again) / 2
        scores |= {"mean": mean, "sd": sd, "crps": miss.mean(axis=0) - half_gap}
        scores["crps_per_draw"] = each.mean(axis=0)
        mixed = miss - np.abs(sample - random.permutation(again))
        for name, at_points in (("crps_per_draw", each), ("crps", mixed)):
            influences[name] = _mean_by_draw(at_points, draws, len(by_draw))
        return scores, influences

    def _means(self, moments: Moments) -> np.ndarray:
        return self.expected(moments) * (moments.extras or {}).get("trials", 1.0)

    def _evidence(self, system: LatentSystem, model: LatentModel) -> tuple[jax.Array, Conditional]:
        value, *conditional = evidence(system, model)
        constant = jnp.where(model.used, self.constant(model.observations), 0.0).sum()
        return value + constant, Conditional(*conditional)


def lattice(count: int, step: float = _GOLDEN) -> np.ndarray:
    """Evenly spaced normal quantiles, in an order in which any stretch of them is even too."""
    return ndtri((np.argsort(np.argsort((np.arange(count) + 0.5) * step % 1)) + 0.5) / count)


def points(moments: Moments, normal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A `lattice` on each site's mixture, by point and site: the draw that each is from, and η."""
    (draws, sites), count = moments.means.shape, len(normal)
    weights = np.broadcast_to(moments.weights.reshape(draws, -1), (draws, sites))
    totals = np.cumsum(weights, axis=0)
    shares = np.diff(np.rint(count * totals / totals[-1]).astype(int), axis=0, prepend=0)
    chosen = np.repeat(np.tile(np.arange(draws), sites), shares.T.ravel()).reshape(sites, count).T
    means, variances = (np.take_along_axis(x, chosen, 0) for x in moments[1:3])
    return chosen, means + np.sqrt(variances) * normal[:, None]


def slices(sites: int, size: int = 256) -> list[slice]:
    """Few enough sites at a time for their points to stay in the cache."""
    return [slice(start, start + size) for start in range(0, sites, size)]


def _mean_by_draw(values: np.ndarray, draws: np.ndarray, count: int) -> np.ndarray:
    sites = values.shape[1]
    cells = (draws * sites + np.arange(sites)).ravel()
    totals, counts = (np.bincount(cells, w, count * sites) for w in (values.ravel(), None))
    return (totals / counts.clip(1)).reshape(count, -1)
