"""From the priors that a user asks for and the training rows, to a scaling and a joint prior."""

from typing import Any, NamedTuple

import numpy as np

from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.priors.distributions import Distribution
from covreg_jax.priors.joint import Prior
from covreg_jax.priors.specification import Priors
from covreg_jax.priors.standardisation import Scaling, Standardiser

# Of the automatic priors. Version 1 took ranges from the coordinates' sds, and had no floor.
PRIOR_VERSION = 2
NUGGET_FLOOR = 1e-8  # as a share of σ², under the automatic prior for τ²


class Term(NamedTuple):
    """The columns of one term of a formula. An intercept is no term."""

    columns: tuple[int, ...]
    spatial: bool = False
    shrink: float | None = None


class PriorInputs(NamedTuple):
    """What each part of a model chooses its priors from."""

    priors: Priors
    structure: CovarianceStructure
    sites: Sites  # with standardised covariates
    terms: dict[str, list[Term]]  # by role
    residual: np.ndarray  # of least squares on the mean's formula
    variance: float  # its mean square
    version: int
    response: np.ndarray


def choose_prior(
    priors: Priors,
    structure: CovarianceStructure,
    sites: Sites,
    response: np.ndarray,
    terms: dict[str, list[Term]],
    periods: int = 0,
    version: int = PRIOR_VERSION,
) -> tuple[Scaling, Prior]:
    """The prior is that of the parameters of `scaling.apply(sites)`."""
    scaling = _choose_scaling(priors, structure, sites, terms)
    sites = scaling.apply(sites)
    designs, scales = sites.designs, structure.family.scales(response, sites)
    residual = _residual(designs["mean"], scales.working, terms["mean"])
    # A mean that fits exactly would leave no scale at all.
    least = max(1e-12 * float(np.var(scales.working)), scales.least_variance)
    variance = max(float(np.mean(residual**2)), least) or 1.0
    inputs = PriorInputs(priors, structure, sites, terms, residual, variance, version, response)
    blocks = {name: b for part in structure.parts for name, b in part.prior_blocks(inputs).items()}
    relative = (
        "gamma" in blocks and structure.form.kind == "quadratic" and not priors.stated("gamma")
    )
    beta = _beta_prior(priors.stated("beta"), designs["mean"], scales, terms["mean"], variance)
    floor = 0.0 if version == 1 or priors.stated("tau2") or "tau2" not in blocks else NUGGET_FLOOR
    return scaling, Prior(*beta, blocks, periods, relative, floor)


def _choose_scaling(
    priors: Priors, structure: CovarianceStructure, sites: Sites, terms: dict[str, list[Term]]
) -> Scaling:
    """A prior that the user states is about the columns as given, so those stay as they are."""
    by_role, standardisers = {each.role: each for each in structure.regressions}, {}
    for role, design in sites.designs.items():
        slopes, level = by_role[role].slopes, by_role[role].level or by_role[role].slopes
        columns = [column for term in terms[role] if not term.spatial for column in term.columns]
        standardisers[role] = Standardiser.learn(
            design,
            np.array(columns, int),
            centre=_has_intercept(design, terms[role]) and not priors.stated(level),
            whiten=not priors.stated(slopes),
        )
    return Scaling(standardisers, structure.regressions)


def _has_intercept(design: np.ndarray, terms: list[Term]) -> bool:
    return design.shape[1] > sum(len(term.columns) for term in terms)


def _residual(design: np.ndarray, response: np.ndarray, terms: list[Term]) -> np.ndarray:
    design = np.delete(design, [c for term in terms if term.spatial for c in term.columns], axis=1)
    return response - design @ np.linalg.lstsq(design, response)[0]


def _beta_prior(
    stated: Distribution | None,
    design: np.ndarray,
    scales: Any,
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
    spatial = [column for term in terms if term.spatial for column in term.columns]
    mean[spatial], sd[spatial] = 0.0, np.sqrt(variance)
    return mean, sd
