"""What is drawn over a map's colours: borders, the mask's edge, stations and hatching."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.path import Path

from covreg_jax.diagnostics.accessors import Fitted, column_of, single
from covreg_jax.diagnostics.information import uninformed
from covreg_jax.errors import warn
from covreg_jax.plot import style
from covreg_jax.plot.maps.facets import Facets, Panel
from covreg_jax.util.names import has_column

_MOST_CIRCLES, _MOST_STATIONS = 500, 10_000


def draw_borders(axes: list[Axes], facets: Facets) -> None:
    for layer in facets.basemap.border_layers:
        lines = _placed(facets, layer.lines)
        if not lines:
            warn(f"No border of {layer.name} lies on the map. Check its coordinate system.")
        for each in axes:
            look: dict[str, Any] = {"colors": style.INK, "linewidths": 0.4, "zorder": 2.5}
            each.add_collection(LineCollection(lines, **look), autolim=False)


def mask_path(facets: Facets) -> Path | None:
    mask = facets.basemap.mask_layer
    if mask is None or not (rings := _placed(facets, mask.rings)):
        return None
    return Path.make_compound_path(*(Path(ring, closed=True) for ring in rings))


def training_rows(facets: Facets, panel: Panel) -> np.ndarray:
    """The fitted rows at the panel's time and in its replicate."""
    training = facets.plane.training
    model, chosen = training.model, np.ones(len(training.frame), bool)
    for name in filter(None, (model.replicate, model.time, *model.coords[2:])):
        if has_column(facets.frame, name):  # a map of a whole period has none
            shown = column_of(training, facets.frame.iloc[panel.rows], name)
            chosen &= training.frame[name].isin(shown.unique()).to_numpy()
    return np.flatnonzero(chosen)


def draw_stations(
    axes: Axes,
    facets: Facets,
    panel: Panel,
    values: np.ndarray | None = None,
    colours: ScalarMappable | None = None,
) -> str:
    """Where the panel shows cells. Given each fitted row's value, they take the map's colours."""
    if not (facets.basemap.stations and _shows_cells(facets, panel)):
        return ""
    rows = training_rows(facets, panel)
    if values is not None:
        known = rows[np.isfinite(values[rows])]
        rows, values = (known, values) if len(known) else (rows, None)
    sites = facets.plane.points(facets.plane.training.frame)[rows]
    places, place = np.unique(sites, axis=0, return_inverse=True)
    if not 0 < len(places) <= _MOST_STATIONS:
        return f"The {len(places):,} observed sites are too many to mark." if len(places) else ""
    x, y = facets.on_paper(places).T
    crowding = len(x) * min(len(facets.panels), 6) ** 0.6
    if values is None or colours is None:
        if len(x) > _MOST_CIRCLES:
            axes.scatter(x, y, 0.9, "black", edgecolors="white", linewidths=0.1, zorder=3)
            return "Dots mark the observed sites."
        area = np.clip(1500 / crowding, 1.5, 8)
        axes.scatter(x, y, area, "white", edgecolors=style.INK, linewidths=0.35, zorder=3)
        return "Circles mark the observed sites."
    norm: Any = colours.norm
    area = np.clip(4000 / crowding, 2.5, 26)
    means = (np.bincount(place, values[rows]) / np.bincount(place)).clip(norm.vmin, norm.vmax)
    look: dict[str, Any] = {"edgecolors": "white", "linewidths": np.sqrt(area) / 9, "zorder": 3}
    axes.scatter(x, y, area, means, norm=norm, cmap=colours.cmap, **look)
    averaged = ", on average," * (len(rows) > len(x))
    return f"Circles show what was observed{averaged} in the same colours."


def draw_hatching(axes: Axes, facets: Facets, panel: Panel, fit: Fitted) -> str:
    if not (facets.basemap.hatch and _shows_cells(facets, panel)):
        return ""
    marked = uninformed(single(fit), facets.frame.iloc[panel.rows])
    if not marked.any():
        return ""
    meaning = "the data hardly inform: they explain under a quarter of the surface's variance."
    if (grid := panel.lattice) is None:
        x, y = facets.on_paper(panel.points[marked]).T
        axes.plot(x, y, "x", color="white", ms=2, mew=0.4, rasterized=True)
        return f"Crosses mark cells that {meaning}"
    # An empty border, so that the contour closes along the edges of the outermost cells.
    image = np.pad(np.nan_to_num(grid.spread(marked)), 1)
    x, y = (np.pad(axis, 1, "reflect", reflect_type="odd") for axis in (grid.x, grid.y))
    x, y = np.moveaxis(facets.on_paper(np.stack(np.meshgrid(x, y), axis=-1)), -1, 0)
    area = axes.contourf(x, y, image, [0.5, 1.5], colors="none", hatches=["/////"], zorder=2)
    area.set(edgecolor="white", linewidth=0, hatch_linewidth=0.5)
    if (path := mask_path(facets)) is not None:
        area.set_clip_path(path, axes.transData)
    return f"Hatching marks cells that {meaning}"


def _shows_cells(facets: Facets, panel: Panel) -> bool:
    """A raster's cells in another coordinate system form no lattice."""
    return panel.lattice is not None or "raster" in facets.frame.attrs


def _placed(facets: Facets, within: Any) -> list[np.ndarray]:
    """On paper, what a layer's method finds `within` a box around the map."""
    order, box = facets.plane.east_first, facets.box
    if facets.projection is not None:
        box = facets.projection.surroundings(box)
    elif facets.plane.degrees:
        box = box.clip([box[:, 0].mean() - 179.999, -90], [box[:, 0].mean() + 179.999, 90])
    lines = [line[:, order] for line in within(box[:, order], facets.plane.crs)]
    if not lines:
        return []
    return np.split(facets.on_paper(np.vstack(lines)), np.cumsum([*map(len, lines)])[:-1])
