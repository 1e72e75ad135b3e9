"""Counts, amounts and proportions: the responses whose mean follows η through a link."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy import special

from covreg_jax.covariances.sites import Sites
from covreg_jax.families.family import LOG, LOGIT, Moments
from covreg_jax.families.latent_family import LatentFamily
from covreg_jax.numerics.elementwise import softplus
from covreg_jax.priors.blocks import Block, Bounded, Positive
from covreg_jax.priors.defaults import PriorInputs, Scales
from covreg_jax.solvers.latent.quadrature import Observations, Tilted, observed_exactly, with_noise

_DISPERSION_SHARE, _LOG_DISPERSION_SD = 0.25, 1.5
_LARGEST_RATE = 1e18  # that NumPy draws a count for
_TERMS = np.arange(33.0)  # of Tweedie's series, which reach 8 sds to each side of the largest
_NEGLIGIBLE = 1e-7


class Binomial(LatentFamily):
    """k successes in n trials, each with the probability 1/(1 + exp(−η))."""

    link = LOGIT
    support = "successes"
    if_overdispersed = 'nugget="~ 1"'
    log_concave = True

    def log_density(self, observations: Observations, eta: jax.Array) -> jax.Array:
        return observations.response * eta - _trials(observations) * softplus(eta)

    def constant(self, observations: Observations) -> Any:
        k, n = observations.response, _trials(observations)
        return gammaln(n + 1.0) - gammaln(k + 1) - gammaln(n - k + 1)

    def sample(self, given: Observations, eta: np.ndarray, random: np.random.Generator) -> Any:
        return random.binomial(np.int64(_trials(given)), special.expit(eta)).astype(float)

    def cdf(self, observations: Observations, eta: np.ndarray) -> np.ndarray:
        k, n = np.floor(observations.response), _trials(observations)
        return np.where(
            k >= n, 1.0, _from_zero(k, special.betainc(n - k, k + 1, special.expit(-eta)))
        )

    def inverse_information(self, given: Observations, eta: np.ndarray) -> Any:
        return (2 + 2 * np.cosh(eta)) / _trials(given)

    def exceedance(self, moments: Moments, threshold: float, *, observation: bool) -> np.ndarray:
        """Always that of the probability, since a map has no number of trials."""
        return super().exceedance(moments, threshold, observation=False)

    def scales(self, response: np.ndarray, sites: Sites) -> Scales:
        """Each row's logit, with one more trial at the overall rate."""
        n = (sites.extras or {}).get("trials", np.ones(len(response)))
        overall = (response.sum() + 0.5) / (n.sum() + 1)
        working = special.logit((response + overall) / (n + 1)) - sites.offset
        return Scales(working, np.mean((response == 0) | (response == n)), LOGIT.beta_sds)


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
        return _poisson(np.exp(eta), random)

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
        k, phi = observations.response, observations.family_params["dispersion"]
        odds = eta + jnp.log(phi)
        return k * odds - (k + 1 / phi) * softplus(odds)

    def constant(self, observations: Observations) -> Any:
        k, size = observations.response, 1 / observations.family_params["dispersion"]
        return gammaln(k + size) - gammaln(size) - gammaln(k + 1)

    def sample(self, given: Observations, eta: np.ndarray, random: np.random.Generator) -> Any:
        phi = given.family_params["dispersion"]
        return _poisson(random.gamma(1 / phi, phi * np.exp(eta)), random)

    def cdf(self, observations: Observations, eta: np.ndarray) -> np.ndarray:
        k, phi = np.floor(observations.response), observations.family_params["dispersion"]
        return _from_zero(k, special.betainc(1 / phi, k + 1, special.expit(-eta - np.log(phi))))

    def inverse_information(self, given: Observations, eta: np.ndarray) -> Any:
        return np.exp(-eta) + given.family_params["dispersion"]

    def own_blocks(self, inputs: PriorInputs) -> dict[str, Block]:
        return _dispersion(inputs)


class Gamma(LatentFamily):
    """A positive amount with the mean μ = exp(η) and the variance φμ²."""

    link = LOG
    support = "positive"
    log_concave = True
    shape_names = ("dispersion",)

    def log_density(self, observations: Observations, eta: jax.Array) -> jax.Array:
        return (
            -(eta + observations.response * jnp.exp(-eta))
            / observations.family_params["dispersion"]
        )

    def constant(self, observations: Observations) -> Any:
        shape = 1 / observations.family_params["dispersion"]
        return (
            shape * jnp.log(shape) + (shape - 1) * jnp.log(observations.response) - gammaln(shape)
        )

    def sample(self, given: Observations, eta: np.ndarray, random: np.random.Generator) -> Any:
        phi = given.family_params["dispersion"]
        return random.gamma(1 / phi, phi * np.exp(eta))

    def cdf(self, observations: Observations, eta: np.ndarray) -> np.ndarray:
        shape = 1 / observations.family_params["dispersion"]
        return special.gammainc(shape, shape * observations.response.clip(0) * np.exp(-eta))

    def inverse_information(self, given: Observations, eta: np.ndarray) -> Any:
        return given.family_params["dispersion"]

    def own_blocks(self, inputs: PriorInputs) -> dict[str, Block]:
        return _dispersion(inputs)


class LogNormal(Gamma):
    """A positive amount with the mean exp(η), whose log is N(η − φ/2, φ)."""

    def tilted(self, observations: Observations, mean: Any, variance: Any, start: Any) -> Tilted:
        phi = observations.family_params["dispersion"]
        found = observed_exactly(
            jnp.log(observations.response) + phi / 2, None, mean, variance + phi
        )
        return with_noise(found, mean, variance, phi)

    def constant(self, observations: Observations) -> Any:
        return -jnp.log(observations.response)

    def sample(self, given: Observations, eta: np.ndarray, random: np.random.Generator) -> Any:
        phi = given.family_params["dispersion"]
        return random.lognormal(eta - phi / 2, np.sqrt(phi))

    def cdf(self, observations: Observations, eta: np.ndarray) -> np.ndarray:
        phi, log_z = observations.family_params["dispersion"], np.log(observations.response.clip(0))
        return special.ndtr((log_z - eta + phi / 2) / np.sqrt(phi))


class Beta(LatentFamily):
    """A proportion with the mean μ = 1/(1 + exp(−η)), and the shapes μ/φ and (1 − μ)/φ."""

    link = LOGIT
    support = "proportions"
    shape_names = ("dispersion",)

    def log_density(self, observations: Observations, eta: jax.Array) -> jax.Array:
        z, (a, b) = observations.response, _shapes(observations, eta, jax.nn.sigmoid)
        return (a - 1) * jnp.log(z) + (b - 1) * jnp.log1p(-z) - gammaln(a) - gammaln(b)

    def constant(self, observations: Observations) -> Any:
        return gammaln(1 / observations.family_params["dispersion"])

    def sample(self, given: Observations, eta: np.ndarray, random: np.random.Generator) -> Any:
        return random.beta(*_shapes(given, eta, special.expit)).clip(1e-300, 1 - 2**-53)

    def cdf(self, observations: Observations, eta: np.ndarray) -> np.ndarray:
        shapes = _shapes(observations, eta, special.expit)
        return special.betainc(*shapes, observations.response.clip(0, 1))

    def inverse_information(self, given: Observations, eta: np.ndarray) -> Any:
        a, b = _shapes(given, eta.clip(-300, 300), special.expit)
        return ((a + b) / (a * b)) ** 2 / (special.polygamma(1, a) + special.polygamma(1, b))

    def own_blocks(self, inputs: PriorInputs) -> dict[str, Block]:
        return _dispersion(inputs, float(np.mean(inputs.response * (1 - inputs.response))))


class Tweedie(LatentFamily):
    """A Poisson number of gamma amounts, with the mean μ = exp(η) and the variance φμ^p.

    The `power` p lies between 1 and 2. The number has the mean μ^(2−p)/(φ(2 − p)), and each amount
    has the shape a = (2 − p)/(p − 1) and the scale φ(p − 1)μ^(p−1).
    """

    link = LOG
    support = "amounts"
    log_concave = True
    shape_names = ("dispersion", "power")

    def log_density(self, observations: Observations, eta: jax.Array) -> jax.Array:
        rate, _, scale = _compound(observations, eta, jnp.exp)
        return -rate - observations.response / scale

    def constant(self, observations: Observations) -> Any:
        """log Σ_j x^j/(j! Γ(ja)) − log z, about its largest term (Dunn and Smyth, 2005).

        Where many terms count, they vary so slowly that every few stand for the rest.
        """
        positive, p = observations.response > 0, observations.family_params["power"]
        log_z = jnp.log(jnp.where(positive, observations.response, 1.0))
        peak, shape, scale = _compound(observations, log_z, jnp.exp)
        log_x = jnp.log(peak) + shape * (log_z - jnp.log(scale))
        stride = jnp.ceil(jnp.sqrt(peak * (p - 1)) / 2)
        first = jnp.maximum(jnp.round(peak) - stride * (len(_TERMS) // 2), 1)
        j = jax.lax.stop_gradient(first + stride * _TERMS.reshape(-1, *[1] * peak.ndim))
        series = jax.nn.logsumexp(j * log_x - gammaln(j + 1) - gammaln(j * shape), axis=0)
        return jnp.where(positive, series + jnp.log(stride) - log_z, 0.0)

    def sample(self, given: Observations, eta: np.ndarray, random: np.random.Generator) -> Any:
        rate, shape, scale = _compound(given, eta, np.exp)
        return random.gamma(shape * _poisson(rate, random), scale)

    def cdf(self, observations: Observations, eta: np.ndarray) -> np.ndarray:
        rate, shape, scale = np.broadcast_arrays(*_compound(observations, eta, np.exp))
        z, stride = observations.response / scale, np.ceil(np.sqrt(rate / (1 + shape)) / 2)
        total, reach = np.exp(-rate), 6 * np.sqrt(rate)
        at = np.nonzero((z > 0) & np.isfinite(rate))
        j = np.maximum(np.round(rate - reach), 1)[at]
        while len(j):
            weight = stride[at] * np.exp(j * np.log(rate[at]) - rate[at] - special.gammaln(j + 1))
            total[at] += weight * special.gammainc(j * shape[at], z[at])
            going = ((j < rate[at]) | (weight > _NEGLIGIBLE)) & (rate[at] < 1e15)
            j, at = (j + stride[at])[going], tuple(axis[going] for axis in at)
        return np.where(observations.response < 0, 0.0, total.clip(0, 1))

    def inverse_information(self, given: Observations, eta: np.ndarray) -> Any:
        return given.family_params["dispersion"] * np.exp((given.family_params["power"] - 2) * eta)

    def scales(self, response: np.ndarray, sites: Sites) -> Scales:
        return log_scales(response, sites, response.mean() / 10)

    def own_blocks(self, inputs: PriorInputs) -> dict[str, Block]:
        """φ has the units of z^(2−p), so it is less certain the farther z is from 1."""
        log_mean = np.log(inputs.response.mean() or 1.0)
        spread = np.hypot(1.5, log_mean / 4)
        dispersion = Positive(np.exp(log_mean / 2), spread, inputs.priors.stated("dispersion"))
        return {"dispersion": dispersion, "power": Bounded(1.01, 1.99, 1.5, 1.0)}


def _dispersion(inputs: PriorInputs, factor: float = 1.0) -> dict[str, Block]:
    """A dispersion of φ adds about φ/factor to the variance on the link's scale."""
    typical = np.float64(_DISPERSION_SHARE * factor * inputs.variance)
    return {"dispersion": Positive(typical, _LOG_DISPERSION_SD, inputs.priors.stated("dispersion"))}


def _trials(observations: Observations) -> Any:
    return observations.extras.get("trials", 1.0)


def _poisson(rate: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return random.poisson(np.minimum(rate, _LARGEST_RATE)).astype(float)


def log_scales(response: np.ndarray, sites: Sites, small: float) -> Scales:
    """Each row's log, once it has gained `small`, or half of what it expects if that is less."""
    exposure = np.exp(sites.offset - np.max(sites.offset) + np.zeros(len(response)))
    expected = exposure * (response.sum() or 1.0) / exposure.sum()
    working = np.log(response + np.minimum(small, expected / 2).clip(1e-300)) - sites.offset
    return Scales(working, np.mean(response == 0), LOG.beta_sds)


def _from_zero(k: np.ndarray, cdf: np.ndarray) -> np.ndarray:
    return np.where(k < 0, 0.0, cdf)


def _shapes(observations: Observations, eta: Any, sigmoid: Any) -> tuple[Any, Any]:
    phi = observations.family_params["dispersion"]
    return sigmoid(eta) / phi, sigmoid(-eta) / phi


def _compound(observations: Observations, eta: Any, exp: Any) -> tuple[Any, Any, Any]:
    """The mean number of amounts, and their shape and scale."""
    phi, p = observations.family_params["dispersion"], observations.family_params["power"]
    rate = exp((2 - p) * eta) / (phi * (2 - p))
    return rate, (2 - p) / (p - 1), phi * (p - 1) * exp((p - 1) * eta)
