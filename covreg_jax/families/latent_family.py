"""What the families have in common whose field is integrated out by expectation propagation.

Inference is JAX. What concerns only new observations is NumPy and SciPy, on the host.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtr, ndtri, softmax

from covreg_jax.covariances.component import Axes, Labels, Regression
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.families.family import Conditional, Family, Moments
from covreg_jax.families.gaussian import Gaussian
from covreg_jax.families.links import IDENTITY, Link
from covreg_jax.priors.blocks import Block, Positive
from covreg_jax.priors.defaults import PriorInputs
from covreg_jax.priors.joint import Prior
from covreg_jax.solvers.latent.evidence import evidence
from covreg_jax.solvers.latent.propagation import LatentModel
from covreg_jax.solvers.latent.protocol import JITTER, LatentSystem
from covreg_jax.solvers.latent.quadrature import Observations, Tilted, by_quadrature

POINTS = 1024  # values of η that stand for its mixture at a site
LINK_BETA_SDS = 3.0
_GOLDEN, _STRETCH = (np.sqrt(5) - 1) / 2, 1.5
_DISPERSION_SHARE, _LOG_DISPERSION_SD = 0.25, 1.5


@dataclass(frozen=True)
class LatentFamily(Family):
    """A subclass gives `log_density`, and for new observations `sample` and `cdf`."""

    nugget: bool = False
    boxcox: bool = False
    censored: bool = False

    latent: ClassVar[bool] = True
    link: ClassVar[Link] = IDENTITY
    log_concave: ClassVar[bool] = False  # in η, so that no pseudo-observation is negative
    additive: ClassVar[bool] = False  # whether it is η plus an error, which may be censored

    @property
    def linked(self) -> bool:
        return self.boxcox or self.link.name != "identity"

    @property
    def approximate(self) -> bool:
        """Whether its pseudo-observations only approximate its likelihood."""
        return True

    @property
    def names(self) -> tuple[str, ...]:
        """Of its own parameters."""
        return ()

    def approximations(self, samples_field: bool) -> tuple[str, ...]:
        note = f"The field's covariance has {JITTER:g} of its variance added to the diagonal."
        how = "The field is integrated out by expectation propagation, which cr.Exact checks."
        return (f"{how} {note}" if self.approximate and not samples_field else note,)

    def log_density(self, observations: Observations, eta: jax.Array) -> jax.Array:
        """log p(z | η), less the `constant`."""
        raise NotImplementedError

    def constant(self, observations: Observations) -> Any:
        """The part of the log density that does not depend on η, and is computed only once."""
        return 0.0

    def sample(self, given: Observations, eta: np.ndarray, random: np.random.Generator) -> Any:
        raise NotImplementedError

    def cdf(self, observations: Observations, eta: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def own_blocks(self, inputs: PriorInputs) -> dict[str, Block]:
        return {}

    def tilted(self, observations: Observations, mean: Any, variance: Any, start: Any) -> Tilted:
        """The likelihood, less the `constant`, times a normal. Its mode is near `start`."""
        return by_quadrature(lambda eta: self.log_density(observations, eta), mean, variance, start)

    def noise(self, params: Params, sites: Sites) -> jax.Array:
        if self.nugget:
            return Gaussian().noise(params, sites)
        return jnp.zeros(jnp.shape(sites.mask)) + sites.error_variance

    def own(self, params: Params) -> dict[str, Any]:
        return {name: params.as_dict()[name] for name in self.names}

    def log_likelihood(self, system: LatentSystem, params: Params, used: Any = True) -> jax.Array:
        model = LatentModel.of(system, params)
        return self._evidence(system, model._replace(used=model.used & used))[0]

    def log_marginal(
        self, system: LatentSystem, params: Params, prior: Prior
    ) -> tuple[jax.Array, Conditional]:
        return self._evidence(system, LatentModel.of(system, params, prior))

    def log_predictive(self, observations: Observations, mean: Any, variance: Any) -> jax.Array:
        tilted = self.tilted(observations, mean, jnp.maximum(variance, 1e-12), mean)
        return tilted.log_total + self.constant(observations)

    def expected(self, moments: Moments) -> np.ndarray:
        """The expected response, by draw and site. For the binomial, that of one trial."""
        with np.errstate(over="ignore"):
            return self.link.expectation(moments.means, moments.variances)

    def response_quantiles(
        self, moments: Moments, probabilities: np.ndarray, of_eta: np.ndarray
    ) -> np.ndarray:
        """Those of the expected response, by probability and site."""
        with np.errstate(over="ignore"):
            return self.link.inverse(of_eta)

    def exceedance(self, moments: Moments, threshold: float, *, observation: bool) -> np.ndarray:
        """The chance that a new observation is above the threshold, or else the expected one."""
        if observation:
            return 1 - self.mixture_cdf(moments, np.full(moments.means.shape[1], threshold))
        return moments.average(above(moments, self.link.threshold(threshold)))

    def mixture_cdf(self, moments: Moments, values: np.ndarray) -> np.ndarray:
        """P(z ≤ value) at each site, from a lattice that is stretched to reach into the tails."""
        found, normal = np.empty(len(values)), _STRETCH * lattice(POINTS)
        weights = softmax(-(normal**2) * (1 - _STRETCH**-2) / 2)
        for sites in slices(len(values)):
            draws, eta = points(part := moments.at(sites), normal)
            with np.errstate(all="ignore"):
                found[sites] = weights @ self.cdf(part.observations(values[sites], draws), eta)
        return found

    def regressions(self, structure: Any) -> tuple[Regression, ...]:
        return Gaussian().regressions(structure)

    def parameters(self, structure: Any, labels: Labels) -> dict[str, Axes]:
        of_nugget = Gaussian().parameters(structure, labels) if self.nugget else {}
        return of_nugget | {name: {} for name in self.names}

    def prior_blocks(self, inputs: PriorInputs) -> dict[str, Block]:
        return (Gaussian().prior_blocks(inputs) if self.nugget else {}) | self.own_blocks(inputs)

    def _evidence(self, system: LatentSystem, model: LatentModel) -> tuple[jax.Array, Conditional]:
        value, *conditional = evidence(system, model)
        constant = jnp.where(model.used, self.constant(model.observations), 0.0).sum()
        return value + constant, Conditional(*conditional)


def dispersion_block(inputs: PriorInputs, factor: float = 1.0) -> dict[str, Block]:
    """A dispersion of φ adds about φ/factor to the variance on the link's scale."""
    typical = np.float64(_DISPERSION_SHARE * factor * inputs.variance)
    return {"dispersion": Positive(typical, _LOG_DISPERSION_SD, inputs.priors.stated("dispersion"))}


def above(moments: Moments, limit: Any) -> np.ndarray:
    """P(η > limit), by draw and site."""
    return ndtr((moments.means - limit) / np.sqrt(np.maximum(moments.variances, 1e-300)))


def lattice(count: int) -> np.ndarray:
    """Evenly spaced normal quantiles, in an order in which any stretch of them is even too."""
    return ndtri((np.argsort(np.argsort((np.arange(count) + 0.5) * _GOLDEN % 1)) + 0.5) / count)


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
