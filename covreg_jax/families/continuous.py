"""Amounts and proportions. Each has a `dispersion` φ."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy import special

from covreg_jax.covariances.sites import Sites
from covreg_jax.families.counts import log_scales, poisson
from covreg_jax.families.latent_family import LINK_BETA_SDS, LatentFamily, dispersion_block
from covreg_jax.families.links import LOG, LOGIT
from covreg_jax.priors.blocks import Block, Bounded, Positive
from covreg_jax.priors.defaults import PriorInputs, Scales
from covreg_jax.solvers.latent.quadrature import Observations

_TERMS = np.arange(33.0)  # of Tweedie's series, which reach 8 sds to each side of the largest
_NEGLIGIBLE = 1e-7


class Gamma(LatentFamily):
    """A positive amount with the mean μ = exp(η) and the variance φμ²."""

    link = LOG
    support = "positive"
    log_concave = True
    shape_names = ("dispersion",)

    def log_density(self, observations: Observations, eta: jax.Array) -> jax.Array:
        return -(eta + observations.response * jnp.exp(-eta)) / observations.own["dispersion"]

    def constant(self, observations: Observations) -> Any:
        shape = 1 / observations.own["dispersion"]
        return (
            shape * jnp.log(shape) + (shape - 1) * jnp.log(observations.response) - gammaln(shape)
        )

    def sample(self, given: Observations, eta: np.ndarray, random: np.random.Generator) -> Any:
        phi = given.own["dispersion"]
        return random.gamma(1 / phi, phi * np.exp(eta))

    def cdf(self, observations: Observations, eta: np.ndarray) -> np.ndarray:
        shape = 1 / observations.own["dispersion"]
        return special.gammainc(shape, shape * observations.response.clip(0) * np.exp(-eta))

    def inverse_information(self, given: Observations, eta: np.ndarray) -> Any:
        return given.own["dispersion"]

    def scales(self, response: np.ndarray, sites: Sites) -> Scales:
        return Scales(np.log(response) - sites.offset, 0.0, LINK_BETA_SDS)

    def own_blocks(self, inputs: PriorInputs) -> dict[str, Block]:
        return dispersion_block(inputs)


class Beta(LatentFamily):
    """A proportion with the mean μ = 1/(1 + exp(−η)), and the shapes μ/φ and (1 − μ)/φ."""

    link = LOGIT
    support = "proportions"
    shape_names = ("dispersion",)

    def log_density(self, observations: Observations, eta: jax.Array) -> jax.Array:
        z, (a, b) = observations.response, _shapes(observations, eta, jax.nn.sigmoid)
        return (a - 1) * jnp.log(z) + (b - 1) * jnp.log1p(-z) - gammaln(a) - gammaln(b)

    def constant(self, observations: Observations) -> Any:
        return gammaln(1 / observations.own["dispersion"])

    def sample(self, given: Observations, eta: np.ndarray, random: np.random.Generator) -> Any:
        return random.beta(*_shapes(given, eta, special.expit)).clip(1e-300, 1 - 2**-53)

    def cdf(self, observations: Observations, eta: np.ndarray) -> np.ndarray:
        shapes = _shapes(observations, eta, special.expit)
        return special.betainc(*shapes, observations.response.clip(0, 1))

    def inverse_information(self, given: Observations, eta: np.ndarray) -> Any:
        a, b = _shapes(given, eta.clip(-300, 300), special.expit)
        return ((a + b) / (a * b)) ** 2 / (special.polygamma(1, a) + special.polygamma(1, b))

    def scales(self, response: np.ndarray, sites: Sites) -> Scales:
        return Scales(special.logit(response) - sites.offset, 0.0, LINK_BETA_SDS)

    def own_blocks(self, inputs: PriorInputs) -> dict[str, Block]:
        return dispersion_block(inputs, float(np.mean(inputs.response * (1 - inputs.response))))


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
        positive, p = observations.response > 0, observations.own["power"]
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
        return random.gamma(shape * poisson(rate, random), scale)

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
        return given.own["dispersion"] * np.exp((given.own["power"] - 2) * eta)

    def scales(self, response: np.ndarray, sites: Sites) -> Scales:
        return log_scales(response, sites, response.mean() / 10)

    def own_blocks(self, inputs: PriorInputs) -> dict[str, Block]:
        """φ has the units of z^(2−p), so it is less certain the farther z is from 1."""
        log_mean = np.log(inputs.response.mean() or 1.0)
        spread = np.hypot(1.5, log_mean / 4)
        dispersion = Positive(np.exp(log_mean / 2), spread, inputs.priors.stated("dispersion"))
        return {"dispersion": dispersion, "power": Bounded(1.01, 1.99, 1.5, 1.0)}


def _shapes(observations: Observations, eta: Any, sigmoid: Any) -> tuple[Any, Any]:
    phi = observations.own["dispersion"]
    return sigmoid(eta) / phi, sigmoid(-eta) / phi


def _compound(observations: Observations, eta: Any, exp: Any) -> tuple[Any, Any, Any]:
    """The mean number of amounts, and their shape and scale."""
    phi, p = observations.own["dispersion"], observations.own["power"]
    rate = exp((2 - p) * eta) / (phi * (2 - p))
    return rate, (2 - p) / (p - 1), phi * (p - 1) * exp((p - 1) * eta)
