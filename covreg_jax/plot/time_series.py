"""The course in time, with intervals: of sites, of regions' averages, and of an index."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from covreg_jax.diagnostics import accessors
from covreg_jax.diagnostics.accessors import Fitted, column_of, occasion_columns
from covreg_jax.diagnostics.occasions import (
    at_most,
    at_occasions,
    course_steps,
    observed_places,
    places_of,
)
from covreg_jax.errors import CovregError
from covreg_jax.model.training import Training
from covreg_jax.plot import style
from covreg_jax.plot.maps.axes import Plane
from covreg_jax.plot.maps.basemap import Basemap, checked
from covreg_jax.plot.maps.correlations import checked_points
from covreg_jax.plot.maps.quantities import Quantity, chosen, flat, is_answer, quantities
from covreg_jax.util.names import has_column

_MOST_PANELS, _MOST_BARS, _MOST_ROWS = 12, 30, 30_000
_SAME_PLACE = 1e-4  # of the sites' extent


def series(
    fit: Fitted,
    table: Any = None,
    *,
    points: Any = None,
    column: str | None = None,
    basemap: Basemap | None = None,
) -> Figure:
    """An answer against time, with its interval: for sites, for regions, or as an index by year.

    Args:
        fit: A `Fit` or a `Selection`.
        table: What `fit.average` gave, by a time and any regions. Or else places: up to twelve are
            each predicted beside their data, and more are averaged. By default the fitted rows.
        points: Up to eight sites, in the order of `coords`. Each takes its covariates from the
            nearest place in `table`.
        column: One answer, such as "mean" or "share_above_80". By default each one, or the mean if
            there are several regions.
        basemap: For its units.

    Returns:
        A matplotlib `Figure`.
    """
    training, notes = accessors.training_of(fit), list[str]()
    if not is_answer(table):
        table, notes = _answer(fit, table, points)
    elif points is not None:
        raise CovregError("points are taken from places, and this table holds answers. Give one.")
    rows, by = flat(table)
    own = [n for n in (*training.model.coords, *occasion_columns(training.model)) if n in rows]
    keys = list(dict.fromkeys([*by, *own])) if "answer" in table.attrs else own or by
    time = _time(training, rows, keys, table.attrs.get("answer", {}).get("time"))
    others = [name for name in keys if name != time]
    groups = list(rows.groupby(others, observed=True, dropna=False)) if others else [((), rows)]
    found = quantities(training, table, checked(basemap))
    shown = [chosen(found, column or "mean")] if column or len(groups) > 1 else list(found.values())
    panels = [(q, names, part) for q in shown for names, part in groups][:_MOST_PANELS]
    across = 1 if len(panels) < 4 else 2 if len(panels) < 9 else 3
    size = (6.4, 2.9 if len(panels) == 1 else 1.9) if across == 1 else (7.6 / across, 1.8)
    figure, axes = style.panels(len(panels), across, size, sharex=True, sharey=len(shown) == 1)
    levels = pd.Index(rows[time].dropna().unique()).sort_values()
    for place, (each, (quantity, names, part)) in enumerate(zip(axes, panels, strict=True)):
        notes.append(
            _draw(each, part.dropna(subset=time).sort_values(time), time, levels, quantity)
        )
        if "answer" not in table.attrs and time in training.frame:
            notes.append(_draw_data(each, fit, part, time, levels))
        named = ", ".join(f"{n} = {style.number(v, 7)}" for n, v in zip(others, names, strict=True))
        each.set_title(style.brief(named or quantity.title * (len(shown) > 1), 110 // across))
        each.set_xlabel(style.brief(time) if place + across >= len(panels) else "")
        each.set_ylabel(
            "" if place % across and len(shown) == 1 else style.brief(quantity.label, 24)
        )
        _format_time(each, levels, 9 // across + 2)
    lowest = min(quantity.of(part, "lower").min() for quantity, _, part in panels)
    if table.attrs.get("answer", {}).get("total") and lowest >= 0:
        axes[0].set_ylim(bottom=0)
    level = table.attrs.get("answer", {}).get("level")
    notes = [note.replace("{}", f"{level:.0%} " if level else "") for note in notes]
    notes.append(style.shown_note(_MOST_PANELS, len(shown) * len(groups), "series"))
    return style.finish(figure, f"{shown[0].title} by {time}", notes)


def _time(training: Training, rows: pd.DataFrame, keys: list[str], stated: str | None) -> str:
    timing = [stated, *reversed(occasion_columns(training.model))]
    timing += [name for name in keys if rows[name].dtype.kind == "M"]
    timing += [name for name in reversed(keys) if name not in training.model.coords]
    for name in timing:
        if name in keys and rows[name].nunique() > 1:
            return name
    raise CovregError(
        "A series needs two or more times, and this table has no column of them. Give the places "
        'at several times, and average them by the time, as in fit.average(cube, by="year").'
    )


def _answer(fit: Fitted, places: Any, points: Any) -> tuple[pd.DataFrame, list[str]]:
    training = fit.training
    if not occasion_columns(training.model):
        raise CovregError(
            "The model has no time or replicates. If a covariate holds the times, draw the table "
            'of fit.average(cube, by="year").'
        )
    frame = observed_places(training) if places is None else fit.new_rows(places, check=False)
    notes: list[str] = []
    if points is not None:
        frame, notes = _at_points(training, frame, points)
    few = len(places_of(training, frame).drop_duplicates()) <= _MOST_PANELS
    cube, thinned = at_most(training, frame, np.inf if few else _MOST_ROWS)
    if few:
        names = (*training.model.coords, *occasion_columns(training.model))
        keys = {name: column_of(training, cube, name).array for name in names}
        return fit.predict(cube).reset_index(drop=True).assign(**keys), [*notes, *thinned]
    if places is None:
        when = " at each time" * (frame is training.frame)
        notes.append(f"This is the average over the sites that were observed{when}.")
    weights = 1 if places is None else None
    return fit.average(cube, course_steps(training, cube), weights=weights), [*notes, *thinned]


def _at_points(
    training: Training, frame: pd.DataFrame, points: Any
) -> tuple[pd.DataFrame, list[str]]:
    """The nearest place's rows for each point. Covariates that stay the same serve all times."""
    model, plane = training.model, Plane.of(training, frame)
    order, known = min(len(model.coords), 2), plane.points(frame)
    wanted = plane.wrapped(np.pad(checked_points(points, order), ((0, 0), (0, 2 - order))))
    extent = np.ptp(plane.points(training.frame), axis=0).max()
    needed, parts, notes = accessors.place_covariates(training), [], []
    for point in wanted:
        distances = np.linalg.norm(known - point, axis=1)
        rows = frame[(known == known[np.nanargmin(distances)]).all(axis=1)]
        if np.nanmin(distances) > extent:
            raise CovregError(
                f"The point {point[:order].tolist()} lies far from every place. Give its "
                f"coordinates in the order {', '.join(model.coords)}."
            )
        if np.nanmin(distances) > _SAME_PLACE * extent:  # and so it is no station of a grouping
            rows = rows.drop(
                columns=[
                    n
                    for n in model.columns.grouping
                    if n in rows and n not in model.columns.predictors
                ]
            )
            rows = rows.assign(**dict(zip(model.coords, point[:order], strict=False)))
            notes += [f"The nearest place gives a site its {', '.join(needed)}."] * bool(needed)
        steady = all(column_of(training, rows, name).nunique() == 1 for name in needed)
        if frame is training.frame and steady:
            rows = rows.iloc[:1].drop(columns=occasion_columns(model))
        parts.append(at_occasions(training, rows)[0])
    return pd.concat(parts, ignore_index=True), notes


def _along(times: pd.Series, levels: pd.Index) -> np.ndarray:
    """Years that were fitted as labels keep their gaps, and other labels are evenly spaced."""
    if times.dtype.kind in "Miuf":
        return times.to_numpy()
    numbers, places = pd.to_numeric(levels.astype(str), errors="coerce"), levels.get_indexer(times)
    return places if numbers.isna().any() else numbers.to_numpy()[places]


def _draw(axes: Axes, rows: pd.DataFrame, time: str, levels: pd.Index, quantity: Quantity) -> str:
    x = _along(rows[time], levels)
    middle, lower, upper = (quantity.of(rows, end) for end in ("mean", "lower", "upper"))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: style.number(value, 6)))
    style.few_ticks(axes.yaxis)
    if len(levels) > _MOST_BARS:
        axes.fill_between(x, lower, upper, color=style.BLUE, alpha=0.25, lw=0)
        axes.plot(x, middle, color=style.BLUE, lw=1)
        return "The line is the estimate, and the band its {}interval."
    axes.vlines(x, lower, upper, color=style.BLUE, lw=1.2)
    axes.plot(x, middle, "o-", color=style.BLUE, lw=0.6, ms=4.5)
    return "Dots are the estimates, and bars their {}intervals."


def _draw_data(axes: Axes, fit: Fitted, rows: pd.DataFrame, time: str, levels: pd.Index) -> str:
    data, model = fit.training.frame, fit.training.model
    names = [name for name in (*model.coords, *occasion_columns(model)) if has_column(rows, name)]
    there = np.logical_and.reduce([data[n].isin(column_of(fit.training, rows, n)) for n in names])
    if not there.any() or model.columns.offsets or not set(model.coords) <= set(names):
        return ""
    observed = accessors.own_values(fit.training)[there]
    axes.plot(_along(data[time][there], levels), observed, "x", color=style.INK, ms=3, mew=0.6)
    return "Crosses are the observations, which the estimate has seen."


def _format_time(axes: Axes, levels: pd.Index, most: int) -> None:
    numbers = pd.to_numeric(levels.astype(str), errors="coerce")
    if levels.dtype.kind == "M":
        style.date_ticks(axes.xaxis, most)
    elif numbers.isna().any():
        places = np.arange(len(levels))[:: -(-len(levels) // most)]
        style.name_ticks(axes, places, [str(level) for level in levels[places]])
    else:
        axes.xaxis.set_major_locator(MaxNLocator(most, integer=bool((numbers % 1 == 0).all())))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: style.number(value, 8)))
