"""How the process at a few reference sites is correlated with that everywhere else."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from covreg_jax.covariances import matrices
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.diagnostics.accessors import least_squares_residuals
from covreg_jax.inference.modes import MAP
from covreg_jax.model.fit import Fit
from covreg_jax.model.local_parameters import blocks, over_draws

_DRAWS = 50
_MOST_REFITTED = 1000


def correlations(fit: Fit, frame: pd.DataFrame, references: np.ndarray) -> np.ndarray:
    """The fields' posterior mean correlation, by reference row and row."""
    sites, draws = fit.scaled_sites(frame), fit.thinned(min(_DRAWS, fit.size))
    centres, structure = sites.take(references), fit.training.model.structure
    spatial = tuple(each for each in structure.components if each.spatial)
    fields = replace(structure, components=spatial)
    parts = [over_draws(_correlation, fields, draws, centres, b, mean=True) for b in blocks(sites)]
    found = np.hstack(parts)[:, : len(frame)]
    found = np.where(centres.group[:, None] == sites.group, found, 0.0)
    return np.where(centres.mask[:, None] & sites.mask, found, np.nan)


def stationary_beside(fit: Fit) -> Fit:
    """The stationary model, by MAP. Of many rows, a sample's least-squares residuals are fitted."""
    model, rows = fit.model.stationary(), fit.data
    if len(rows) > _MOST_REFITTED and not (model.distribution.linked or model.censored):
        rows = fit.training.frame
        # Whole replicates, since pairs from different ones say nothing of the correlation.
        random, group = np.random.default_rng(0), fit.training.sites.replicate
        order = np.lexsort((random.random(len(rows)), random.permutation(group.max() + 1)[group]))
        # The mean's own formula would refuse any category that the sample lacks.
        name = "residual_" + "x" * max(map(len, rows.columns))
        rows = rows.assign(**{name: least_squares_residuals(fit.training)})
        rows = rows.iloc[order[:_MOST_REFITTED]]
        model = model.replace(formula=f"{name} ~ 1", priors="auto", response=None)
    return model.fit(rows, sampler=MAP())


def _correlation(
    structure: CovarianceStructure, params: Params, centres: Sites, sites: Sites
) -> jax.Array:
    terms = [matrices.site_terms_at(structure, params, each) for each in (centres, sites)]
    left, right = (matrices.variance(structure, params, each) for each in (centres, sites))
    return matrices.cross(structure, *terms) / (left[:, None] ** 0.5 * right**0.5)
