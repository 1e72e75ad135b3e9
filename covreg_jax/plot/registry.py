"""Every figure of one fit by name, for callers that draw many."""

from collections.abc import Callable
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from covreg_jax.diagnostics.accessors import is_stationary, single, training_of, varies
from covreg_jax.diagnostics.covariate_effects import changing_columns
from covreg_jax.plot import covariate_effects, diagnostics, priors, trace_plots
from covreg_jax.plot.maps import correlations, data, ellipses, local_parameters
from covreg_jax.plot.maps.predictions import exceedance, mean, thresholds_in, uncertainty

_FEWEST_FOR_VARIOGRAMS, _MOST_SIMULATED = 60, 2000

Drawing = Callable[[Any, Any, pd.DataFrame | None], Figure]


def _of_grid(function: Callable[..., Figure]) -> Drawing:
    return lambda fit, grid, _: function(fit, grid)


def _of_fit(function: Callable[..., Figure]) -> Drawing:
    return lambda fit, *_: function(fit)


def _of_model(function: Callable[..., Figure]) -> Drawing:
    return lambda fit, *_: function(training_of(fit).model, fit.training.frame)


# Each takes (fit, grid, predictions), of which the last two may be None.
FIGURES: dict[str, Drawing] = {
    "data": _of_fit(data.data),
    "residuals": _of_fit(data.residuals),
    "covariates": _of_grid(data.covariates),
    "overview": _of_grid(data.overview),
    "mean": mean,
    "uncertainty": uncertainty,
    "exceedance": exceedance,
    "variance": _of_grid(local_parameters.variance),
    "nugget": _of_grid(local_parameters.nugget),
    "smoothness": _of_grid(local_parameters.smoothness),
    "ranges": _of_grid(local_parameters.ranges),
    "ellipses": _of_grid(ellipses.ellipses),
    "cone": _of_grid(ellipses.cone),
    "correlation": _of_grid(correlations.correlation),
    "effects": _of_fit(covariate_effects.effects),
    "traces": _of_fit(trace_plots.traces),
    "leave_one_out": _of_fit(diagnostics.leave_one_out),
    "errors": _of_fit(diagnostics.errors),
    "calibration": _of_fit(diagnostics.calibration),
    "variograms": _of_fit(diagnostics.variograms),
    "prior": _of_model(priors.prior),
    "prior_simulations": _of_model(priors.prior_simulations),
}


def suitable(fit: Any, predictions: pd.DataFrame | None = None) -> list[str]:
    """The names of the figures that have something to show for this fit.

    Args:
        fit: A `Fit` or a `Selection`.
        predictions: What `fit.predict(grid)` gave, which saves predicting again.

    Returns:
        Keys of `FIGURES`.

    Example:
        >>> "variance" in cr.plot.suitable(fit)
        True
    """
    model = single(fit).model
    conditions = {
        "covariates": bool(data.mapped_covariates(fit.training.model)),
        "exceedance": bool(thresholds_in(predictions)),
        **{role: varies(model, role) for role in ("variance", "nugget", "smoothness")},
        "ranges": varies(model, "kernel"),
        "ellipses": len(model.coords) > 1,
        "cone": len(model.coords) == 2 and varies(model, "kernel"),
        "effects": bool(changing_columns(single(fit))),
        "variograms": len(fit.training.frame) >= _FEWEST_FOR_VARIOGRAMS,
        "prior": not is_stationary(fit.training.model),
        "prior_simulations": len(fit.training.frame) <= _MOST_SIMULATED,
    }
    return [name for name in FIGURES if conditions.get(name, True)]
