"""What a response family offers to inference, prediction and scoring."""

from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, Float

from covreg_jax.covariances.component import Part
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.families.normal_mixture import Mixture
from covreg_jax.priors.joint import Prior
from covreg_jax.solvers.latent.quadrature import Observations

BySite = Float[Array, " sites"]
ByDraw = Float[Array, "draws sites"]


class Conditional(NamedTuple):
    """β given θ, in a form that costs nothing beyond the likelihood.

    With b = (β − prior mean)/prior sd, the precision of b is LL' and its mean is L'⁻¹ shift.
    """

    chol: Any
    shift: Any


class PredictiveDistribution(Protocol):
    """Of the response at each site, as a mixture over posterior draws: a pytree."""

    @property
    def weights(self) -> Any: ...

    def mean(self) -> BySite: ...

    def sd(self) -> BySite: ...

    def cdf(self, values: Any) -> BySite: ...

    def exceedance(self, values: Any) -> BySite: ...

    def quantile(self, probability: Any) -> BySite: ...

    def log_density(self, values: Any) -> BySite: ...

    def mean_by_draw(self) -> ByDraw: ...

    def crps_by_draw(self, values: Any) -> ByDraw: ...

    def distances(self, values: Any) -> tuple[ByDraw, ByDraw]:
        """For each draw's X_k: E|X_k − y|, and E|X_k − X'| for X' from the mixture."""


class Moments(NamedTuple):
    """The normal distribution of η that kriging gives, by draw and site."""

    weights: Any  # of the draws, which may differ by site
    means: np.ndarray
    variances: np.ndarray
    own: dict[str, np.ndarray] | None = None  # the family's parameters, by draw
    extras: dict[str, np.ndarray] | None = None  # by site

    def average(self, values: np.ndarray) -> np.ndarray:
        """Over the draws."""
        return (self.weights.reshape(len(values), -1) * values).sum(axis=0)

    def observations(self, response: Any = None, draws: Any = np.s_[:, None]) -> Observations:
        own = {name: values[draws] for name, values in (self.own or {}).items()}
        return Observations(response, self.extras or {}, own)

    def at(self, sites: Any) -> "Moments":
        weights = self.weights if self.weights.ndim == 1 else self.weights[:, sites]
        extras = {name: values[sites] for name, values in (self.extras or {}).items()}
        return Moments(weights, self.means[:, sites], self.variances[:, sites], self.own, extras)


class Scales(NamedTuple):
    """What the automatic priors take from the response."""

    working: np.ndarray  # a stand-in for η less the offset
    least_variance: float = 0.0  # for responses, such as zeros, that only bound η
    beta_sds: float = 10.0
    robust: bool = False  # whether outliers are expected, and must not set a scale


class Family(Part):
    """The distribution of a response z given its linear predictor η = m'β + Y."""

    latent: ClassVar[bool] = False  # whether the field is integrated out approximately
    support: ClassVar[str] = "real"  # which `design.checks.support` holds the responses to

    @property
    def linked(self) -> bool:
        """Whether η is on another scale than the formula's left side."""
        return False

    @property
    def cost(self) -> int:
        """Of a likelihood, in normal ones: expectation propagation factors many times."""
        return 20 if self.latent else 1

    def noise(self, params: Params, sites: Sites) -> BySite:
        """The variance of the independent normal part of η: the nugget."""
        raise NotImplementedError

    def own(self, params: Params) -> dict[str, Any]:
        """Its parameters, apart from the nugget's."""
        return {}

    def scales(self, response: np.ndarray, sites: Sites) -> Scales:
        return Scales(response - sites.offset)

    def constants(self, response: np.ndarray) -> dict[str, float]:
        """What it learns from the fitted responses. Every site has these among its extras."""
        return {}

    def log_likelihood(self, system: Any, params: Params) -> Float[Array, ""]:
        """log p(z | params), with Y integrated out."""
        raise NotImplementedError

    def log_marginal(
        self, system: Any, params: Params, prior: Prior
    ) -> tuple[jax.Array, Conditional]:
        """The same with β integrated out too, and β's conditional distribution."""
        raise NotImplementedError

    def log_predictive(self, observations: Observations, mean: Any, variance: Any) -> jax.Array:
        """log p(z), for a normal η that includes the nugget."""
        raise NotImplementedError

    def with_errors(self, moments: Moments) -> Moments:
        """With any errors on η's own scale that are not normal, as a mixture of normals."""
        return moments

    def predictive(self, weights: Any, means: Any, variances: Any) -> PredictiveDistribution:
        """Of η, from its normal distribution under each draw."""
        return Mixture(weights, means, variances)
