"""Responses that are zero with the chance 1 − p, and otherwise of a family with the mean exp(η).

The expected response is p exp(η). Under zero inflation p is one parameter. In a delta model its
logit is a second linear predictor, which is fitted as one more response: the presence.
"""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit, log_expit

from covreg_jax.covariances.sites import Sites
from covreg_jax.families.family import LOG, LOGIT, Moments
from covreg_jax.families.latent_family import POINTS, LatentFamily, lattice, points, slices
from covreg_jax.families.linked import Gamma, LogNormal, NegativeBinomial, Poisson, Tweedie
from covreg_jax.priors.blocks import Block, Bounded
from covreg_jax.priors.defaults import PriorInputs, Scales
from covreg_jax.solvers.latent.quadrature import Observations, Tilted, mixed

_SILVER = np.sqrt(2) - 1  # a step that is even against the golden one of `lattice`


class WithZeros(LatentFamily):
    """A subclass gives p, and the likelihood."""

    link = LOG
    rest: ClassVar[LatentFamily]  # the family of a row that is not set to zero

    def log_chance(self, given: Observations, eta: np.ndarray, normal: Any) -> Any:
        """log p, where what η leaves unknown of it is at this standard normal value."""
        raise NotImplementedError

    def sample(self, given: Observations, eta: np.ndarray, random: np.random.Generator) -> Any:
        chance = np.exp(self.log_chance(given, eta, random.standard_normal(eta.shape)))
        return np.where(random.random(eta.shape) < chance, self.rest.sample(given, eta, random), 0)

    def cdf(self, observations: Observations, eta: np.ndarray) -> np.ndarray:
        chance = np.exp(self.log_chance(observations, eta, _across(len(eta))))
        above = chance * (1 - self.rest.cdf(observations, eta))
        return np.where(observations.response < 0, 0.0, 1 - above)

    def exceedance(self, moments: Moments, threshold: float, *, observation: bool) -> np.ndarray:
        if observation:
            return super().exceedance(moments, threshold, observation=True)
        limit = LOG.threshold(threshold)
        return np.hstack([(x > limit).mean(axis=0) for x in self._logs(moments)])

    def log_expected(self, moments: Moments, probabilities: np.ndarray) -> np.ndarray:
        """The mean, the sd and these quantiles of η + log p, by site."""
        return np.hstack(
            [
                np.vstack([x.mean(axis=0), x.std(axis=0), np.quantile(x, probabilities, axis=0)])
                for x in self._logs(moments)
            ]
        )

    def _logs(self, moments: Moments) -> Iterator[np.ndarray]:
        """η + log p by point and site, for a few sites at a time."""
        for sites in slices(moments.means.shape[1]):
            draws, eta = points(part := moments.at(sites), lattice(POINTS))
            yield eta + self.log_chance(part.observations(draws=draws), eta, _across(POINTS))


class ZeroInflatedPoisson(WithZeros):
    """A count that is set to zero with the chance `zero_inflation`, π.

    A zero has the likelihood π + (1 − π) P(0 | η), which is not log-concave. Times a normal it can
    have two peaks, so each term is integrated alone.
    """

    rest = Poisson()
    support = "counts"
    shape_names: ClassVar[tuple[str, ...]] = ("zero_inflation",)

    def tilted(self, observations: Observations, mean: Any, variance: Any, start: Any) -> Tilted:
        """A zero has no `constant`, so the two terms are on one scale."""
        share = observations.family_params["zero_inflation"]
        counted = self.rest.tilted(observations, mean, variance, start)
        counted = counted._replace(log_total=counted.log_total + jnp.log1p(-share))
        added = Tilted(jnp.log(share), mean, variance)
        either = mixed(jax.tree.map(lambda *x: jnp.stack(jnp.broadcast_arrays(*x)), counted, added))
        return _where(observations.response == 0, either, counted)

    def constant(self, observations: Observations) -> Any:
        return self.rest.constant(observations)

    def log_chance(self, given: Observations, eta: np.ndarray, normal: Any) -> Any:
        return np.log1p(-given.family_params["zero_inflation"])

    def expected(self, moments: Moments) -> np.ndarray:
        share = moments.observations().family_params["zero_inflation"]
        return (1 - share) * super().expected(moments)

    def response_quantiles(
        self, moments: Moments, probabilities: np.ndarray, of_eta: np.ndarray
    ) -> np.ndarray:
        return super().response_quantiles(
            moments, probabilities, self.log_expected(moments, probabilities)[2:]
        )

    def inverse_information(self, given: Observations, eta: np.ndarray) -> Any:
        """I = (1 − π) J (1 − π J P₀/(π + (1 − π) P₀)), for the count's own J and P₀ = P(0 | η)."""
        share, eta = given.family_params["zero_inflation"], eta.clip(-300, 300)
        own = 1 / self.rest.inverse_information(given, eta)
        zero = self.rest.cdf(given._replace(response=np.zeros(1)), eta)
        return 1 / ((1 - share) * own * (1 - share * own * zero / (share + (1 - share) * zero)))

    def scales(self, response: np.ndarray, sites: Sites) -> Scales:
        return self.rest.scales(response, sites)

    def own_blocks(self, inputs: PriorInputs) -> dict[str, Block]:
        return self.rest.own_blocks(inputs) | {"zero_inflation": Bounded(0.0, 1.0, 0.2, 1.5)}


class ZeroInflatedNegativeBinomial(ZeroInflatedPoisson):
    rest = NegativeBinomial()
    shape_names = ("dispersion", "zero_inflation")


class DeltaGamma(WithZeros):
    """η is the log of the mean amount where there is any, and p comes as `Moments.presence`.

    A zero says nothing of η, but keeps its row, whose cavity then predicts it like any other.
    """

    rest = Gamma()
    support = "hurdle"
    log_concave = hurdle = True
    shape_names = ("dispersion",)

    def tilted(self, observations: Observations, mean: Any, variance: Any, start: Any) -> Tilted:
        found = self.rest.tilted(_positive(observations), mean, variance, start)
        return _where(observations.response == 0, Tilted(0.0, mean, variance), found)

    def constant(self, observations: Observations) -> Any:
        return jnp.where(observations.response == 0, 0, self.rest.constant(_positive(observations)))

    def log_chance(self, given: Observations, eta: np.ndarray, normal: Any) -> Any:
        """0 with no presence, as where the amounts are checked alone."""
        if "presence" not in given.extras:
            return 0.0
        intercept, slope, sd = given.extras["presence"]
        return log_expit(intercept + slope * eta + sd * normal)

    def predictor(self, given: Observations, eta: np.ndarray) -> np.ndarray:
        return eta + self.log_chance(given, eta, 0.0)

    def chance(self, moments: Moments, sign: Any = 1.0) -> np.ndarray:
        """E p by draw and site, or with the `sign` −1, E(1 − p)."""
        if moments.presence is None:
            return np.ones_like(moments.means)
        intercept, slope, sd = moments.presence
        mean, variance = intercept + slope * moments.means, slope**2 * moments.variances + sd**2
        return LOGIT.expectation(sign * mean, variance) if variance.any() else expit(sign * mean)

    def expected(self, moments: Moments) -> np.ndarray:
        """E p exp(η) = E exp(η) · E p, with the second under the normal that exp(η) tilts."""
        tilted = moments._replace(means=moments.means + moments.variances)
        return super().expected(moments) * self.chance(tilted)

    def mixture_cdf(self, moments: Moments, values: np.ndarray) -> np.ndarray:
        """The lattice gives only the amounts' share, so that the chance of a zero is exact."""
        above, present = (1 - WithZeros.mixture_cdf(self, moments, x) for x in (values, 0 * values))
        share = above / present.clip(1e-300)
        return np.where(values < 0, 0.0, 1 - moments.average(self.chance(moments)) * share)

    def log_totals(self, moments: Moments, values: np.ndarray, found: Tilted) -> np.ndarray:
        given_amount = moments._replace(means=found.mean, variances=found.variance)
        return found.log_total + np.log(self.chance(given_amount, np.where(values > 0, 1.0, -1.0)))

    def working_variance(self, moments: Moments) -> np.ndarray:
        return self.rest.working_variance(moments) / moments.average(self.chance(moments))

    def scales(self, response: np.ndarray, sites: Sites) -> Scales:
        present = response > 0
        logs = np.log(np.where(present, response, 1.0)) - sites.offset
        working = np.where(present, logs, logs[present].mean())
        return Scales(working, 0.0, LOG.beta_sds, informative=present)

    def on_link_scale(self, response: np.ndarray, sites: Sites) -> np.ndarray:
        return Tweedie().on_link_scale(response, sites)

    def own_blocks(self, inputs: PriorInputs) -> dict[str, Block]:
        return self.rest.own_blocks(inputs)


class DeltaLogNormal(DeltaGamma):
    rest = LogNormal()


def _positive(observations: Observations) -> Observations:
    """A zero would make the gradient NaN, even though it is not used."""
    z = observations.response
    return observations._replace(response=jnp.where(z == 0, 1.0, z))


def _where(rows: Any, chosen: Tilted, other: Tilted) -> Tilted:
    return jax.tree.map(lambda a, b: jnp.where(rows, a, b), chosen, other)


def _across(count: int) -> np.ndarray:
    """A second normal for each point of a `lattice`."""
    return lattice(count, _SILVER)[:, None]
