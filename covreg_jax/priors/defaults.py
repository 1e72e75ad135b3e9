"""From the priors that a user asks for and the training rows, to a scaling and a joint prior."""

from typing import NamedTuple

import numpy as np

from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.priors import blocks as prior_blocks
from covreg_jax.priors import scales
from covreg_jax.priors.axis_units import typical_shape
from covreg_jax.priors.blocks import Block, Coefficients, Positive
from covreg_jax.priors.distributions import Distribution
from covreg_jax.priors.joint import Prior
from covreg_jax.priors.specification import Priors
from covreg_jax.priors.standardisation import Scaling, Standardiser

# Of the automatic priors. Version 1 took ranges from the coordinates' sds, and had no floor.
PRIOR_VERSION = 2
NUGGET_FLOOR = 1e-8  # as a share of σ², under the automatic prior for τ²
_NUGGET_SHARE = 0.1
_BETA_SDS = 10.0
_SLOPE_SD = 0.5  # of the log variance or log nugget, over one sd of a covariate
_SMOOTHNESS_SD, _SMOOTHNESS_SLOPE_SD = 0.7, 0.25
_COLUMNS_AT_FULL_SCALE = 4  # more columns than this share the same prior variance


class Term(NamedTuple):
    """The columns of one term of a formula. An intercept is no term."""

    columns: tuple[int, ...]
    spatial: bool = False
    shrink: float | None = None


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
    designs = sites.designs
    residual = _residual(designs["mean"], response, terms["mean"])
    # A mean that fits exactly would leave no scale at all.
    variance = max(float(np.mean(residual**2)), 1e-12 * float(np.var(response))) or 1.0
    blocks: dict[str, Block] = {
        "sigma2": Positive(np.float64(variance), 1.5, priors.stated("sigma2")),
        "tau2": Positive(np.float64(_NUGGET_SHARE * variance), 2.0, priors.stated("tau2")),
    }
    for name, role in (("alpha", "variance"), ("zeta", "nugget")):
        if terms[role]:
            blocks[name] = _coefficients(designs[role], terms[role], priors.stated(name), _SLOPE_SD)
    if "smoothness" in designs:
        blocks["delta"] = _coefficients(
            designs["smoothness"],
            terms["smoothness"],
            priors.stated("delta"),
            _SMOOTHNESS_SLOPE_SD,
            intercept=(np.float64(0), np.float64(_SMOOTHNESS_SD)),
        )
    if sites.time is not None:
        typical, sd = (
            (float(np.std(sites.time)) or 1.0, scales.LOG_TIME_RANGE_SD)
            if version == 1
            else scales.time_scale(sites.time)
        )
        blocks["time_range"] = Positive(typical, sd, priors.stated("time_range"))
    kernel = _typical_kernel(priors, sites, residual, version)
    blocks |= _kernel_blocks(priors, structure, designs["kernel"], terms["kernel"], *kernel)
    relative = (
        "gamma" in blocks and structure.form.kind == "quadratic" and not priors.stated("gamma")
    )
    beta = _beta_prior(priors.stated("beta"), designs["mean"], response, terms["mean"], variance)
    floor = 0.0 if version == 1 or priors.stated("tau2") else NUGGET_FLOOR
    return scaling, Prior(*beta, blocks, periods, relative, floor)


def _choose_scaling(
    priors: Priors, structure: CovarianceStructure, sites: Sites, terms: dict[str, list[Term]]
) -> Scaling:
    """A prior that the user states is about the columns as given, so those stay as they are."""
    parameters = {
        "mean": ("beta", "beta"),
        "variance": ("sigma2", "alpha"),
        "kernel": ("psi" if structure.form.kind == "scaled" else "gamma", "gamma"),
        "nugget": ("tau2", "zeta"),
        "smoothness": ("delta", "delta"),
    }
    standardisers = {}
    for role, design in sites.designs.items():
        level, slopes = parameters[role]
        columns = [column for term in terms[role] if not term.spatial for column in term.columns]
        standardisers[role] = Standardiser.learn(
            design,
            np.array(columns, int),
            centre=_has_intercept(design, terms[role]) and not priors.stated(level),
            whiten=not priors.stated(slopes),
        )
    return Scaling(standardisers)


def _has_intercept(design: np.ndarray, terms: list[Term]) -> bool:
    return design.shape[1] > sum(len(term.columns) for term in terms)


def _residual(design: np.ndarray, response: np.ndarray, terms: list[Term]) -> np.ndarray:
    design = np.delete(design, [c for term in terms if term.spatial for c in term.columns], axis=1)
    return response - design @ np.linalg.lstsq(design, response)[0]


def _beta_prior(
    stated: Distribution | None,
    design: np.ndarray,
    response: np.ndarray,
    terms: list[Term],
    variance: float,
) -> tuple[np.ndarray, np.ndarray]:
    mean, sd = np.zeros(design.shape[1]), np.ones(design.shape[1])
    if stated is not None:
        mean[:], sd[:] = stated.arguments
    else:
        level = response.mean() if _has_intercept(design, terms) else 0.0
        mean[:1], sd[:] = level, _BETA_SDS * (np.sqrt(np.mean((response - level) ** 2)) or 1.0)
    spatial = [column for term in terms if term.spatial for column in term.columns]
    mean[spatial], sd[spatial] = 0.0, np.sqrt(variance)
    return mean, sd


def _kernel_blocks(
    priors: Priors,
    structure: CovarianceStructure,
    design: np.ndarray,
    terms: list[Term],
    root: np.ndarray,
    log_range_sd: float,
) -> dict[str, Block]:
    form, stated, ranges = structure.form, priors.stated("psi"), np.linalg.norm(root, axis=1)
    blocks: dict[str, Block] = {}
    if form.kind != "linked":
        if stated is None:
            blocks["psi"] = prior_blocks.LogNormalPsi(
                ranges,
                np.float64(priors.anisotropy or 1),
                np.float64(2 * log_range_sd),
                root / ranges[:, None],
            )
        elif not terms and len(ranges) == 2:
            blocks["psi"] = prior_blocks.SpectralPsi(ranges, stated)
        else:
            blocks["psi"] = prior_blocks.CorrelationPsi(ranges, stated)
        if not terms:
            return blocks
    rows = len(structure.predictors(["axis"] * len(ranges)))
    spread, stated = np.full(rows, form.spread), priors.stated("gamma")
    intercept: tuple[np.ndarray, np.ndarray] | None = (np.zeros(rows), spread)
    if form.kind == "scaled":
        intercept = None
    elif form.centre is not None:
        centre = np.array(form.centre(np.log(ranges)))
        is_length = np.array(form.centre(np.log(ranges) + 1)) != centre
        intercept = (centre, np.where(is_length, 2 * log_range_sd, 1.0) * spread)
    elif form.kind == "quadratic" and stated is not None:
        spread = np.tile(ranges, structure.rank)
        intercept = (np.zeros(rows), spread)
    return blocks | {"gamma": _coefficients(design, terms, stated, spread, intercept)}


def _typical_kernel(
    priors: Priors, sites: Sites, residual: np.ndarray, version: int
) -> tuple[np.ndarray, float]:
    """A root of the kernel at the prior's centre, and the sd of its log range."""
    dimension = scales.dimension_of(sites)
    if version == 1:
        ranges = scales.coordinate_sds(sites)
        if priors.anisotropy is not None:
            ranges = np.full(dimension, np.exp(np.log(ranges).mean()))
        return np.diag(ranges), scales.LOG_RANGE_SD
    shape, points = np.eye(dimension), sites.position
    if priors.anisotropy is None and sites.east is None:
        shape = typical_shape(sites, residual)
        points = np.linalg.solve(shape, points.T).T
    scale = scales.range_scale(points, dimension)
    return scale.typical * shape, scale.sd


def _coefficients(
    design: np.ndarray,
    terms: list[Term],
    stated: Distribution | None,
    spread: float | np.ndarray,
    intercept: tuple[np.ndarray | np.float64, np.ndarray | np.float64] | None = None,
) -> Coefficients:
    """`intercept` is its prior mean and sd, or None where another parameter stands for it."""
    sizes = np.sqrt(np.mean(design**2, axis=0))
    count = sum(len(term.columns) for term in terms if not term.spatial)
    shares = np.full(design.shape[1], min(1.0, np.sqrt(_COLUMNS_AT_FULL_SCALE / max(count, 1))))
    shrunken = []
    for term in terms:
        columns = list(term.columns)
        if term.spatial:
            shares[columns] = term.shrink or 1.0  # its columns' variances sum to one
        elif stated is not None:
            shares[columns] = 1 / sizes[columns]
        else:
            shares[columns] *= term.shrink or 1.0
        if term.spatial or (term.shrink and stated is None):
            shrunken.append(tuple(column - (intercept is None) for column in columns))
    scale = np.multiply.outer(spread, shares)
    centre = np.zeros_like(scale)
    if intercept is None:
        return Coefficients(centre[..., 1:], scale[..., 1:], tuple(shrunken), stated)
    centre[..., 0], scale[..., 0] = intercept
    return Coefficients(centre, scale, tuple(shrunken), stated)
