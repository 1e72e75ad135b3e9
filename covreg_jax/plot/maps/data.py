"""Maps of what went into a fit."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from covreg_jax.diagnostics import accessors
from covreg_jax.diagnostics.accessors import Fitted
from covreg_jax.errors import CovregError
from covreg_jax.io.coercion import as_labels
from covreg_jax.model.specification import Specification
from covreg_jax.model.training import Training
from covreg_jax.plot import style
from covreg_jax.plot.maps.basemap import Basemap
from covreg_jax.plot.maps.facets import At, Facets, lay_out, sites_to_map
from covreg_jax.plot.maps.figure import one_quantity, side_by_side
from covreg_jax.plot.maps.layers import Layer, layer_of

_MOST_COVARIATES = 8


def data(fit: Fitted, *, at: At = None, basemap: Basemap | None = None) -> Figure:
    """The response at the observed sites, on the formula's scale.

    Args:
        fit: A `Fit` or a `Selection`.
        at: The times, replicates, periods or depths to show, as in `{"day": [12, 19]}`.
        basemap: Borders, a mask, a projection and units, as a `Basemap`.

    Returns:
        A matplotlib `Figure`.

    Example:
        >>> cr.plot.data(fit).get_suptitle()
        'Observed z'
    """
    facets = _observed(accessors.training_of(fit), at, basemap, 4)
    return one_quantity(
        facets, _response(facets), f"Observed {accessors.observed_label(fit.training)}"
    )


def residuals(fit: Fitted, *, at: At = None, basemap: Basemap | None = None) -> Figure:
    """What ordinary least squares on the mean's formula leaves for the covariance to explain.

    Args:
        fit: A `Fit` or a `Selection`.
        at: The times, replicates, periods or depths to show, as in `{"day": [12, 19]}`.
        basemap: Borders, a mask, a projection and units, as a `Basemap`.

    Returns:
        A matplotlib `Figure`.
    """
    facets = _observed(accessors.training_of(fit), at, basemap, 4)
    return one_quantity(facets, _residuals(facets), "Least-squares residuals")


def covariates(
    fit: Fitted, grid: Any = None, *, at: At = None, basemap: Basemap | None = None
) -> Figure:
    """Each covariate that the formulas read.

    Args:
        fit: A `Fit` or a `Selection`.
        grid: A table of cells. By default the fitted sites, or a grid over them.
        at: The times, replicates, periods or depths to show, as in `{"day": [12, 19]}`.
        basemap: Borders, a mask, a projection and units, as a `Basemap`.

    Returns:
        A matplotlib `Figure`.
    """
    maps, notes = _covariates(accessors.training_of(fit), sites_to_map(fit, grid), at, basemap)
    if not maps:
        raise CovregError("The formulas have no covariates to map. Draw 'data' instead.")
    return side_by_side(maps, "Covariates", notes)


def overview(
    fit: Fitted, grid: Any = None, *, at: At = None, basemap: Basemap | None = None
) -> Figure:
    """The data, their least-squares residuals and the covariates, in one figure.

    Args:
        fit: A `Fit` or a `Selection`.
        grid: A table of cells. By default the fitted sites, or a grid over them.
        at: The times, replicates, periods or depths to show, as in `{"day": [12, 19]}`.
        basemap: Borders, a mask, a projection and units, as a `Basemap`.

    Returns:
        A matplotlib `Figure`.
    """
    return overview_of(accessors.training_of(fit), sites_to_map(fit, grid), at, basemap)


def overview_of(training: Training, cells: pd.DataFrame, at: At, basemap: Basemap | None) -> Figure:
    facets = _observed(training, at, basemap, 1)
    maps, notes = _covariates(training, cells, at, basemap)
    observed = [(facets, _response(facets)), (facets, _residuals(facets))]
    return side_by_side(observed + maps, "The data and covariates" if maps else "The data", notes)


def mapped_covariates(model: Specification) -> list[str]:
    plain = (*model.coords, *accessors.occasion_columns(model))
    return [name for name in model.columns.covariates if name not in plain]


def covariate_layer(facets: Facets, name: str, **options: Any) -> Layer:
    training = facets.plane.training
    column = accessors.column_of(training, facets.frame, name)
    if accessors.is_category(training, name):
        column = pd.Series(as_labels(column))
    elif column.dtype.kind == "f" and "palette" not in options:
        low, high = column.quantile([0.05, 0.95])
        signed = low < 0 < high and 1 / 3 < -low / high < 3
        options |= {"palette": "PuOr_r", "scale": "centred"} if signed else {"palette": "cividis"}
    return layer_of(column, name, **options)


def _observed(training: Training, at: At, basemap: Basemap | None, panels: int) -> Facets:
    return lay_out(training, training.frame, at, basemap, panels=panels)


def _response(facets: Facets) -> Layer:
    training = facets.plane.training
    values = accessors.observed_values(training)[facets.source_rows]
    return Layer(values, accessors.observed_label(training), title="Observed", observed=True)


def _residuals(facets: Facets) -> Layer:
    training = facets.plane.training
    values = accessors.least_squares_residuals(training)[facets.source_rows]
    label, title = f"Residual of {training.predictor_name}", "Least-squares residuals"
    return Layer(values, label, "RdBu_r", "centred", title=title, observed=True)


def _covariates(
    training: Training, cells: pd.DataFrame, at: At, basemap: Basemap | None
) -> tuple[list[tuple[Facets, Layer]], list[str]]:
    names = mapped_covariates(training.model)
    if not names:
        return [], []
    facets = lay_out(training, cells, at, basemap, panels=1)
    maps = [
        (facets, covariate_layer(facets, name, title=name)) for name in names[:_MOST_COVARIATES]
    ]
    return maps, [style.shown_note(len(maps), len(names), "covariates")]
