"""A look at the data before any fit: their map, and their variograms."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from covreg_jax.diagnostics.exploration import Exploration
from covreg_jax.diagnostics.variogram import unfitted
from covreg_jax.model.derived import distance_unit, in_degrees
from covreg_jax.plot import style
from covreg_jax.plot.maps.basemap import Basemap
from covreg_jax.plot.maps.data import overview_of
from covreg_jax.plot.maps.facets import At

_FEWEST_PAIRS = 10
_MARKERS = "osD^vP"


def data_map(
    frame: Any,
    formula: str,
    coords: Sequence[str],
    *,
    at: At = None,
    basemap: Basemap | None = None,
    **options: Any,
) -> Figure:
    """The response, its least-squares residuals and the covariates, with no fit.

    Args:
        frame: A table.
        formula: The response and its trend, as for `Model`.
        coords: One to three columns.
        at: The times, replicates, periods or depths to show, as in `{"day": [12, 19]}`.
        basemap: Borders, a mask, a projection and units, as a `Basemap`.
        **options: Those of `Model`, such as `lonlat`.

    Returns:
        A matplotlib `Figure`.

    Example:
        >>> cr.plot.data_map(frame, "z ~ w", ["x", "y"]).get_suptitle()
        'The data and covariates'
    """
    training, _ = unfitted(frame, formula, coords, options)
    return overview_of(training, training.frame, at, basemap)


def empirical_variograms(
    frame: Any,
    formula: str,
    coords: Sequence[str],
    edges: Any = None,
    *,
    by: Any = None,
    directions: int = 4,
    seed: int = 0,
    **options: Any,
) -> Figure:
    """Variograms of all rows, by direction, by region and by covariate, with no fit.

    Curves that lie apart show that the covariance changes. The footnote says where that is clear.

    Args:
        frame: A table.
        formula: The response and its trend, as for `Model`.
        coords: One to three columns.
        edges: As for `cr.variogram`.
        by: As for `cr.variogram`. By default the region and each covariate.
        directions: As for `cr.variogram`.
        seed: As for `cr.variogram`.
        **options: Those of `Model`, such as `lonlat`.

    Returns:
        A matplotlib `Figure`.
    """
    training, table = unfitted(frame, formula, coords, options)
    return draw_variograms(Exploration.of(training, table, edges, by, directions, seed))


def draw_variograms(found: Exploration) -> Figure:
    training, parts = found.training, list(found.table.groupby("by", sort=False))
    figure, axes = style.panels(
        len(parts), 2 if len(parts) in (2, 4) else 3, (3.1, 2.6), sharex=True
    )
    for each, (name, part) in zip(axes, parts, strict=True):
        _curves(each, part)
        each.set_title("All rows" if name == found.ALL else style.brief(f"By {name}"))
        each.set(xlim=(0, None), ylim=(0, 1.15 * each.get_ylim()[1]))
        each.set(xlabel=style.brief(f"Distance ({distance_unit(training)})"), ylabel="Semivariance")
        each.tick_params(labelbottom=True)
        style.few_ticks(each.xaxis, 4)
    start = "east" if in_degrees(training) else training.model.coords[0]
    notes = [
        *found.findings,
        f"Directions are anticlockwise from {start}." if len(training.model.coords) > 1 else "",
        f"Bins with under {_FEWEST_PAIRS} pairs are hollow.",
        *found.notes,
    ]
    title = f"Variograms of the least-squares residuals of {training.predictor_name}"
    return style.finish(figure, title, notes)


def _curves(axes: Axes, table: pd.DataFrame) -> None:
    levels, handles = list(table.groupby("level", sort=False)), []
    for k, (_, curve) in enumerate(levels):
        look: dict[str, Any] = {"color": style.colour(k), "marker": _MARKERS[k % 6], "ms": 3.2}
        few = curve["pairs"] < _FEWEST_PAIRS
        handles += axes.plot(curve["distance"][~few], curve["semivariance"][~few], lw=0.9, **look)
        axes.plot(
            curve["distance"][few], curve["semivariance"][few], ls="", mfc="white", mew=0.5, **look
        )
    if len(levels) > 1 or levels[0][0]:
        box = axes.legend(
            handles, ["-"] * len(handles), fontsize=7, frameon=False, labelspacing=0.2
        )
        for text, (label, _) in zip(box.get_texts(), levels, strict=True):
            text.set_text(style.brief(str(label), 24))
