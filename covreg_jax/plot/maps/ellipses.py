"""The kernel matrices: as ellipses on the map, and as points in the cone of valid ones."""

import dataclasses
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter

from covreg_jax.diagnostics.accessors import Fitted, covariates_of, single
from covreg_jax.diagnostics.ellipses import cone_points, cone_surface, outlines
from covreg_jax.errors import CovregError
from covreg_jax.model.derived import distance_unit
from covreg_jax.model.local_parameters import kernels_of, local_table, require_main_field
from covreg_jax.plot import style
from covreg_jax.plot.maps.axes import Plane
from covreg_jax.plot.maps.basemap import Basemap
from covreg_jax.plot.maps.data import covariate_layer
from covreg_jax.plot.maps.facets import At, Facets, Panel, sites_to_map
from covreg_jax.plot.maps.figure import one_quantity
from covreg_jax.plot.maps.layers import colour_bar
from covreg_jax.plot.maps.local_parameters import covariance_facets

_MOST_IN_CONE, _FEWEST_ELLIPSES = 1500, 12


def ellipses(
    fit: Fitted,
    grid: Any = None,
    *,
    across: int | None = None,
    at: At = None,
    basemap: Basemap | None = None,
) -> Figure:
    """The kernel's ellipse at `across` sites along the longer side, over its first covariate.

    Args:
        fit: A `Fit` or a `Selection`.
        grid: A table of cells. By default the fitted sites, or a grid over them.
        across: By default 14, or 9 in each of several panels.
        at: The times, replicates, periods or depths to show, as in `{"day": [12, 19]}`.
        basemap: Borders, a mask, a projection and units, as a `Basemap`.

    Returns:
        A matplotlib `Figure`.
    """
    best = single(fit)
    model = best.model
    require_main_field(best, "A map of ellipses")
    if len(model.coords) == 1:
        raise CovregError("Along one coordinate a kernel has no ellipse. Draw 'ranges' instead.")
    if across is not None and not (isinstance(across, int) and 1 <= across <= 100):
        raise CovregError(f"across is a whole number from 1 to 100, not {across!r}.")
    facets = covariance_facets(fit, grid, at, basemap)
    across = across or (14 if len(facets.panels) == 1 else 9)
    on_paper = np.array([1, facets.plane.aspect(facets.box)])
    spacing = (np.ptp(facets.box, axis=0) * on_paper).max() / across
    # A map that is not centred on high latitudes stretches ellipses there across each other.
    farthest = min(75 + abs(facets.box[:, 1].mean()) / 6, 89) // 1 if model.lonlat else np.inf
    mask, shapes = best.scaled_sites(facets.frame).mask, {}
    for panel in facets.panels:
        usable = mask[panel.rows]
        usable &= np.abs(panel.points[:, 1]) <= farthest
        chosen = _evenly_spread(facets, panel, usable, spacing / on_paper)
        kernels = kernels_of(local_table(best, facets.frame.iloc[panel.rows[chosen]]))
        centres = panel.points[chosen]
        shapes[panel.title] = centres, outlines(kernels, centres[:, 1] if model.lonlat else None)
    offsets = np.vstack([offsets for _, offsets in shapes.values()])
    if not len(offsets):
        raise CovregError("No row has all its covariates, so there is no ellipse to draw.")
    reach = np.quantile(np.linalg.norm(offsets * on_paper, axis=2).max(axis=1), 0.8)
    shrink = float(f"{max(reach / (0.5 * spacing), 1e-12):.1g}")

    def draw(axes: Axes, facets: Facets, panel: Panel) -> str:
        centres, offsets = shapes[panel.title]
        polygons = list(facets.on_paper(centres[:, None] + offsets / shrink))
        look = {
            "facecolors": style.RED + "30",
            "edgecolors": style.RED,
            "linewidths": 0.9,
            "zorder": 3,
        }
        axes.add_collection(PolyCollection(polygons, **look), autolim=False)  # type: ignore[arg-type]
        polar = np.abs(panel.points[:, 1]).max() > farthest
        return f"None is drawn beyond {farthest:g}° of latitude." if polar else ""

    layer = None
    if names := [name for name in covariates_of(model, ["kernel"]) if name not in model.coords]:
        layer = dataclasses.replace(covariate_layer(facets, names[0], palette="Greys"), alpha=0.45)
    size = f"1/{shrink:g} of" if shrink > 1 else f"{1 / shrink:.2g} times"
    notes = [
        "Each ellipse reaches one range from its site, by the posterior median"
        + (f", and is drawn at {size} its size." if shrink != 1 else "."),
        "It is the ellipsoid's shadow on these two axes." if len(model.coords) == 3 else "",
        style.selection_note(fit),
    ]
    return one_quantity(facets, layer, "Kernel ellipses", notes, [draw])


def cone(fit: Fitted, grid: Any = None) -> Figure:
    """Every 2×2 kernel matrix lies in a cone. This shows the part of it that the fit uses.

    Args:
        fit: A `Fit` or a `Selection`.
        grid: A table of cells. By default the fitted sites, or a grid over them.

    Returns:
        A matplotlib `Figure`.
    """
    best, frame = single(fit), sites_to_map(fit, grid)
    require_main_field(best, "The cone")
    if len(best.model.coords) != 2:
        raise CovregError("The cone is that of 2×2 kernels, and so needs two coordinates.")
    rows = np.random.default_rng(0).permutation(len(frame))[:_MOST_IN_CONE]
    rows = rows[best.scaled_sites(frame.iloc[rows]).mask]
    if not len(rows):
        raise CovregError("No row has all its covariates, so there is no kernel to draw.")
    facets = Facets(Plane.of(fit.training, frame), frame.iloc[rows], rows, [], [])
    points, tips = cone_points(best, best.scaled_sites(facets.frame))
    trace = 1.1 * points[:, :2].sum(axis=1).max()

    figure = Figure((6.4, 5.4), layout="constrained")
    axes: Any = figure.add_subplot(projection="3d", computed_zorder=False)
    cones = [(np.zeros(3), style.GREY), *((tip, style.BLUE) for tip in tips[:4])]
    for tip, colour in cones:
        surface = cone_surface(tip, max(trace, tip[:2].sum()))
        axes.plot_surface(*surface, color=colour, alpha=0.12, lw=0, shade=False, ccount=73)
        axes.plot_wireframe(*surface, color=colour, alpha=0.45, lw=0.4, rcount=2, ccount=12)
        axes.plot(*surface[:, -1], color=colour, lw=0.9)
    if names := covariates_of(best.model, ["kernel"]):
        layer = covariate_layer(facets, names[0], palette="inferno")
        colours = layer.colours.to_rgba(layer.values)
        colour_bar(figure, [axes], facets, layer, shrink=0.55, pad=0.1)
    axes.scatter(*points.T, s=9, c=colours if names else style.RED, depthshade=False, zorder=5)
    _format_cone(axes, trace, best, len(tips))
    notes = [
        f"Dots are the kernels at {len(rows):,} of {len(frame):,} rows,",
        "in the posterior draw whose kernels are nearest to the median ones.",
        style.selection_note(fit),
    ]
    return style.finish(figure, "The cone of kernel matrices", notes)


def _format_cone(axes: Any, trace: float, fit: Fitted, tips: int) -> None:
    unit = distance_unit(fit.training)
    unit = style.brief(f"({unit})²" if " " in unit else f"({unit}²)", 24)
    axes.set(xlim=(0, trace), ylim=(0, trace), zlim=(-trace / 2, trace / 2))
    for axis, entry in zip((axes.xaxis, axes.yaxis, axes.zaxis), ("₁₁", "₂₂", "₁₂"), strict=True):
        axis.set_label_text(f"Σ{entry} {unit}")
        style.few_ticks(axis, 4)
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}".replace("-", "−")))
        axis.set_pane_color("white")
    axes.view_init(elev=20, azim=-28)
    axes.set_box_aspect((1, 1, 0.9), zoom=0.92)
    axes.grid(False)
    labels = {"Positive definite matrices": style.GREY, "Ψ plus a matrix of rank 1": style.BLUE}
    handles = [Patch(color=colour, alpha=0.35, label=label) for label, colour in labels.items()]
    axes.legend(
        handles=handles if tips else handles[:1], loc="upper left", frameon=False, fontsize=8
    )


def _evenly_spread(
    facets: Facets, panel: Panel, usable: np.ndarray, cell: np.ndarray
) -> np.ndarray:
    """Every so many cells of a grid, or else the row nearest the middle of each coarse cell."""
    if (grid := panel.lattice) is not None:
        steps = np.ceil(cell / [grid.x[1] - grid.x[0], grid.y[1] - grid.y[0]] - 0.25).clip(1)
        sides = np.array([len(grid.x), len(grid.y)])
        blocks = (sides // steps).clip(1)  # whole ones only, so that the edge cuts no ellipse
        start = (sides - 1 - (blocks - 1) * steps) // 2
        block, within = np.divmod(np.column_stack([grid.column, grid.row]) - start, steps)
        on_step = ((within == 0) & (block >= 0) & (block < blocks)).all(axis=1)
        if (on_step & usable).sum() >= _FEWEST_ELLIPSES:  # a thin coast can slip between them
            return np.flatnonzero(on_step & usable)
    rows, span = np.flatnonzero(usable), np.ptp(facets.box, axis=0)
    place = (panel.points[rows] - facets.box[0]) / span * np.round(span / cell).clip(1)
    order = np.argsort(np.linalg.norm(place % 1 - 0.5, axis=1), kind="stable")
    return rows[order[np.unique(np.floor(place[order]), axis=0, return_index=True)[1]]]
