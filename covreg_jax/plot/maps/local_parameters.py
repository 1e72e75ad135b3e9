"""Maps of the covariance's parts: posterior means at each site."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from covreg_jax.diagnostics.accessors import single
from covreg_jax.errors import CovregError
from covreg_jax.model.local_parameters import local_table
from covreg_jax.model.units import distance_unit
from covreg_jax.plot import style
from covreg_jax.plot.maps.facets import At, Facets, lay_out, sites_to_map
from covreg_jax.plot.maps.figure import one_quantity
from covreg_jax.plot.maps.layers import Layer

_MOST_ROWS = 100_000


def variance(fit: Any, grid: Any = None, *, at: At = None) -> Figure:
    """The variance of the process, without the nugget."""
    label = f"Variance of {single(fit).training.encoder.response_name}"
    return _field(fit, grid, at, "variance", "Process variance", label)


def nugget(fit: Any, grid: Any = None, *, at: At = None) -> Figure:
    """The variance of the noise, without any known measurement error."""
    label = f"Variance of {single(fit).training.encoder.response_name}"
    return _field(fit, grid, at, "nugget", "Nugget", label)


def smoothness(fit: Any, grid: Any = None, *, at: At = None) -> Figure:
    """The smoothness of the correlation."""
    model = single(fit).model
    if model.structure.correlation.default is None:
        raise CovregError(f"The {model.correlation} correlation has no smoothness to map.")
    return _field(fit, grid, at, "smoothness", "Smoothness", "Smoothness (no unit)")


def ranges(fit: Any, grid: Any = None, *, at: At = None) -> Figure:
    """The geometric mean of the kernel's ranges along its axes."""
    label = f"Range ({distance_unit(single(fit).training)})"
    note = "This is the geometric mean of the ranges along the mean kernel's axes."
    return _field(
        fit, grid, at, "range", "Range", label, note * (len(single(fit).model.coords) > 1)
    )


def covariance_sheet(fit: Any, grid: Any, at: At, panels: int = 4) -> Facets:
    """The rows to map, in one panel if the others would only repeat it."""
    best, frame = single(fit), sites_to_map(fit, grid)
    sheet = lay_out(fit.training, frame, at, panels=panels, most=_MOST_ROWS)
    if len(sheet.panels) == 1:
        return sheet
    sites, first = best.scaled_sites(sheet.frame), sheet.panels[0]
    designs = [design for role, design in sites.designs.items() if role != "mean"]
    inputs = np.column_stack([*designs, sites.period, sites.mask])
    for panel in sheet.panels[1:]:
        if not (
            np.array_equal(panel.points, first.points)
            and np.array_equal(inputs[panel.rows], inputs[first.rows])
        ):
            return sheet
    return lay_out(fit.training, frame, at, panels=1, most=_MOST_ROWS)


def _field(
    fit: Any, grid: Any, at: At, column: str, title: str, label: str, note: str = ""
) -> Figure:
    sheet = covariance_sheet(fit, grid, at)
    values = local_table(single(fit), sheet.frame)[column].to_numpy()
    layer = Layer(values, label, "plasma", "positive")
    return one_quantity(sheet, layer, f"{title}, posterior mean", [note, style.whose(fit)])
