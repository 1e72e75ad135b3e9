"""What a model's prior says before it sees the response's pattern."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from covreg_jax.diagnostics.accessors import least_squares_residuals, varies
from covreg_jax.model.local_parameters import ellipse_axes, local_draws
from covreg_jax.model.model import Model
from covreg_jax.model.simulation import scaled_prior_draws
from covreg_jax.model.training import Training

_MOST_SITES = 256


def prior_spread(model: Model, frame: Any, draws: int = 500, *, seed: int = 0) -> pd.DataFrame:
    """For each draw from the prior, how far from stationary it is.

    Args:
        model: A `cr.Model`.
        frame: A table, from which automatic priors take their scales.
        draws: Their number.
        seed: For the draws.

    Returns:
        A column for each part of the covariance that varies: the ratio of its 95th to its 5th
        percentile over the rows, or over 256 of them. 1 is stationary.

    Example:
        >>> list(cr.prior_spread(model, frame, 5))
        ['variance']
    """
    training, scaling, params = scaled_prior_draws(model, frame, draws, seed)
    rows = np.random.default_rng(0).permutation(len(training.frame))[:_MOST_SITES]
    found = local_draws(model.structure, params, scaling.apply(training.sites.take(rows)))
    found["kernel"] = ellipse_axes(found["kernel"])["range"]
    columns = {}
    for role in ("variance", "kernel", "nugget", "smoothness"):
        if varies(model, role):
            with np.errstate(all="ignore"):  # a heavy tail can leave the floats
                ratio = np.divide(*np.quantile(found[role], [0.95, 0.05], axis=1))
            columns["range" if role == "kernel" else role] = np.where(ratio > 0, ratio, np.inf)
    return pd.DataFrame(columns, pd.RangeIndex(draws, name="draw"))


def with_shrinkage(model: Model, shrink: float | None) -> Model:
    return model.replace(priors=dataclasses.replace(model.full_priors, shrink=shrink))


def simulated_residuals(model: Model, training: Training, seed: Any) -> np.ndarray:
    """A data set from the prior, less its least-squares trend, which a wide prior makes huge."""
    values = pd.DataFrame(model.simulate(training.table, seed=seed)).to_numpy()
    return least_squares_residuals(training, values[training.rows, model.focus])
