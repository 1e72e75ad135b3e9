"""Suggested sites, on a map of the uncertainty that they would lower."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from covreg_jax.diagnostics.accessors import Fitted
from covreg_jax.errors import CovregError
from covreg_jax.plot import style
from covreg_jax.plot.maps.basemap import Basemap
from covreg_jax.plot.maps.facets import At, Facets, Panel
from covreg_jax.plot.maps.figure import one_quantity
from covreg_jax.plot.maps.overlays import draw_stations
from covreg_jax.plot.maps.predictions import predicted, sd_layer

_MOST_LISTED = 15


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
        at: The time, replicate, period or third coordinate to show, as in `{"day": 12}`.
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
