"""Responses that are η plus an error, which may be censored or have a Box-Cox transform."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from covreg_jax.covariances.sites import Sites
from covreg_jax.families import boxcox
from covreg_jax.families.family import Moments
from covreg_jax.families.latent_family import LatentFamily
from covreg_jax.families.links import expected_by_quadrature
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
_SCALE_SHARE, _LOG_SCALE_SD = 0.1, 1.0


class LatentGaussian(LatentFamily):
    """The normal response, whose error is the nugget."""

    additive = log_concave = True

    @property
    def approximate(self) -> bool:
        return self.censored

    def tilted(self, observations: Observations, mean: Any, variance: Any, start: Any) -> Tilted:
        censoring = observations.extras["censoring"] if self.censored else None
        return observed_exactly(self._on_eta(observations, jnp), censoring, mean, variance)

    def constant(self, observations: Observations) -> Any:
        """The transform's Jacobian, which a censored row's probability does not have."""
        if not self.boxcox:
            return 0.0
        exact = observations.extras.get("censoring", 0) == 0
        return jnp.where(exact, boxcox.forward(observations, jnp)[1], 0.0)

    def sample(self, given: Observations, eta: np.ndarray, random: np.random.Generator) -> Any:
        return boxcox.backward(given, eta) if self.boxcox else eta

    def mixture_cdf(self, moments: Moments, values: np.ndarray) -> np.ndarray:
        return 1 - self._above(self.with_errors(moments), values)

    def exceedance(self, moments: Moments, threshold: float, *, observation: bool) -> np.ndarray:
        return self._above(self.with_errors(moments) if observation else moments, threshold)

    def expected(self, moments: Moments) -> np.ndarray:
        if not self.boxcox:
            return moments.means
        given = moments.observations()
        return expected_by_quadrature(lambda eta: boxcox.backward(given, eta), *moments[1:3])

    def response_quantiles(
        self, moments: Moments, probabilities: np.ndarray, of_eta: np.ndarray
    ) -> np.ndarray:
        pairs = zip(probabilities, of_eta, strict=True)
        return np.stack([boxcox.quantile(moments, *pair) for pair in pairs])

    def scales(self, response: np.ndarray, sites: Sites) -> Scales:
        return super().scales(np.log(response) if self.boxcox else response, sites)

    def constants(self, response: np.ndarray) -> dict[str, float]:
        return boxcox.constants(response) if self.boxcox else {}

    def own_blocks(self, inputs: PriorInputs) -> dict[str, Block]:
        return {"boxcox": Bounded(-2.0, 3.0, 0.5, 0.6)} if self.boxcox else {}

    def _on_eta(self, observations: Observations, xp: Any) -> Any:
        return boxcox.forward(observations, xp)[0] if self.boxcox else observations.response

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

    @property
    def approximate(self) -> bool:
        return True

    def tilted(self, observations: Observations, mean: Any, variance: Any, start: Any) -> Tilted:
        scale, k = observations.own["scale"], observations.own["df"] / 2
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
        errors = given.own["scale"] * random.standard_t(given.own["df"], eta.shape)
        return super().sample(given, eta + errors, random)

    def inverse_information(self, given: Observations, eta: np.ndarray) -> Any:
        return given.own["scale"] ** 2 * (given.own["df"] + 3) / (given.own["df"] + 1)

    def with_errors(self, moments: Moments) -> Moments:
        """Each draw is repeated with strata of λ, and has the mean of 1/λ within each."""
        count = len(moments.means)
        repeats = max(-(-_STRATA // count), 4)
        draws = np.repeat(np.arange(count), repeats)
        strata = np.tile(np.arange(repeats), count) * count + draws
        own = moments.observations(draws=draws).own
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
