"""Maps of what went into a fit."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from covreg_jax.diagnostics import accessors
from covreg_jax.errors import CovregError
from covreg_jax.io.coercion import as_labels
from covreg_jax.plot.maps.facets import At, Facets, lay_out, sites_to_map
from covreg_jax.plot.maps.figure import one_quantity, side_by_side
from covreg_jax.plot.maps.layers import Layer, layer_of

_MOST_COVARIATES = 8


def data(fit: Any, *, at: At = None) -> Figure:
    """The response at the observed sites, on the formula's scale."""
    sheet = _observed(fit, at, 4)
    return one_quantity(sheet, _response(sheet), f"Observed {fit.training.encoder.response_name}")


def residuals(fit: Any, *, at: At = None) -> Figure:
    """What ordinary least squares on the mean's formula leaves for the covariance to explain."""
    sheet = _observed(fit, at, 4)
    return one_quantity(sheet, _residuals(sheet), "Least-squares residuals")


def covariates(fit: Any, grid: Any = None, *, at: At = None) -> Figure:
    """Each covariate that the formulas read."""
    maps, notes = _covariates(fit, grid, at)
    if not maps:
        raise CovregError("The formulas have no covariates to map. Draw 'data' instead.")
    return side_by_side(maps, "Covariates", notes)


def overview(fit: Any, grid: Any = None, *, at: At = None) -> Figure:
    """The data, their least-squares residuals and the covariates, in one figure."""
    sheet = _observed(fit, at, 1)
    maps, notes = _covariates(fit, grid, at)
    observed = [(sheet, _response(sheet)), (sheet, _residuals(sheet))]
    return side_by_side(observed + maps, "The data" + " and covariates" * bool(maps), notes)


def mapped_covariates(model: Any) -> list[str]:
    return [name for name in model.columns.covariates if name not in model.coords]


def covariate_layer(sheet: Facets, name: str, **options: Any) -> Layer:
    training = sheet.plane.training
    column = accessors.column_of(training, sheet.frame, name)
    if accessors.is_category(training, name):
        column = pd.Series(as_labels(column))
    elif column.dtype.kind == "f" and "palette" not in options:
        low, high = column.quantile([0.05, 0.95])
        signed = low < 0 < high and 1 / 3 < -low / high < 3
        options |= {"palette": "PuOr_r", "scale": "centred"} if signed else {"palette": "cividis"}
    return layer_of(column, name, **options)


def _observed(fit: Any, at: At, panels: int) -> Facets:
    training = accessors.training_of(fit)
    return lay_out(training, training.frame, at, panels=panels)


def _response(sheet: Facets) -> Layer:
    training = sheet.plane.training
    values, name = training.response[sheet.source_rows], training.encoder.response_name
    return Layer(values, name, title="Observed", observed=True)


def _residuals(sheet: Facets) -> Layer:
    training = sheet.plane.training
    values = accessors.least_squares_residuals(training)[sheet.source_rows]
    label, title = f"Residual of {training.encoder.response_name}", "Least-squares residuals"
    return Layer(values, label, "RdBu_r", "centred", title=title, observed=True)


def _covariates(fit: Any, grid: Any, at: At) -> tuple[list[tuple[Facets, Layer]], list[str]]:
    training = accessors.training_of(fit)
    names = mapped_covariates(training.model)
    if not names:
        return [], []
    sheet = lay_out(training, sites_to_map(fit, grid), at, panels=1)
    maps = [(sheet, covariate_layer(sheet, name, title=name)) for name in names[:_MOST_COVARIATES]]
    return maps, [f"These are {len(maps)} of {len(names)} covariates."] * (len(maps) < len(names))
