"""The automatic prior for the coefficients of a formula."""

import numpy as np

from covreg_jax.priors.blocks import Coefficients
from covreg_jax.priors.defaults import PriorInputs
from covreg_jax.priors.distributions import Distribution

LOG_SLOPE_SD = 0.5  # of the log variance or log nugget, over one sd of a covariate
_COLUMNS_AT_FULL_SCALE = 4  # more columns than this share the same prior variance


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
    scale = np.multiply.outer(sd, shares)
    centre = np.zeros_like(scale)
    if intercept is None:
        return Coefficients(centre[..., 1:], scale[..., 1:], tuple(shrunken), stated)
    centre[..., 0], scale[..., 0] = intercept
    return Coefficients(centre, scale, tuple(shrunken), stated)
