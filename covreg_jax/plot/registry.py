"""Every figure of one fit by name, for callers that draw many."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from covreg_jax.diagnostics.accessors import (
    COVARIANCE_ROLES,
    Fitted,
    occasion_columns,
    single,
    training_of,
    varies,
)
from covreg_jax.diagnostics.covariate_effects import curved_columns
from covreg_jax.plot import composition, covariate_effects, diagnostics, priors, time_series
from covreg_jax.plot.maps import answers, correlations, data, ellipses, local_parameters, parts
from covreg_jax.plot.maps.basemap import Basemap
from covreg_jax.plot.maps.predictions import exceedance, mean, thresholds_in, uncertainty

_FEWEST_FOR_VARIOGRAMS, _MOST_SIMULATED = 60, 2000


@dataclass(frozen=True)
class Drawing:
    """A figure's function, and the names of those of the common arguments that it takes."""

    function: Callable[..., Figure]
    takes: tuple[str, ...]

    def __call__(
        self,
        fit: Fitted,
        grid: Any = None,
        predictions: pd.DataFrame | None = None,
        basemap: Basemap | None = None,
        **options: Any,
    ) -> Figure:
        training = training_of(fit)
        values = {
            "fit": fit,
            "grid": grid,
            "predictions": predictions,
            "model": training.model,
            "frame": training.table,
        }
        arguments = [values[name] for name in self.takes if name != "basemap"]
        if "basemap" in self.takes:
            options["basemap"] = basemap
        if "at" not in inspect.signature(self.function).parameters:
            options.pop("at", None)
        return self.function(*arguments, **options)


_OF_FIT, _OF_SITES, _OF_GRID = ("fit",), ("fit", "basemap"), ("fit", "grid", "basemap")
_OF_PREDICTIONS = ("fit", "grid", "predictions", "basemap")

FIGURES: dict[str, Callable[..., Figure]] = {
    "data": Drawing(data.data, _OF_SITES),
    "residuals": Drawing(data.residuals, _OF_SITES),
    "covariates": Drawing(data.covariates, _OF_GRID),
    "overview": Drawing(data.overview, _OF_GRID),
    "mean": Drawing(mean, _OF_PREDICTIONS),
    "uncertainty": Drawing(uncertainty, _OF_PREDICTIONS),
    "exceedance": Drawing(exceedance, _OF_PREDICTIONS),
    "series": Drawing(time_series.series, _OF_GRID),
    "answers": Drawing(answers.answers, _OF_GRID),
    "variance": Drawing(local_parameters.variance, _OF_GRID),
    "nugget": Drawing(local_parameters.nugget, _OF_GRID),
    "smoothness": Drawing(local_parameters.smoothness, _OF_GRID),
    "ranges": Drawing(local_parameters.ranges, _OF_GRID),
    "ellipses": Drawing(ellipses.ellipses, _OF_GRID),
    "cone": Drawing(ellipses.cone, ("fit", "grid")),
    "correlation": Drawing(correlations.correlation, _OF_GRID),
    "effects": Drawing(covariate_effects.effects, _OF_FIT),
    "shares": Drawing(composition.shares, _OF_FIT),
    "parts": Drawing(parts.parts, _OF_GRID),
    "traces": Drawing(diagnostics.traces, _OF_FIT),
    "leave_one_out": Drawing(diagnostics.leave_one_out, _OF_FIT),
    "errors": Drawing(diagnostics.errors, _OF_SITES),
    "calibration": Drawing(diagnostics.calibration, _OF_FIT),
    "variograms": Drawing(diagnostics.variograms, _OF_FIT),
    "prior": Drawing(priors.prior, ("model", "frame")),
    "prior_simulations": Drawing(priors.prior_simulations, ("model", "frame", "basemap")),
}


def suitable(fit: Fitted, predictions: pd.DataFrame | None = None) -> list[str]:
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
        "covariates": bool(data.mapped_covariates(fit.model)),
        "exceedance": bool(thresholds_in(predictions)),
        "series": any(fit.training.frame[name].nunique() > 1 for name in occasion_columns(model)),
        "answers": False,  # which must be asked for
        **{role: varies(model, role) for role in ("variance", "nugget", "smoothness")},
        "ranges": varies(model, "kernel"),
        "ellipses": len(model.coords) > 1 and model.main_field,
        "cone": len(model.coords) == 2 and varies(model, "kernel"),
        "effects": bool(curved_columns(single(fit))),
        "shares": len(model.structure.components) > 1,
        "parts": len(fit.parts) > 1,
        "variograms": len(fit.training.frame) >= _FEWEST_FOR_VARIOGRAMS,
        "prior": any(varies(fit.model, role) for role in COVARIANCE_ROLES),
        "prior_simulations": len(fit.training.frame) <= _MOST_SIMULATED,
    }
    return [name for name in FIGURES if conditions.get(name, True)]
