"""The automatic priors for the kernel's Ψ and Γ."""

from typing import Any

import numpy as np

from covreg_jax.covariances.sites import Sites
from covreg_jax.priors import blocks as prior_blocks
from covreg_jax.priors import scales
from covreg_jax.priors.axis_units import typical_shape
from covreg_jax.priors.blocks import Block
from covreg_jax.priors.coefficients import coefficient_prior
from covreg_jax.priors.defaults import PriorInputs
from covreg_jax.priors.specification import Priors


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
    slopes, weights = np.subtract(centre(ones), centre(0 * ones)), np.zeros_like(gamma.scale)
    weights[:, 0] = slopes * gamma.scale[:, 0] / (slopes @ slopes)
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
