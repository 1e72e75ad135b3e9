"""From the priors that a user asks for and the training rows, to a scaling and a joint prior."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.priors.blocks import Shrinking
from covreg_jax.priors.joint import Prior, Ties
from covreg_jax.priors.penalties import Learned, smoothing
from covreg_jax.priors.specification import Distribution, Priors
from covreg_jax.priors.standardisation import Scaling, Standardiser
from covreg_jax.runtime.jobs import taken

# Of the automatic priors. Version 1 took ranges from the coordinates' sds, and had no floor.
# Up to version 2 an open smoothness was ½, and Student's t took its scales from least squares.
PRIOR_VERSION = 3
_HUBER_ROUNDS, _OUTLYING_MADS = 10, 6.0  # which is four sds of a normal
NUGGET_FLOOR = 1e-8  # as a share of σ², under the automatic prior for τ²


class Term(NamedTuple):
    """The columns of one term of a formula. An intercept is no term."""

    columns: tuple[int, ...]
    penalised: bool = False  # so that it is neither standardised nor part of least squares
    shrink: float | None = None
    learned: bool = False  # whether the data choose that penalty


class Scales(NamedTuple):
    """What the automatic priors take from a response, on the scale of its link."""

    working: np.ndarray  # a stand-in for η less the offset
    least_variance: float  # for responses, such as zeros, that only bound η
    beta_sds: float
    robust: bool = False  # whether outliers are expected, and must not set a scale
    informative: Any = slice(None)  # the rows that say something of η


class PriorInputs(NamedTuple):
    """What each part of a model chooses its priors from."""

    priors: Priors
    structure: CovarianceStructure
    sites: Sites  # with standardised covariates
    terms: dict[str, list[Term]]  # by role
    residual: np.ndarray  # of least squares on the mean's formula, in the first response's units
    variances: np.ndarray  # its mean square, for each response
    version: int
    response: np.ndarray
    spans: dict[str, list[slice]]  # each response's columns, in the designs that are side by side

    @property
    def variance(self) -> float:
        return float(self.variances[0])

    def of_response(self, number: int) -> "PriorInputs":
        """With the values and the variance of one of several responses."""
        values = self.response[self.sites.label("response") == number]
        return self._replace(response=values, variances=self.variances[[number]])

    def by_response(self, role: str) -> Iterator[tuple[slice, Any, float]]:
        """Each response's columns of that design, its rows, and its variance."""
        rows = _rows_by_response(self.sites, len(self.variances))
        return zip(self.spans[role], rows, self.variances, strict=True)


class _Mean(NamedTuple):
    """What one response's mean gives."""

    standardiser: Standardiser
    residual: np.ndarray
    variance: float
    beta_mean: np.ndarray
    beta_sd: np.ndarray


def choose_prior(
    priors: Priors,
    structure: CovarianceStructure,
    sites: Sites,
    response: np.ndarray,
    terms: dict[str, list[Term]],
    mean_terms: list[list[Term]],
    spans: dict[str, list[slice]],
    periods: int = 0,
    version: int = PRIOR_VERSION,
    learned: Sequence[Learned] = (),
) -> tuple[Scaling, Prior]:
    """The prior is that of the parameters of `scaling.apply(sites)`."""
    means = []
    for k, rows in enumerate(_rows_by_response(sites, len(mean_terms))):
        scales = structure.family.member(k).scales(response[rows], own := taken(sites, rows))
        scales = scales._replace(robust=scales.robust and version > 2)
        design = own.designs["mean"][:, spans["mean"][k]]
        means.append(_mean(priors, design, scales, mean_terms[k]))
    standardisers = {"mean": Standardiser.side_by_side([each.standardiser for each in means])}
    for part in structure.parts:
        for role, slopes, level, _ in part.regressions(structure):
            if role in sites.designs:
                stated = (part.stated(priors, level or slopes), part.stated(priors, slopes))
                standardisers[role] = _standardiser(sites.designs[role], terms[role], *stated)
    scaling = Scaling(standardisers, structure.regressions)
    variances = np.array([each.variance for each in means])
    residual = np.concatenate([m.residual * np.sqrt(variances[0] / m.variance) for m in means])
    sites = scaling.apply(sites)
    inputs = PriorInputs(
        priors, structure, sites, terms, residual, variances, version, response, spans
    )
    by_part = [(part, part.prior_blocks(inputs)) for part in structure.parts]
    blocks = {name: block for _, own in by_part for name, block in own.items()}
    of_effects = tuple(name for part, own in by_part if part in structure.low_rank for name in own)
    ties = [part.ties(inputs, blocks) or Ties() for part in structure.parts]
    relative, ratios, orders = (sum(each, ()) for each in zip(*ties, strict=True))
    beta = np.hstack([(each.beta_mean, each.beta_sd) for each in means])
    # The floor is a share of the first response's variance, so it suits only that one's nugget.
    floored = version > 1 and structure.family.member(0).nugget and "sigma2" in blocks
    floor = NUGGET_FLOOR if floored and not priors.stated("tau2") else 0.0
    penalised = [each for each in learned if each.labels]
    blocks |= {each.name: each.block for each in learned if each.block}
    blocks |= {smoothing(each.name): Shrinking(np.ones(len(each.labels))) for each in penalised}
    rest = (relative, floor, ratios, orders, {each.name: each.which for each in penalised})
    return scaling, Prior(beta[0], beta[1], blocks, periods, *rest, of_effects=of_effects)


def _rows_by_response(sites: Sites, count: int) -> list[Any]:
    return [slice(None)] if count == 1 else [sites.label("response") == k for k in range(count)]


def _mean(priors: Priors, design: np.ndarray, scales: Scales, terms: list[Term]) -> _Mean:
    stated = priors.stated("beta")
    standardiser = _standardiser(design, terms, stated, stated)
    every, design = np.zeros(len(design)), standardiser.apply(design)[scales.informative]
    scales = scales._replace(working=scales.working[scales.informative])
    if scales.robust:
        scales = scales._replace(working=_winsorised(design, scales.working, terms))
    residual = _residual(design, scales.working, terms)
    # A mean that fits exactly would leave no scale at all.
    least = max(1e-12 * float(np.var(scales.working)), scales.least_variance)
    variance = max(float(np.mean(residual**2)), least) or 1.0
    beta = _beta_prior(stated, design, scales, terms, variance)
    every[scales.informative] = residual
    return _Mean(standardiser, every, variance, *beta)


def _standardiser(
    design: np.ndarray, terms: list[Term], level: Distribution | None, slopes: Distribution | None
) -> Standardiser:
    """A prior that the user states for either is about the columns as given, which then stay."""
    columns = [column for term in terms if not term.penalised for column in term.columns]
    centre = _has_intercept(design, terms) and not level
    return Standardiser.learn(design, np.array(columns, int), centre=centre, whiten=not slopes)


def _has_intercept(design: np.ndarray, terms: list[Term]) -> bool:
    return design.shape[1] > sum(len(term.columns) for term in terms)


def _residual(design: np.ndarray, response: np.ndarray, terms: list[Term]) -> np.ndarray:
    design = np.delete(
        design, [c for term in terms if term.penalised for c in term.columns], axis=1
    )
    return response - design @ np.linalg.lstsq(design, response)[0]


def _winsorised(design: np.ndarray, response: np.ndarray, terms: list[Term]) -> np.ndarray:
    """Huber's regression: rows are moved to within a few robust sds of the fitted mean."""
    fitted = np.full(len(response), np.median(response))
    for _ in range(_HUBER_ROUNDS):
        residual = response - fitted
        sizes = np.abs(residual - np.median(residual))
        # Where most values tie, the median deviation is that of the others.
        limit = _OUTLYING_MADS * (
            np.median(sizes) or np.median(sizes[sizes > 0] if sizes.any() else 0)
        )
        moved = fitted + np.median(residual) + (residual - np.median(residual)).clip(-limit, limit)
        fitted = moved - _residual(design, moved, terms)
    return moved


def _beta_prior(
    stated: Distribution | None,
    design: np.ndarray,
    scales: Scales,
    terms: list[Term],
    variance: float,
) -> tuple[np.ndarray, np.ndarray]:
    mean, sd = np.zeros(design.shape[1]), np.ones(design.shape[1])
    if stated is not None:
        mean[:], sd[:] = stated.arguments
    else:
        level = scales.working.mean() if _has_intercept(design, terms) else 0.0
        square = max(np.mean((scales.working - level) ** 2), scales.least_variance)
        mean[:1], sd[:] = level, scales.beta_sds * (np.sqrt(square) or 1.0)
    penalised = [column for term in terms if term.penalised for column in term.columns]
    mean[penalised], sd[penalised] = 0.0, np.sqrt(variance)
    return mean, sd
