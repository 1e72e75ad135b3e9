"""Maps of what a fit predicts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from covreg_jax.diagnostics.accessors import Fitted, comparable_values, response_label, training_of
from covreg_jax.errors import CovregError
from covreg_jax.model.derived import distance_unit
from covreg_jax.plot import style
from covreg_jax.plot.maps.basemap import Basemap
from covreg_jax.plot.maps.facets import At, Facets, Panel, lay_out, sites_to_map
from covreg_jax.plot.maps.figure import one_quantity, side_by_side
from covreg_jax.plot.maps.layers import Layer
from covreg_jax.plot.maps.overlays import draw_hatching, draw_stations, training_rows
from covreg_jax.util.names import values_text

MOST_PREDICTED = 40_000
_MOST_MARKED = 2000
_EXCEEDS = "exceeds_"

_MOST_LISTED = 15


def mean(
    fit: Fitted,
    grid: Any = None,
    predictions: pd.DataFrame | None = None,
    *,
    transformed: bool = False,
    at: At = None,
    basemap: Basemap | None = None,
) -> Figure:
    """The predictive mean in the response's own units, or if `transformed` as in the formula.

    Args:
        fit: A `Fit` or a `Selection`.
        grid: A table of cells. By default the fitted sites, or a grid over them.
        predictions: What `fit.predict(grid)` gave, which saves predicting again.
        transformed: Whether to stay on the scale of the formula's left side.
        at: The times, replicates, periods or depths to show, as in `{"day": [12, 19]}`.
        basemap: Borders, a mask, a projection and units, as a `Basemap`.

    Returns:
        A matplotlib `Figure`.
    """
    return mean_map(fit, *predicted(fit, grid, predictions, at, basemap), transformed)


def mean_map(fit: Fitted, facets: Facets, table: pd.DataFrame, transformed: bool = False) -> Figure:
    prefix = "response_" if "response_mean" in table and not transformed else ""
    label = response_label(fit.training) if prefix else fit.training.predictor_name
    observed = comparable_values(fit, facets.frame, own_units=label == response_label(fit.training))
    layer = Layer(_column(table, prefix + "mean"), label, scale="positive" if prefix else "linear")

    def interval(axes: Axes, facets: Facets, panel: Panel) -> str:
        order = np.argsort(panel.points[:, 0])
        ends = [_column(table, prefix + end)[panel.rows[order]] for end in ("lower", "upper")]
        axes.fill_between(panel.points[order, 0], *ends, color=style.BLUE, alpha=0.2, lw=0)
        data, rows = fit.training.frame, training_rows(facets, panel)
        if (family := fit.model.distribution).linked and not family.additive:
            return "The band is the interval of the expected value."
        if len(rows) > _MOST_MARKED or observed is None:
            return "The band is the prediction interval."
        axes.plot(facets.plane.points(data)[rows, 0], observed[rows], ".", c=style.INK, ms=3)
        return "The band is the prediction interval, and dots are the data."

    overlays = [interval if facets.plane.is_line else partial(draw_hatching, fit=fit)]
    layer = replace(layer, stations=_or_unknown(fit, observed))
    return one_quantity(facets, layer, f"Predictive mean of {label}", overlays=overlays)


def _or_unknown(fit: Fitted, observed: np.ndarray | None) -> np.ndarray:
    return np.full(len(fit.training.frame), np.nan) if observed is None else observed


def uncertainty(
    fit: Fitted,
    grid: Any = None,
    predictions: pd.DataFrame | None = None,
    *,
    at: At = None,
    basemap: Basemap | None = None,
) -> Figure:
    """The predictive standard deviation on the formula's scale, with the observed sites.

    Args:
        fit: A `Fit` or a `Selection`.
        grid: A table of cells. By default the fitted sites, or a grid over them.
        predictions: What `fit.predict(grid)` gave, which saves predicting again.
        at: The times, replicates, periods or depths to show, as in `{"day": [12, 19]}`.
        basemap: Borders, a mask, a projection and units, as a `Basemap`.

    Returns:
        A matplotlib `Figure`.
    """
    return sd_map(fit, *predicted(fit, grid, predictions, at, basemap))


def sd_map(fit: Fitted, facets: Facets, table: pd.DataFrame) -> Figure:
    title = f"Predictive standard deviation of {fit.training.predictor_name}"
    return one_quantity(facets, sd_layer(facets, table), title, overlays=[draw_stations])


def exceedance(
    fit: Fitted,
    grid: Any = None,
    predictions: pd.DataFrame | None = None,
    *,
    threshold: float | Sequence[float] | None = None,
    at: At = None,
    basemap: Basemap | None = None,
) -> Figure:
    """The chance of exceeding `threshold`, or else each one that `predictions` was asked for.

    Args:
        fit: A `Fit` or a `Selection`.
        grid: A table of cells. By default the fitted sites, or a grid over them.
        predictions: What `fit.predict(grid)` gave, which saves predicting again.
        threshold: In the response's own units, or a list of them.
        at: The times, replicates, periods or depths to show, as in `{"day": [12, 19]}`.
        basemap: Borders, a mask, a projection and units, as a `Basemap`.

    Returns:
        A matplotlib `Figure`.
    """
    names = thresholds_in(predictions)
    if threshold is None and not names:
        raise CovregError(
            "A map of exceedance needs a threshold: give threshold=500, or predictions from "
            "fit.predict(grid, exceed=500) (--exceed 500)."
        )
    given = predictions if threshold is None else None
    exceed = () if threshold is None else threshold
    panels = 1 if (len(names) if threshold is None else np.size(threshold)) > 1 else 4
    facets, table = predicted(fit, grid, given, at, basemap, panels, exceed=exceed)
    return chance_map(fit, facets, table, thresholds_in(table))


def chance_map(fit: Fitted, facets: Facets, table: pd.DataFrame, names: list[str]) -> Figure:
    label, layers = response_label(fit.training), []
    observed = _or_unknown(fit, comparable_values(fit, facets.frame))
    for name in names:
        limit = name.removeprefix(_EXCEEDS)
        event = f"{label} > {limit} {facets.basemap.unit(label) or ''}".strip()
        layer = Layer(_column(table, name), "Probability", "cividis", "share", title=event)
        layers.append(replace(layer, stations=np.heaviside(observed - float(limit), 0)))
    overlays = [partial(draw_hatching, fit=fit)]
    if len(layers) > 1:
        maps = [(facets, layer) for layer in layers]
        return side_by_side(maps, "Probability of exceedance", overlays=overlays)
    return one_quantity(facets, layers[0], f"Probability that {layers[0].title}", overlays=overlays)


def sd_layer(facets: Facets, table: pd.DataFrame) -> Layer:
    name = facets.basemap.label(facets.plane.training.predictor_name)
    return Layer(_column(table, "sd"), f"sd of {name}", "magma_r", "positive")


def thresholds_in(predictions: pd.DataFrame | None) -> list[str]:
    return [] if predictions is None else [c for c in predictions if str(c).startswith(_EXCEEDS)]


def predicted(
    fit: Fitted,
    grid: Any,
    predictions: Any,
    at: At,
    basemap: Basemap | None,
    panels: int = 4,
    **options: Any,
) -> tuple[Facets, pd.DataFrame]:
    """The rows to show, and their predictions: the ones given, or else new ones."""
    training = training_of(fit)
    if predictions is None:
        facets = lay_out(
            training, sites_to_map(fit, grid), at, basemap, panels=panels, most=MOST_PREDICTED
        )
        return facets, fit.predict(facets.frame, **options)
    frame = training.frame if grid is None else sites_to_map(fit, grid)
    if not (isinstance(predictions, pd.DataFrame) and predictions.index.equals(frame.index)):
        raise CovregError(
            f"The predictions must be the table that fit.predict gave for these {len(frame):,} "
            "rows, with their index and in their order. Pass the grid that was predicted."
        )
    facets = lay_out(training, frame, at, basemap, panels=panels)
    if side := predictions.attrs.get("block"):
        name, unit = training.predictor_name, distance_unit(training)
        facets.notes.append(f"This is for the average of {name} over squares of {side:g} {unit}.")
    return facets, predictions.iloc[facets.source_rows]


def _column(table: pd.DataFrame, name: str) -> np.ndarray:
    if name not in table:
        raise CovregError(
            f"The predictions have no column {name!r}, only {values_text(list(table), 12)}. "
            "Pass what fit.predict gave."
        )
    return table[name].to_numpy(float)


def suggested_sites(
    fit: Fitted,
    sites: pd.DataFrame,
    grid: Any = None,
    *,
    at: At = None,
    basemap: Basemap | None = None,
) -> Figure:
    """The sites by number, with the gain from each, over the surface's standard deviation.

    Args:
        fit: A `Fit` or a `Selection`.
        sites: What `fit.suggest_sites` gave.
        grid: A table of cells, such as the candidates.
        at: The times, replicates, periods or depths to show, as in `{"day": [12, 19]}`.
        basemap: Borders, a mask, a projection and units, as a `Basemap`.

    Returns:
        A matplotlib `Figure`.
    """
    if not (isinstance(sites, pd.DataFrame) and {"gain", "remaining"} <= set(sites) and len(sites)):
        raise CovregError("sites must be the table that fit.suggest_sites gave.")
    facets, table = predicted(fit, grid, None, at, basemap, panels=1, nugget=False)
    shares = sites["gain"].to_numpy() / (sites["gain"].iloc[0] + sites["remaining"].iloc[0])

    def draw(axes: Axes, facets: Facets, _: Panel) -> str:
        places = facets.on_paper(facets.plane.points(sites))
        if facets.plane.is_line:
            places[:, 1] = np.mean(axes.get_ylim())
        axes.scatter(
            places[:, 0],
            places[:, 1],
            110,
            style.BLUE,
            edgecolors="white",
            linewidths=0.8,
            zorder=4,
        )
        for number, (x, y) in enumerate(places, start=1):
            look: dict[str, Any] = {"color": "white", "size": 6.5, "weight": "bold", "zorder": 5}
            axes.text(x, y, str(number), ha="center", va="center_baseline", **look)
        gains = [f"{k}: {share:.2%}" for k, share in enumerate(shares[:_MOST_LISTED], start=1)]
        figure: Any = axes.figure
        style.legend(figure, {gain: Line2D([], [], ls="") for gain in gains}, "Gain")
        return (
            "Each gain is a share of the map's present mean variance, or of the doubt about the "
            f"threshold if one was given. Together they are {shares.sum():.1%}."
        )

    title = f"Where to observe {fit.training.encoder.response_name} next"
    return one_quantity(facets, sd_layer(facets, table), title, overlays=[draw_stations, draw])
