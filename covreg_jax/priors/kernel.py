"""The automatic priors for the coefficients of a formula, and for the kernel's Ψ and Γ.

They depend on whether the coordinates share a unit, as on a map, or not, as with depth. A long thin
survey may be either, and only the response can tell. Both readings turn with the map.
"""

from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from covreg_jax.covariances.sites import Sites
from covreg_jax.priors import blocks as prior_blocks
from covreg_jax.priors import scales
from covreg_jax.priors.blocks import Block, Coefficients
from covreg_jax.priors.defaults import PriorInputs
from covreg_jax.priors.scales import dimension_of, range_scale, some_rows, time_scale
from covreg_jax.priors.specification import Distribution, Priors

LOG_SLOPE_SD = 0.5  # of the log variance or log nugget, over one sd of a covariate
_COLUMNS_AT_FULL_SCALE = 4  # more columns than this share the same prior variance

_ELONGATED = 5.0  # a smaller ratio of axes is well within the prior for the anisotropy
_LOG_BAYES_FACTOR = 2.0
_MOST_ROWS, _MOST_SEARCHED = 240, 50_000
_KEPT_SHARE, _FLAT = 0.9, 1e-10
_RANGES_IN_SDS = np.array([-1.5, -0.9, -0.3, 0.3, 0.9, 1.5])
_NUGGET_RATIOS = np.logspace(-3, 1, 9)


def coefficient_prior(
    inputs: PriorInputs,
    role: str,
    stated: Distribution | None,
    sd: float | np.ndarray,
    intercept: tuple[np.ndarray | np.float64, np.ndarray | np.float64] | None = None,
) -> Coefficients:
    """`intercept` is its prior mean and sd, or None where another parameter stands for it."""
    design, terms = inputs.sites.designs[role], inputs.terms[role]
    sizes = np.sqrt(np.mean(design**2, axis=0))
    count = sum(len(term.columns) for term in terms if not term.penalised)
    shares = np.full(design.shape[1], min(1.0, np.sqrt(_COLUMNS_AT_FULL_SCALE / max(count, 1))))
    shrunken, learned = [], list[int]()
    for term in terms:
        columns = list(term.columns)
        if term.penalised:
            shares[columns] = term.shrink or 1.0  # its columns' variances sum to one
        elif stated is not None:
            shares[columns] = 1 / sizes[columns]
        else:
            shares[columns] *= term.shrink or 1.0
        places = tuple(column - (intercept is None) for column in columns)
        if term.learned:
            learned += places
        elif term.penalised or (term.shrink and stated is None):
            shrunken.append(places)
    scale = np.multiply.outer(sd, shares)
    centre = np.zeros_like(scale)
    if intercept is None:
        return Coefficients(
            centre[..., 1:], scale[..., 1:], tuple(shrunken), stated, tuple(learned)
        )
    centre[..., 0], scale[..., 0] = intercept
    return Coefficients(centre, scale, tuple(shrunken), stated, tuple(learned))


def kernel_blocks(inputs: PriorInputs) -> dict[str, Block]:
    priors, structure, terms = inputs.priors, inputs.structure, inputs.terms["kernel"]
    root, log_range_sd = _typical_kernel(priors, inputs.sites, inputs.residual, inputs.version)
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
    sd, stated = np.full(rows, form.spread), priors.stated("gamma")
    intercept: tuple[np.ndarray, np.ndarray] | None = (np.zeros(rows), sd)
    if form.kind == "scaled":
        intercept = None
    elif form.centre is not None:
        centre = np.array(form.centre(np.log(ranges)))
        is_length = np.array(form.centre(np.log(ranges) + 1)) != centre
        intercept = (centre, np.where(is_length, 2 * log_range_sd, 1.0) * sd)
    elif form.kind == "quadratic" and stated is not None:
        sd = np.tile(ranges, structure.rank)
        intercept = (np.zeros(rows), sd)
    return blocks | {"gamma": coefficient_prior(inputs, "kernel", stated, sd, intercept)}


def log_range(inputs: PriorInputs, blocks: dict[str, Any]) -> tuple[str, np.ndarray] | None:
    """The parameter whose coordinates u give the log range as a'u plus a constant, and that a.

    None if the user stated its prior.
    """
    if "psi" in blocks:
        psi = blocks["psi"]
        automatic = isinstance(psi, prior_blocks.LogNormalPsi)
        return ("psi", np.eye(psi.size)[0] * psi.level / 2) if automatic else None
    gamma, centre = blocks["gamma"], inputs.structure.form.centre
    if gamma.stated is not None or centre is None:
        return None
    ones = np.ones(scales.dimension_of(inputs.sites))
    direction, weights = np.subtract(centre(ones), centre(0 * ones)), np.zeros_like(gamma.scale)
    weights[:, 0] = direction * gamma.scale[:, 0] / (direction @ direction)
    return "gamma", weights.ravel()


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


def typical_shape(sites: Sites, residual: np.ndarray) -> np.ndarray:
    """A matrix A of determinant 1, such that the prior for Ψ is centred on a multiple of AA'.

    It is the identity, unless the sites' layout is elongated and the residuals are clearly more
    likely when distances are measured relative to that layout.
    """
    shapes = [np.eye(dimension_of(sites))]
    if sites.east is None:
        found = [_layout(sites.position), _with_own_vertical(sites.position)]
        shapes += [A for A in found if A is not None and np.linalg.cond(A) > _ELONGATED]
    if len(shapes) == 1 or not residual.any():
        return shapes[0]
    shapes = [A / abs(np.linalg.det(A)) ** (1 / len(A)) for A in shapes]
    rows = some_rows(len(residual), _MOST_SEARCHED)
    sites, residual = sites.take(rows), residual[rows]
    readings = [_in_typical_ranges(sites, A) for A in shapes]
    rows = _with_neighbors([points for points, _ in readings], sites.group)
    evidence = [
        _log_evidence(points[rows], len(shapes[0]), sd, sites.group[rows], residual[rows])
        for points, sd in readings
    ]
    evidence[0] += _LOG_BAYES_FACTOR
    return shapes[int(np.argmax(evidence))]


def _layout(position: np.ndarray) -> np.ndarray | None:
    """A root of the covariance of the central sites. None if they lie on a line or a plane."""
    position = position[some_rows(len(position), _MOST_SEARCHED)]
    kept = position
    for _ in range(3):
        sds = kept.std(axis=0)
        if len(sds) == 1 or not sds.all():
            return None
        correlation = np.corrcoef(kept.T)
        if np.linalg.eigvalsh(correlation)[0] < _FLAT:
            return None
        chol = sds[:, None] * np.linalg.cholesky(correlation)
        apart = np.linalg.norm(np.linalg.solve(chol, (position - kept.mean(axis=0)).T), axis=0)
        # Sites that are equally far out, as on a grid, stay together.
        kept = position[apart <= np.quantile(apart, _KEPT_SHARE) * (1 + 1e-9)]
    return chol


def _with_own_vertical(position: np.ndarray) -> np.ndarray | None:
    """A map, and a third coordinate in a unit of its own."""
    if position.shape[1] < 3 or not np.ptp(position[:, 2]):
        return None
    across, down = range_scale(position[:, :2], 2), range_scale(position[:, 2:], 1)
    return np.diag([across.typical, across.typical, down.typical])


def _in_typical_ranges(sites: Sites, shape: np.ndarray) -> tuple[np.ndarray, float]:
    """Places and then any time, with the prior sd of the log range."""
    points = np.linalg.solve(shape, sites.position.T).T
    scale = range_scale(points, len(shape))
    time = [] if sites.time is None else [sites.time / time_scale(sites.time).typical]
    return np.column_stack([points / scale.typical, *time]), scale.sd


def _with_neighbors(readings: list[np.ndarray], group: np.ndarray) -> np.ndarray:
    """A sample of the rows that has close pairs under every reading."""
    if len(group) <= _MOST_ROWS:
        return np.arange(len(group))
    first, found = some_rows(len(group), _MOST_ROWS // (len(readings) + 1)), []
    for points in readings:
        points = np.column_stack([points, group * np.ptp(points)])
        found.append(KDTree(points).query(points[first], 2)[1].ravel())
    return np.unique(found)


def _log_evidence(
    points: np.ndarray, dimension: int, sd: float, group: np.ndarray, residual: np.ndarray
) -> float:
    """The likelihood of an exponential covariance, summed over a grid of ranges and nuggets."""
    in_space = cdist(points[:, :dimension], points[:, :dimension])
    in_time, values = np.abs(points[:, None, dimension:] - points[:, dimension:]).sum(-1), []
    for length in np.exp(sd * _RANGES_IN_SDS):
        correlation = np.exp(-np.hypot(in_space / length, in_time)) * (group[:, None] == group)
        eigenvalues, vectors = np.linalg.eigh(correlation)
        variances = eigenvalues + _NUGGET_RATIOS[:, None]
        squares = ((residual @ vectors) ** 2 / variances).sum(axis=1).clip(1e-300)
        values.append(-(np.log(variances).sum(axis=1) + len(residual) * np.log(squares)) / 2)
    return float(logsumexp(values))
