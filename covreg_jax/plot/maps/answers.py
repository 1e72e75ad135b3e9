"""Maps of answers: each cell's summary over a period, or each region's average or total."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from covreg_jax.diagnostics.accessors import Fitted, comparable_values, training_of
from covreg_jax.diagnostics.occasions import at_occasions, observed_places
from covreg_jax.errors import CovregError
from covreg_jax.plot.maps.basemap import Basemap, checked
from covreg_jax.plot.maps.facets import At, lay_out
from covreg_jax.plot.maps.figure import one_quantity, side_by_side
from covreg_jax.plot.maps.layers import Layer
from covreg_jax.plot.maps.quantities import Quantity, chosen, flat, is_answer, quantities
from covreg_jax.util.names import find_column, has_column

_MOST_PERIODS = 12
_ENDS = {"sd": "standard deviation", "lower": "lower limit", "upper": "upper limit"}


def answers(
    fit: Fitted,
    table: Any = None,
    *,
    column: str | None = None,
    at: At = None,
    basemap: Basemap | None = None,
) -> Figure:
    """Each cell's mean, maximum or times above a threshold in a period, or each region's answer.

    Args:
        fit: A `Fit` or a `Selection`.
        table: What `fit.over_time` gave, or `fit.average` with `cells=True`. Or else the cells,
            whose mean and maximum over their times, or the fitted ones, are then found.
        column: One answer, such as "mean", "max" or "times_above_80", which may end in "_sd",
            "_lower" or "_upper". By default all, or the mean if there are several periods.
        at: The periods to show, as in `{"year": [2003, 2011]}`. By default up to twelve.
        basemap: Borders, a mask, a projection and units, as a `Basemap`.

    Returns:
        A matplotlib `Figure`.
    """
    training = training_of(fit)
    if not is_answer(table):
        cells = observed_places(training) if table is None else fit.new_rows(table, check=False)
        table, at = fit.over_time(at_occasions(training, cells, at)[0]), None
    rows, by = flat(table)
    if not all(has_column(rows, name) for name in training.model.coords):
        raise CovregError(
            "The table has no coordinates. For a map of regions, give fit.average cells=True."
        )
    places = rows.groupby([find_column(rows, name) for name in training.model.coords[:2]])
    depths = [find_column(rows, name).name for name in training.model.coords[2:]]
    periods = [n for n in (*by, *depths) if n in (at or {}) or places[n].nunique().max() > 1]
    facets = lay_out(training, rows, at, basemap, panels=_MOST_PERIODS, by=periods)
    found, notes = quantities(training, table, checked(basemap)), []
    if regions := [str(name) for name in by if name not in periods and name != _time(table)]:
        notes.append(f"Each cell has the colour of its {' and '.join(regions)} as a whole.")

    whole = not (periods or regions) and table.attrs.get("answer", {}).get("whole")

    def layer(quantity: Quantity, end: str = "mean") -> Layer:
        title = quantity.title + (f", {_ENDS[end]}" if end in _ENDS else "")
        counts = "_above_" in quantity.prefix or end == "sd"
        scale = "positive" if quantity.prefix == "response_" else "linear"
        values = quantity.of(facets.frame, end).to_numpy()
        stations = None if regions else _at_stations(fit, rows, quantity, whole and end == "mean")
        palette = "magma_r" if counts else "viridis"
        return Layer(values, quantity.label, palette, scale, title=title, stations=stations)

    if column is None and len(facets.panels) == 1 and len(found) > 1:
        title = "Answers by region" if regions else "Over the period"
        maps = [
            (facets, layer(each)) for name, each in found.items() if not name.startswith("area")
        ]
        return side_by_side(maps, title, notes)
    name, _, end = (column or "mean").rpartition("_")
    name, end = (name or "mean", end) if end in (*_ENDS, "mean") else (str(column), "mean")
    shown = layer(chosen(found, "mean" if name == "response" else name), end)
    return one_quantity(facets, shown, shown.title, notes)


def _at_stations(fit: Fitted, cells: pd.DataFrame, quantity: Quantity, same: bool) -> np.ndarray:
    """Only means compare, since a station with gaps has too low a maximum and too few times."""
    is_mean = same and quantity.prefix in ("", "response_")
    observed = comparable_values(fit, cells) if is_mean and not fit.model.columns.offsets else None
    return np.full(len(fit.training.frame), np.nan) if observed is None else observed


def _time(table: Any) -> str | None:
    return table.attrs.get("answer", {}).get("time")
