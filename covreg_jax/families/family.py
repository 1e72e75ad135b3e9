"""What a response family offers to inference, prediction and scoring."""

from typing import Any, NamedTuple, Protocol

import jax
from jaxtyping import Array, Float

from covreg_jax.covariances.component import Part
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.priors.joint import Prior
from covreg_jax.solvers.protocol import System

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


class Family(Part):
    """The distribution of a response z given its linear predictor η = m'β + Y."""

    def noise(self, params: Params, sites: Sites) -> BySite:
        """The independent variance that it adds to the diagonal of K."""
        raise NotImplementedError

    def log_likelihood(self, system: System, params: Params) -> Float[Array, ""]:
        """log p(z | params), with Y integrated out."""
        raise NotImplementedError

    def log_marginal(
        self, system: System, params: Params, prior: Prior
    ) -> tuple[jax.Array, Conditional]:
        """The same with β integrated out too, and β's conditional distribution."""
        raise NotImplementedError

    def predictive(self, weights: Any, means: Any, variances: Any) -> PredictiveDistribution:
        """Through the link, from the normal distribution of η and its noise under each draw."""
        raise NotImplementedError
