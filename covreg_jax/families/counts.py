"""Responses that are whole numbers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy import special

from covreg_jax.covariances.sites import Sites
from covreg_jax.families.family import Moments
from covreg_jax.families.latent_family import LINK_BETA_SDS, LatentFamily, dispersion_block
from covreg_jax.families.links import LOG, LOGIT
from covreg_jax.numerics.elementwise import softplus
from covreg_jax.priors.blocks import Block
from covreg_jax.priors.defaults import PriorInputs, Scales
from covreg_jax.solvers.latent.quadrature import Observations

_LARGEST_RATE = 1e18  # that NumPy draws a count for


class Binomial(LatentFamily):
    """k successes in n trials, each with the probability 1/(1 + exp(−η))."""

    link = LOGIT
    support = "successes"
    if_overdispersed = 'nugget="~ 1"'
    log_concave = True

    def log_density(self, observations: Observations, eta: jax.Array) -> jax.Array:
        return observations.response * eta - trials(observations) * softplus(eta)

    def constant(self, observations: Observations) -> Any:
        k, n = observations.response, trials(observations)
        return gammaln(n + 1.0) - gammaln(k + 1) - gammaln(n - k + 1)

    def sample(self, given: Observations, eta: np.ndarray, random: np.random.Generator) -> Any:
        return random.binomial(np.int64(trials(given)), special.expit(eta)).astype(float)

    def cdf(self, observations: Observations, eta: np.ndarray) -> np.ndarray:
        k, n = np.floor(observations.response), trials(observations)
        return np.where(
            k >= n, 1.0, _from_zero(k, special.betainc(n - k, k + 1, special.expit(-eta)))
        )

    def inverse_information(self, given: Observations, eta: np.ndarray) -> Any:
        return (2 + 2 * np.cosh(eta)) / trials(given)

    def exceedance(self, moments: Moments, threshold: float, *, observation: bool) -> np.ndarray:
        """Always that of the probability, since a map has no number of trials."""
        return super().exceedance(moments, threshold, observation=False)

    def scales(self, response: np.ndarray, sites: Sites) -> Scales:
        """Each row's logit, with one more trial at the overall rate."""
        n = (sites.extras or {}).get("trials", np.ones(len(response)))
        overall = (response.sum() + 0.5) / (n.sum() + 1)
        working = special.logit((response + overall) / (n + 1)) - sites.offset
        return Scales(working, np.mean((response == 0) | (response == n)), LINK_BETA_SDS)


class Poisson(LatentFamily):
    """A count with the mean μ = exp(η)."""

    link = LOG
    support = "counts"
    if_overdispersed = 'family="negative_binomial", or nugget="~ 1"'
    log_concave = True

    def log_density(self, observations: Observations, eta: jax.Array) -> jax.Array:
        return observations.response * eta - jnp.exp(eta)

    def constant(self, observations: Observations) -> Any:
        return -gammaln(observations.response + 1)

    def sample(self, given: Observations, eta: np.ndarray, random: np.random.Generator) -> Any:
        return poisson(np.exp(eta), random)

    def cdf(self, observations: Observations, eta: np.ndarray) -> np.ndarray:
        k = np.floor(observations.response)
        return _from_zero(k, special.gammaincc(k + 1, np.exp(eta)))

    def inverse_information(self, given: Observations, eta: np.ndarray) -> Any:
        return np.exp(-eta)

    def scales(self, response: np.ndarray, sites: Sites) -> Scales:
        return log_scales(response, sites, 0.5)


class NegativeBinomial(Poisson):
    """A count with the mean μ = exp(η), and the variance μ + φμ² for the `dispersion` φ."""

    if_overdispersed = ""
    shape_names = ("dispersion",)

    def log_density(self, observations: Observations, eta: jax.Array) -> jax.Array:
        k, phi = observations.response, observations.own["dispersion"]
        odds = eta + jnp.log(phi)
        return k * odds - (k + 1 / phi) * softplus(odds)

    def constant(self, observations: Observations) -> Any:
        k, size = observations.response, 1 / observations.own["dispersion"]
        return gammaln(k + size) - gammaln(size) - gammaln(k + 1)

    def sample(self, given: Observations, eta: np.ndarray, random: np.random.Generator) -> Any:
        phi = given.own["dispersion"]
        return poisson(random.gamma(1 / phi, phi * np.exp(eta)), random)

    def cdf(self, observations: Observations, eta: np.ndarray) -> np.ndarray:
        k, phi = np.floor(observations.response), observations.own["dispersion"]
        return _from_zero(k, special.betainc(1 / phi, k + 1, special.expit(-eta - np.log(phi))))

    def inverse_information(self, given: Observations, eta: np.ndarray) -> Any:
        return np.exp(-eta) + given.own["dispersion"]

    def own_blocks(self, inputs: PriorInputs) -> dict[str, Block]:
        return dispersion_block(inputs)


def trials(observations: Observations) -> Any:
    return observations.extras.get("trials", 1.0)


def poisson(rate: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return random.poisson(np.minimum(rate, _LARGEST_RATE)).astype(float)


def log_scales(response: np.ndarray, sites: Sites, small: float) -> Scales:
    """Each row's log, once it has gained `small`, or half of what it expects if that is less."""
    exposure = np.exp(sites.offset - np.max(sites.offset) + np.zeros(len(response)))
    expected = exposure * (response.sum() or 1.0) / exposure.sum()
    working = np.log(response + np.minimum(small, expected / 2).clip(1e-300)) - sites.offset
    return Scales(working, np.mean(response == 0), LINK_BETA_SDS)


def _from_zero(k: np.ndarray, cdf: np.ndarray) -> np.ndarray:
    return np.where(k < 0, 0.0, cdf)
