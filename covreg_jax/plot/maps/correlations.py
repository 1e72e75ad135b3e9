"""The correlation around a few reference sites, for a stationary model and a nonstationary one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from covreg_jax.diagnostics.accessors import Fitted, is_stationary, single
from covreg_jax.diagnostics.correlation_maps import correlations, stationary_beside
from covreg_jax.errors import CovregError
from covreg_jax.plot import style
from covreg_jax.plot.maps.basemap import Basemap
from covreg_jax.plot.maps.facets import At, Facets, Panel, lay_out, sites_to_map
from covreg_jax.plot.maps.layers import Layer, colour_bar, draw_layer, map_panels

_MOST_ROWS, _MOST_POINTS = 30_000, 8
_CONTOURS = (0.25, 0.5, 0.75)
# As shares of the map's width and height.
_DEFAULT_PLACES = np.array([[0.25, 0.72], [0.75, 0.72], [0.25, 0.28], [0.75, 0.28]])


def correlation(
    fit: Fitted,
    grid: Any = None,
    *,
    stationary: Any = True,
    points: Any = None,
    names: Sequence[str] = ("Stationary", "Nonstationary"),
    at: At = None,
    basemap: Basemap | None = None,
) -> Figure:
    """The process's correlation with each of `points`, which move to the nearest row.

    Args:
        fit: A `Fit` or a `Selection`.
        grid: A table of cells. By default the fitted sites, or a grid over them.
        stationary: A fit to draw above this one. If true, a selection's stationary candidate is
            used, or else that model is fitted now by MAP. If false, it is left out.
        points: Up to eight places, in the order of `coords`. By default four spread over the map.
        names: The titles of the stationary fit and of this one.
        at: The times, replicates, periods or depths to show, as in `{"day": [12, 19]}`.
        basemap: Borders, a mask, a projection and units, as a `Basemap`.

    Returns:
        A matplotlib `Figure`.
    """
    best = single(fit)
    if isinstance(names, str) or len(names) != 2:
        raise CovregError("names takes two: the stationary fit's, and then this one's.")
    facets = lay_out(fit.training, sites_to_map(fit, grid), at, basemap, panels=1, most=_MOST_ROWS)
    panel = facets.panels[0]
    references = _nearest(facets, best.scaled_sites(facets.frame).mask, points)
    other, note = _stationary(fit, stationary)
    fits = [best] if other is None else [other, best]
    count = len(references)
    across = count if len(fits) > 1 else 2
    figure, axes = map_panels(facets, len(fits) * count, across, 0 if facets.plane.is_line else 1)
    notes = [
        "Posterior mean, without the nugget.",
        note,
        style.selection_note(fit),
        *facets.notes,
        facets.projection_note,
    ]
    for row, each in enumerate(fits):
        for k, values in enumerate(correlations(each, facets.frame, references)):
            layer = Layer(values, "Correlation", "YlGnBu", "share")
            here = axes[row * count + k]
            notes += draw_layer(here, facets, panel, layer)
            notes.append(_mark(here, facets, panel, values, references[k]))
            site = f"{names[row]}, site {k + 1}" if len(fits) > 1 else f"Site {k + 1}"
            here.set_title(style.brief(site, 28))
    if not facets.plane.is_line:
        colour_bar(figure, axes, facets, layer)
    title = ", ".join(filter(None, ("Correlation with the marked site", panel.title)))
    return style.finish(figure, title, notes)


def _stationary(fit: Fitted, given: Any) -> tuple[Any, str]:
    best = single(fit)
    if given is not True:
        return single(given) if given else None, ""
    if is_stationary(best.model):
        return None, "" if best.model.components else "The model is stationary."
    for _, candidate in fit.components:
        if is_stationary(candidate.model):
            return candidate, ""
    other = stationary_beside(best)
    rows = len(other.data)
    sample = f" to the residuals of {rows:,} rows" if rows < len(best.training.frame) else ""
    return other, f"The stationary model was fitted by MAP{sample}."


def _nearest(facets: Facets, mask: np.ndarray, points: Any) -> np.ndarray:
    box, order = facets.box, 1 if facets.plane.is_line else 2
    if not mask.any():
        raise CovregError("No row has all its covariates, so there is no correlation to draw.")
    if points is None:
        shares = np.c_[[0.2, 0.4, 0.6, 0.8], [0.5] * 4] if order == 1 else _DEFAULT_PLACES
        wanted = box[0] + shares * np.ptp(box, axis=0)
    else:
        wanted = facets.plane.wrapped(
            np.pad(checked_points(points, order), ((0, 0), (0, 2 - order)))
        )
        if ((wanted < box[0]) | (wanted > box[1])).any():
            raise CovregError(
                f"The points must lie on the map, from {box[0, :order].round(4).tolist()} to "
                f"{box[1, :order].round(4).tolist()}. Give them in the order of coords."
            )
    offsets = (facets.panels[0].points - wanted[:, None]) * [1, facets.plane.aspect(box)]
    return np.where(mask, np.linalg.norm(offsets, axis=2), np.inf).argmin(axis=1)


def checked_points(points: Any, order: int) -> np.ndarray:
    try:
        array = np.array(points, float, ndmin=2)
    except (TypeError, ValueError):
        array = np.full((1, order), np.nan)
    array = array.reshape(-1, 1) if order == 1 else array
    fits = array.shape[1:] == (order,) and 0 < len(array) <= _MOST_POINTS
    if not (fits and np.isfinite(array).all()):
        kind = "numbers" if order == 1 else "pairs, as in [(-105.5, 39.0)]"
        raise CovregError(f"points takes from 1 to {_MOST_POINTS} {kind}.")
    return array


def _mark(axes: Axes, facets: Facets, panel: Panel, values: np.ndarray, reference: int) -> str:
    if facets.plane.is_line:
        axes.axvline(panel.points[reference, 0], color=style.RED, lw=0.8)
        axes.set_ylim(0, 1.03)
        return ""
    axes.plot(
        *facets.on_paper(panel.points[reference]), "o", color=style.RED, mec="white", mew=0.7, ms=5
    )
    if (grid := panel.lattice) is None:
        return ""
    x, y = np.moveaxis(facets.on_paper(np.stack(np.meshgrid(grid.x, grid.y), axis=-1)), -1, 0)
    axes.contour(x, y, grid.spread(values), _CONTOURS, colors=style.INK, linewidths=0.35)
    return "Contours are at 0.25, 0.5 and 0.75."
