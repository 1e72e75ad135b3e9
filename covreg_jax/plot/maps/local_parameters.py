"""Maps of the covariance's parts at each site."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from covreg_jax.diagnostics.accessors import Fitted, single
from covreg_jax.errors import CovregError
from covreg_jax.model.derived import distance_unit
from covreg_jax.model.local_parameters import local_means, local_table, require_main_field
from covreg_jax.plot import style
from covreg_jax.plot.maps.basemap import Basemap
from covreg_jax.plot.maps.facets import At, Facets, lay_out, sites_to_map
from covreg_jax.plot.maps.figure import one_quantity
from covreg_jax.plot.maps.layers import Layer

_MOST_ROWS = 100_000


def variance(
    fit: Fitted, grid: Any = None, *, at: At = None, basemap: Basemap | None = None
) -> Figure:
    """The variance of the process, without the nugget.

    Args:
        fit: A `Fit` or a `Selection`.
        grid: A table of cells. By default the fitted sites, or a grid over them.
        at: The times, replicates, periods or depths to show, as in `{"day": [12, 19]}`.
        basemap: Borders, a mask, a projection and units, as a `Basemap`.

    Returns:
        A matplotlib `Figure`.
    """
    label = f"Variance of {single(fit).training.field_scale}"
    return _field(fit, grid, at, basemap, "variance", "Process variance", label)


def nugget(
    fit: Fitted, grid: Any = None, *, at: At = None, basemap: Basemap | None = None
) -> Figure:
    """The variance of the noise, without any known measurement error.

    Args:
        fit: A `Fit` or a `Selection`.
        grid: A table of cells. By default the fitted sites, or a grid over them.
        at: The times, replicates, periods or depths to show, as in `{"day": [12, 19]}`.
        basemap: Borders, a mask, a projection and units, as a `Basemap`.

    Returns:
        A matplotlib `Figure`.
    """
    label = f"Variance of {single(fit).training.field_scale}"
    return _field(fit, grid, at, basemap, "nugget", "Nugget", label)


def smoothness(
    fit: Fitted, grid: Any = None, *, at: At = None, basemap: Basemap | None = None
) -> Figure:
    """The smoothness of the correlation.

    Args:
        fit: A `Fit` or a `Selection`.
        grid: A table of cells. By default the fitted sites, or a grid over them.
        at: The times, replicates, periods or depths to show, as in `{"day": [12, 19]}`.
        basemap: Borders, a mask, a projection and units, as a `Basemap`.

    Returns:
        A matplotlib `Figure`.
    """
    model = single(fit).model
    if model.structure.correlation.default is None:
        raise CovregError(f"The {model.correlation} correlation has no smoothness to map.")
    return _field(fit, grid, at, basemap, "smoothness", "Smoothness", "Smoothness (no unit)")


def ranges(
    fit: Fitted, grid: Any = None, *, at: At = None, basemap: Basemap | None = None
) -> Figure:
    """The geometric mean of the kernel's ranges along its axes.

    Args:
        fit: A `Fit` or a `Selection`.
        grid: A table of cells. By default the fitted sites, or a grid over them.
        at: The times, replicates, periods or depths to show, as in `{"day": [12, 19]}`.
        basemap: Borders, a mask, a projection and units, as a `Basemap`.

    Returns:
        A matplotlib `Figure`.
    """
    label = f"Range ({distance_unit(single(fit).training)})"
    note = "This is the geometric mean of the ranges along the kernel's axes."
    if len(single(fit).model.coords) == 1:
        note = ""
    return _field(fit, grid, at, basemap, "range", "Range", label, note)


def covariance_facets(
    fit: Fitted, grid: Any, at: At, basemap: Basemap | None, panels: int = 4
) -> Facets:
    """The rows to map, in one panel if the others would only repeat it."""
    best, frame = single(fit), sites_to_map(fit, grid)
    facets = lay_out(fit.training, frame, at, basemap, panels=panels, most=_MOST_ROWS)
    if len(facets.panels) == 1:
        return facets
    sites, first = best.scaled_sites(facets.frame), facets.panels[0]
    designs = [design for role, design in sites.designs.items() if role != "mean"]
    inputs = np.column_stack([*designs, sites.period, sites.mask])
    for panel in facets.panels[1:]:
        if not (
            np.array_equal(panel.points, first.points)
            and np.array_equal(inputs[panel.rows], inputs[first.rows])
        ):
            return facets
    return lay_out(fit.training, frame, at, basemap, panels=1, most=_MOST_ROWS)


def _field(
    fit: Fitted,
    grid: Any,
    at: At,
    basemap: Basemap | None,
    column: str,
    title: str,
    label: str,
    note: str = "",
) -> Figure:
    if column != "nugget":
        require_main_field(single(fit), f"A map of the {column}")
    facets = covariance_facets(fit, grid, at, basemap)
    table, centre = (local_table, "median") if column == "range" else (local_means, "mean")
    values = table(single(fit), facets.frame)[column].to_numpy()
    layer = Layer(values, label, "plasma", "positive")
    return one_quantity(
        facets, layer, f"{title}, posterior {centre}", [note, style.selection_note(fit)]
    )
