"""What a response's family offers to inference, prediction and scoring."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.special import expit, logit, logsumexp, ndtr

from covreg_jax.covariances import site_terms
from covreg_jax.covariances.component import Axes, Labels, Part, Regression
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.families.normal_mixture import Mixture, Scores, by_sites
from covreg_jax.priors.blocks import Block, Correlations, Positive
from covreg_jax.priors.defaults import PriorInputs, Scales
from covreg_jax.priors.joint import BetaPrior
from covreg_jax.priors.kernel import LOG_SLOPE_SD, coefficient_prior
from covreg_jax.runtime.jobs import Job, taken
from covreg_jax.solvers.latent.quadrature import Observations, Tilted
from covreg_jax.util.part_names import NUGGET, loading
from covreg_jax.util.registry import Registry

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)

_NUGGET_SHARE, _LOG_NUGGET_SD = 0.1, 2.0


class Link(NamedTuple):
    name: str
    forward: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]
    expectation: Callable[[np.ndarray, np.ndarray], np.ndarray]  # of `inverse`, for a normal η
    low: float = -np.inf  # of the expected response
    high: float = np.inf
    first_variance: float = np.inf  # the most that β adds to the cavities of the first sweep

    @property
    def beta_sds(self) -> float:
        """β's prior sd, in sds of the working response. A wide one is absurd through a link."""
        return 10.0 if self.name == "identity" else 3.0

    def threshold(self, response: float) -> float:
        """η at this expected response, and ±inf where every one is above it, or none."""
        with np.errstate(divide="ignore"):
            return float(self.forward(np.clip(response, self.low, self.high)))


def expected_by_quadrature(
    function: Callable[[np.ndarray], np.ndarray], mean: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    sd, weights = np.sqrt(variance), _WEIGHTS / _WEIGHTS.sum()
    return np.asarray(
        sum(w * function(mean + x * sd) for x, w in zip(_NODES, weights, strict=True))
    )


IDENTITY = Link("identity", np.positive, np.positive, lambda mean, _: mean)
LOG = Link("log", np.log, np.exp, lambda mean, variance: np.exp(mean + variance / 2), 0.0)
LOGIT = Link("logit", logit, expit, lambda *eta: expected_by_quadrature(expit, *eta), 0, 1, 1.0)
LINKS = Registry("link", {link.name: link for link in (IDENTITY, LOG, LOGIT)})


class Conditional(NamedTuple):
    """β given θ, in a form that costs nothing beyond the likelihood.

    With b = (β − prior mean)/prior sd, the precision of b is LL' and its mean is L'⁻¹ shift. That
    sd is without any λ of a learned term.
    """

    chol: Any
    shift: Any


class Presence(NamedTuple):
    """A delta model's logit of presence is N(intercept + slope · η, sd²), by draw and site."""

    intercept: np.ndarray
    slope: np.ndarray
    sd: np.ndarray


class Moments(NamedTuple):
    """The normal distribution of η that kriging gives, by draw and site."""

    weights: Any  # of the draws, which may differ by site
    means: np.ndarray
    variances: np.ndarray
    family_params: dict[str, np.ndarray] | None = None  # the family's parameters, by draw
    extras: dict[str, np.ndarray] | None = None  # by site
    presence: Presence | None = None

    def paired(self, correlations: Any = 0.0) -> "Moments":
        """Where the second half of the sites are the presences of the first, with those as such."""
        half = self.means.shape[1] // 2
        own, logit = self.at(np.s_[:half]), self.means[:, half:]
        sds = np.sqrt(self.variances[:, half:])
        slope = correlations * sds / np.sqrt(own.variances.clip(1e-300))
        found = (logit - slope * own.means, slope, sds * np.sqrt(1 - correlations**2))
        return own._replace(presence=Presence(*found))

    def folded(self, hurdles: Sequence[bool]) -> "Moments":
        """The same for joint draws of responses in turn, followed by the presences of some."""
        if not any(hurdles):
            return self
        size = self.means.shape[1] // (len(hurdles) + sum(hurdles))
        rows = np.repeat(hurdles, size)
        own = self.at(np.s_[: len(rows)])
        logit, none = np.full(own.means.shape, np.inf), np.zeros((1, len(rows)))
        logit[:, rows] = self.means[:, len(rows) :]
        means = np.where(np.isnan(logit), np.nan, own.means)
        return own._replace(means=means, presence=Presence(logit, none, none))

    def average(self, values: np.ndarray) -> np.ndarray:
        """Over the draws."""
        return (self.weights.reshape(len(values), -1) * values).sum(axis=0)

    def above(self, limit: Any) -> np.ndarray:
        """P(η > limit) at each site."""
        return self.average(ndtr((self.means - limit) / np.sqrt(self.variances.clip(1e-300))))

    def observations(self, response: Any = None, draws: Any = np.s_[:, None]) -> Observations:
        """`draws` may name the draw of each point at each site."""
        extras: dict[str, Any] = dict(self.extras or {})
        if self.presence is not None:
            extras["presence"] = self.presence
            if isinstance(draws, np.ndarray):
                extras["presence"] = taken(self.presence, (draws, np.arange(draws.shape[1])))
        return Observations(response, extras, taken(self.family_params or {}, draws))

    def at(self, sites: Any) -> "Moments":
        weights = self.weights if np.ndim(self.weights) < 2 else self.weights[:, sites]
        extras = taken(self.extras or {}, sites)
        means, variances, presence = taken((*self[1:3], self.presence), np.s_[:, sites])
        return Moments(weights, means, variances, self.family_params, extras, presence)


@dataclass(frozen=True)
class Family(Part):
    """The distribution of a response z given its linear predictor η = m'β + Y + any nugget.

    Inference is JAX. What concerns only new observations is mostly NumPy, on the host.
    """

    nugget: bool = False
    boxcox: bool = False
    censored: bool = False
    suffix: str = ""  # of its parameters' names, where it is one of a `Stacked`

    link = IDENTITY
    latent = False  # whether the field is integrated out by expectation propagation
    cost = 1  # of a likelihood, in normal ones
    support = "real"  # which `design.checks.support` holds the responses to
    log_concave = False  # in η, so that no site precision is negative
    additive = False  # whether it is η plus an error, which may be censored
    hurdle = False  # whether its zeros have a linear predictor of their own, the presence
    pointwise = False  # whether validation reports each row's log density
    if_overdispersed = ""  # the remedy, where the mean fixes the variance
    shape_names: ClassVar[tuple[str, ...]] = ()
    failure: ClassVar[tuple[str, str]]  # why a draw may have no likelihood, and the remedy

    @property
    def linked(self) -> bool:
        """Whether η is on another scale than the formula's left side."""
        return self.boxcox or self.link.name != "identity"

    @property
    def names(self) -> tuple[str, ...]:
        """Of its parameters, apart from the nugget's."""
        return (*self.shape_names, "boxcox") if self.boxcox else self.shape_names

    @property
    def approximate(self) -> bool:
        """Whether its likelihood is not a normal curve in η."""
        return self.censored or not (self.additive and self.log_concave)

    def member(self, response: int) -> "Family":
        """The family of one of the model's responses."""
        return self

    def as_latent(self) -> "Family":
        """The same distribution, with its field integrated out by expectation propagation."""
        return self

    def approximations(self, samples_field: bool) -> tuple[str, ...]:
        """What a fit approximates for this family's sake."""
        return ()

    # Parameters and priors

    def family_params(self, params: Params) -> dict[str, Any]:
        """The values of its `names`."""
        return {name: params.as_dict()[name + self.suffix] for name in self.names}

    def regressions(self, structure: CovarianceStructure) -> tuple[Regression, ...]:
        return (Regression("nugget", "zeta", "tau2"),)

    def parameters(self, structure: CovarianceStructure, labels: Labels) -> dict[str, Axes]:
        found: dict[str, Axes] = {"tau2": {}} if self.nugget else {}
        if slopes := labels.columns["nugget"][1:]:
            found["zeta"] = {"nugget_term": slopes}
        return found | {name: {} for name in self.names}

    def prior_blocks(self, inputs: PriorInputs) -> dict[str, Block]:
        """τ² is the nugget of the first response that has one."""
        blocks, stated = self.own_blocks(inputs), inputs.priors.stated
        if noisy := [v for k, v in enumerate(inputs.variances) if self.member(k).nugget]:
            blocks["tau2"] = Positive(_NUGGET_SHARE * noisy[0], _LOG_NUGGET_SD, stated("tau2"))
        if inputs.terms["nugget"]:
            blocks["zeta"] = coefficient_prior(inputs, "nugget", stated("zeta"), LOG_SLOPE_SD)
        return blocks

    def own_blocks(self, inputs: PriorInputs) -> dict[str, Block]:
        return {}

    def scales(self, response: np.ndarray, sites: Sites) -> Scales:
        return Scales(self.link.forward(response) - sites.offset, 0.0, self.link.beta_sds)

    def on_link_scale(self, response: np.ndarray, sites: Sites) -> np.ndarray:
        """Every row's response, less its offset, for a look at the data."""
        return self.scales(response, sites).working

    def constants(self, response: np.ndarray) -> dict[str, float]:
        """What it learns from the fitted responses. Every site has these among its extras."""
        return {}

    def blank_extras(self, response: int) -> dict[str, float]:
        """The extras of a row of this response, where its table and `constants` give none."""
        return {"censoring": 0.0} if self.censored else {}

    # The likelihood

    def noise(self, params: Params, sites: Sites) -> Float[Array, " n"]:
        """The variance of the independent normal part of η.

        That is τ² exp(ζ'g(s)), times its response's ratio, less what a `SharedNugget` holds, plus
        any known error variance.
        """
        if not self.nugget:
            return jnp.zeros(jnp.shape(sites.mask)) + sites.error_variance
        nugget = site_terms.nugget(params, sites)
        if (shared := sites.designs.get(loading(NUGGET))) is not None:
            ratios = jnp.hstack([1.0, params.as_dict().get("nugget_ratio", jnp.zeros(0)), 0.0])
            nugget *= ratios[sites.label("nugget_place")]
            share = self.unshared(params)
            nugget *= 1 - shared[..., 0] * (1 if share is None else 1 - share)
        return nugget + sites.error_variance

    def unshared(self, params: Params) -> Array | None:
        """The share λ of correlated nuggets that is taken as independent: R = (R − λI) + λI.

        Under expectation propagation a normal row needs some, or its site precision is infinite.
        1/tr R⁻¹ is smooth in R and below its least eigenvalue, so the split is exact.
        """
        values = params.as_dict()
        if "nugget_ratio" not in values or not (self.latent or self.suffix):
            return None
        factor = Correlations(len(values["nugget_ratio"]) + 1).factor(values["nugget_correlation"])
        return 1 / jnp.sum(jnp.linalg.inv(factor) ** 2)

    def log_likelihood(self, system: Any, params: Params) -> Float[Array, ""]:
        """log p(z | params), with Y integrated out, for the kind of system that it needs."""
        raise NotImplementedError

    def log_marginal(
        self, system: Any, params: Params, prior: BetaPrior
    ) -> tuple[Array, Conditional]:
        """The same with β integrated out too, and β's conditional distribution."""
        raise NotImplementedError

    def tilted(self, observations: Observations, mean: Any, variance: Any, start: Any) -> Tilted:
        """The likelihood, less the `constant`, times a normal. Its mode is near `start`."""
        raise NotImplementedError

    def constant(self, observations: Observations) -> Any:
        """The part of the log density that does not depend on η, and is computed only once."""
        return 0.0

    # New observations. Each η and `Moments` includes the nugget.

    def sample(self, given: Observations, eta: np.ndarray, random: np.random.Generator) -> Any:
        """An observation for each η."""
        raise NotImplementedError

    def predictor(self, given: Observations, eta: np.ndarray) -> np.ndarray:
        """What results call the linear predictor: with a hurdle, the log expected response."""
        return eta

    def drawn(
        self,
        given: Observations,
        eta: np.ndarray,
        random: np.random.Generator,
        *,
        observation: bool = True,
    ) -> np.ndarray:
        """The same where η may be missing. Without `observation`, only errors on η's own scale."""
        if self.linked and not observation:
            return self.predictor(given, eta)
        with np.errstate(over="ignore"):
            return np.where(np.isnan(eta), np.nan, self.sample(given, np.nan_to_num(eta), random))

    def expected(self, moments: Moments) -> np.ndarray:
        """The expected response, by draw and site. For the binomial, that of one trial."""
        with np.errstate(over="ignore"):
            return self.link.expectation(moments.means, moments.variances)

    def exceedance(self, moments: Moments, threshold: float, *, observation: bool) -> np.ndarray:
        """The chance that a new observation is above the threshold, or else the expected one."""
        return moments.above(self.link.threshold(threshold))

    def with_errors(self, moments: Moments) -> Moments:
        """With any errors on η's own scale that are not normal, as a mixture of normals."""
        return moments

    def log_densities(self, moments: Moments, values: np.ndarray) -> Job[np.ndarray]:
        """At each site: the log density or mass of its value, or of lying beyond that limit."""
        given = moments._replace(presence=None).observations(values)
        found = yield from by_sites(_Products(self), moments, given[:2], given.family_params)
        with np.errstate(all="ignore"):
            by_draw = self.log_totals(moments, values, found)
            return logsumexp(by_draw, axis=0, b=moments.weights.reshape(len(by_draw), -1))

    def log_totals(self, moments: Moments, values: np.ndarray, found: Tilted) -> np.ndarray:
        """The same by draw, from the product of η's normal and its likelihood."""
        return found.log_total

    def scores(self, moments: Moments, values: np.ndarray) -> Job[tuple[Scores, Scores]]:
        """Scores by site, and each draw's influence on them: the derivative in its weight."""
        raise NotImplementedError

    def residuals(self, moments: Moments, values: np.ndarray) -> dict[str, np.ndarray]:
        """Each value's `pit`, which is uniform if the model holds, and any `residual` from it."""
        raise NotImplementedError

    def inverse_information(self, given: Observations, eta: np.ndarray) -> Any:
        """1/I(η), for the Fisher information of one observation that is not censored."""
        return 0.0

    def working_variance(self, moments: Moments) -> np.ndarray:
        """By site, the variance w of a normal observation of η that tells as much as a new one.

        Both leave the same mean posterior variance: 1/(1/v + 1/w) = E 1/(1/v + I(η)), for η's
        variance v. The plain 1/E I(η) would overrate a count wherever it may be huge.
        """
        mean = moments.average(moments.means)
        v = moments.average(moments.variances + (moments.means - mean) ** 2).clip(1e-300)
        given = moments.observations()
        given = given._replace(family_params=jax.tree.map(moments.average, given.family_params))

        def left_and_gained(eta: np.ndarray) -> np.ndarray:
            w = self.inverse_information(given, eta)
            return np.stack([1 / (1 + v / w), 1 / (w + v)])

        with np.errstate(divide="ignore", over="ignore"):
            return np.divide(*expected_by_quadrature(left_and_gained, mean, v))


@dataclass(frozen=True)
class _Products:
    family: Family

    def __call__(self, mixture: Mixture, by_site: tuple, own: dict) -> Tilted:
        given = Observations(by_site[0], by_site[1], own)
        variances = jnp.maximum(mixture.variances, 1e-12 if self.family.latent else 0.0)
        tilted = self.family.tilted(given, mixture.means, variances, mixture.means)
        return tilted._replace(log_total=tilted.log_total + self.family.constant(given))
