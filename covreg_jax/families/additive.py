"""Responses that are η plus an error. They may be censored, or have the power transform of Box and
Cox (1964) about the geometric mean g of the fitted responses:

    η = log g + ((z/g)^λ − 1)/λ,       dη/dz = (z/g)^λ/z

That is log z at λ = 0. Its scale hardly changes with λ, so one prior suits every power.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from covreg_jax.covariances.sites import Sites
from covreg_jax.families.family import Moments, expected_by_quadrature
from covreg_jax.families.latent_family import LatentFamily
from covreg_jax.priors.blocks import Block, Bounded, Positive
from covreg_jax.priors.defaults import PriorInputs, Scales
from covreg_jax.solvers.latent.quadrature import (
    Observations,
    Tilted,
    mixed,
    observed_exactly,
    with_noise,
)

_GRID = np.linspace(0, 1, 48)  # in the log precision of Student's error
_STRATA = 256  # of that precision, at least, in a prediction
_CEILING = 100.0  # times the largest fitted response
_NEWTON_STEPS = 6
_SCALE_SHARE, _LOG_SCALE_SD = 0.1, 1.0


class LatentGaussian(LatentFamily):
    """The normal response, whose error is the nugget."""

    additive = log_concave = True

    def tilted(self, observations: Observations, mean: Any, variance: Any, start: Any) -> Tilted:
        censoring = observations.extras["censoring"] if self.censored else None
        return observed_exactly(self._on_eta(observations, jnp), censoring, mean, variance)

    def constant(self, observations: Observations) -> Any:
        """The transform's Jacobian, which a censored row's probability does not have."""
        if not self.boxcox:
            return 0.0
        exact = observations.extras.get("censoring", 0) == 0
        return jnp.where(exact, _forward(observations, jnp)[1], 0.0)

    def sample(self, given: Observations, eta: np.ndarray, random: np.random.Generator) -> Any:
        return _backward(given, eta) if self.boxcox else eta

    def mixture_cdf(self, moments: Moments, values: np.ndarray) -> np.ndarray:
        return 1 - self._above(self.with_errors(moments), values)

    def exceedance(self, moments: Moments, threshold: float, *, observation: bool) -> np.ndarray:
        return self._above(self.with_errors(moments) if observation else moments, threshold)

    def expected(self, moments: Moments) -> np.ndarray:
        if not self.boxcox:
            return moments.means
        given = moments.observations()
        return expected_by_quadrature(lambda eta: _backward(given, eta), *moments[1:3])

    def response_quantiles(
        self, moments: Moments, probabilities: np.ndarray, of_eta: np.ndarray
    ) -> np.ndarray:
        pairs = zip(probabilities, of_eta, strict=True)
        return np.stack([_quantile(moments, *pair) for pair in pairs])

    def scales(self, response: np.ndarray, sites: Sites) -> Scales:
        return super().scales(np.log(response) if self.boxcox else response, sites)

    def constants(self, response: np.ndarray) -> dict[str, float]:
        if not self.boxcox:
            return {}
        return {"log_centre": np.log(response).mean(), "ceiling": _CEILING * response.max()}

    def own_blocks(self, inputs: PriorInputs) -> dict[str, Block]:
        return {"boxcox": Bounded(-2.0, 3.0, 0.5, 0.6)} if self.boxcox else {}

    def _on_eta(self, observations: Observations, xp: Any) -> Any:
        return _forward(observations, xp)[0] if self.boxcox else observations.response

    def _above(self, moments: Moments, values: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            limit = self._on_eta(moments.observations(values), np)
        return np.where(self.boxcox & (values <= 0), 1.0, moments.above(limit))


class StudentT(LatentGaussian):
    """An error of `scale` times Student's t with `df` degrees of freedom, from 2 to 100.

    That is a normal with the variance scale²/λ, for λ ~ Gamma(df/2, df/2). Integrals over λ have
    one smooth peak where those over η can have two, since a row may be an outlier or not.
    """

    log_concave = False
    shape_names = ("scale", "df")

    def tilted(self, observations: Observations, mean: Any, variance: Any, start: Any) -> Tilted:
        scale, k = observations.family_params["scale"], observations.family_params["df"] / 2
        distance = (self._on_eta(observations, jnp) - mean) / scale
        low = -14 / (k + 0.5) - jnp.sqrt(20 / k) - jnp.log1p(distance**2 / (2 * k))
        high = jnp.log1p(16 / k + jnp.sqrt(32 / k))
        u = jax.lax.stop_gradient(low + (high - low) * _GRID.reshape(-1, *[1] * low.ndim))
        precision = jnp.exp(u)
        noise, log_weights = scale**2 / precision, jax.nn.log_softmax(k * (u - precision), axis=0)
        parts = super().tilted(observations, mean, variance + noise, start)
        parts = parts._replace(log_total=parts.log_total + log_weights)
        return mixed(with_noise(parts, mean, variance, noise))

    def sample(self, given: Observations, eta: np.ndarray, random: np.random.Generator) -> Any:
        errors = given.family_params["scale"] * random.standard_t(
            given.family_params["df"], eta.shape
        )
        return super().sample(given, eta + errors, random)

    def inverse_information(self, given: Observations, eta: np.ndarray) -> Any:
        return (
            given.family_params["scale"] ** 2
            * (given.family_params["df"] + 3)
            / (given.family_params["df"] + 1)
        )

    def with_errors(self, moments: Moments) -> Moments:
        """Each draw is repeated with strata of λ, and has the mean of 1/λ within each."""
        count = len(moments.means)
        repeats = max(-(-_STRATA // count), 4)
        draws = np.repeat(np.arange(count), repeats)
        strata = np.tile(np.arange(repeats), count) * count + draws
        own = moments.observations(draws=draws).family_params
        k = own["df"] / 2
        edges = np.stack([strata, strata + 1]) / len(draws)
        ends = special.gammainc(k - 1, special.gammaincinv(k, edges))
        errors = own["scale"] ** 2 * k / (k - 1) * (ends[1] - ends[0]) * len(draws)
        variances = moments.variances[draws] + errors[:, None]
        weights = moments.weights[draws] / repeats
        return Moments(weights, moments.means[draws], variances, own, moments.extras)

    def scales(self, response: np.ndarray, sites: Sites) -> Scales:
        return super().scales(response, sites)._replace(robust=True)

    def own_blocks(self, inputs: PriorInputs) -> dict[str, Block]:
        typical = np.sqrt(_SCALE_SHARE * inputs.variance)
        scale = Positive(typical, _LOG_SCALE_SD, inputs.priors.stated("scale"))
        return {"scale": scale, "df": Bounded(2.0, 100.0, 7.0, 1.0), **super().own_blocks(inputs)}


def _forward(observations: Observations, xp: Any) -> tuple[Any, Any]:
    """η, and log dη/dz."""
    centre, power = observations.extras["log_centre"], observations.family_params["boxcox"]
    ratio = xp.log(observations.response) - centre
    near = xp.abs(power) < 1e-6
    curved = xp.expm1(power * ratio) / xp.where(near, 1.0, power)
    eta = centre + xp.where(near, ratio * (1 + power * ratio / 2), curved)
    return eta, (power - 1) * ratio - centre


def _backward(given: Observations, eta: np.ndarray) -> np.ndarray:
    """z. An η beyond the transform's range gives 0, or for a negative power the ceiling."""
    centre, power = given.extras["log_centre"], given.family_params["boxcox"]
    power = np.where(power == 0, 1e-300, power)
    with np.errstate(all="ignore"):
        z = np.exp(centre + np.log1p(np.maximum(power * (eta - centre), -1)) / power)
    return np.minimum(z, given.extras["ceiling"])


def _quantile(moments: Moments, probability: float, of_eta: np.ndarray) -> np.ndarray:
    """Each draw has a power of its own, so Newton's method corrects the mean power's answer."""
    power = {"boxcox": moments.weights @ moments.observations().family_params["boxcox"][:, 0]}
    z = _backward(moments.observations()._replace(family_params=power), of_eta)
    sds = np.sqrt(np.maximum(moments.variances, 1e-300))
    for _ in range(_NEWTON_STEPS):
        with np.errstate(all="ignore"):
            eta, log_slope = _forward(moments.observations(z), np)
            u = (eta - moments.means) / sds
            density = z * moments.average(np.exp(log_slope - u**2 / 2) / sds) / np.sqrt(2 * np.pi)
            step = np.nan_to_num((probability - moments.average(special.ndtr(u))) / density)
        z = np.minimum(z * np.exp(step.clip(-0.5, 0.5)), moments.observations().extras["ceiling"])
    return z
