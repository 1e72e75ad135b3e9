"""Values as colours on a map: an image on a grid, and elsewhere dots or bins."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap, LogNorm, Normalize
from matplotlib.dates import date2num
from matplotlib.figure import Figure

from covreg_jax.plot import style
from covreg_jax.plot.maps.facets import Facets, Panel
from covreg_jax.plot.maps.overlays import draw_borders, mask_path
from covreg_jax.plot.maps.scale_bar import draw_scale_bar

_MOST_DOTS = 20_000
_MOST_BINS = 300  # along the longer side
_TAILS = (0.005, 0.995)


@dataclass(frozen=True)
class Layer:
    """A value for each row of some facets, and how to colour it."""

    values: np.ndarray
    label: str
    palette: str = "viridis"
    scale: str = "linear"  # or "positive", "centred", "share", "date"
    levels: tuple[str, ...] = ()  # of a category, whose values are then its codes
    title: str = ""
    observed: bool = False  # along one coordinate, dots instead of a curve
    alpha: float = 1.0
    stations: np.ndarray | None = None  # each fitted row's value or NaN, to mark them by

    @cached_property
    def colours(self) -> ScalarMappable:
        if count := len(self.levels):
            few = count <= len(style.COLOURS)
            palette: Any = ListedColormap(style.COLOURS[:count]) if few else "viridis"
            edges = np.arange(count + 1) - 0.5
            return ScalarMappable(
                BoundaryNorm(edges, count) if few else Normalize(*edges[[0, -1]]), palette
            )
        low, high = self._limits()
        norm = LogNorm if self.scale == "positive" and 0 < 8 * low < high else Normalize
        return ScalarMappable(norm(low, high), self.palette)

    @cached_property
    def known(self) -> np.ndarray:
        return self.values[np.isfinite(self.values)]

    @property
    def is_constant(self) -> bool:
        return bool(len(self.known) and np.ptp(self.known) <= 1e-9 * np.abs(self.known).max())

    def _limits(self) -> tuple[float, float]:
        if self.scale == "share" or not len(self.known):
            return 0.0, 1.0
        (low, high), inner = (self.known.min(), self.known.max()), np.quantile(self.known, _TAILS)
        if 0 < np.ptp(inner) < (high - low) / 1.5:  # a few extremes would take all the colours
            low, high = inner
        if self.scale == "centred":
            return -max(-low, high, 1e-300), max(-low, high, 1e-300)
        spare = (abs(low) / 10 or 1.0) if self.is_constant else 0.0
        return low - spare, high + spare


def layer_of(column: pd.Series, label: str, **options: Any) -> Layer:
    """A layer of numbers, dates or categories."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.remove_unused_categories()
        codes = column.cat.codes.where(column.notna()).to_numpy(float)
        return Layer(codes, label, levels=tuple(map(str, column.cat.categories)), **options)
    if column.dtype.kind == "M":
        return Layer(date2num(column.to_numpy()), label, scale="date", **options)
    return Layer(column.to_numpy(float), label, **options)


def map_panels(facets: Facets, count: int, across: int, bars: int) -> tuple[Figure, list[Axes]]:
    """Empty maps of the facets' area, with space for so many colour bars across."""
    view, plane, across = facets.view, facets.plane, min(across, count)
    aspect = 1.0 if facets.projection or plane.is_line else plane.aspect(view)
    tall = 0.6 if plane.is_line else aspect * np.ptp(view[:, 1]) / np.ptp(view[:, 0])
    width = ({1: 6.0, 2: 4.2} if facets.projection else {1: 5.0, 2: 3.3}).get(across, 2.2)
    width, height = width / max(tall, 1), width * min(tall, 1)
    size = (max(width + 0.15, 3.6 / across) + (0.3 + 0.95 * bars) / across, height + 0.3)
    figure, axes = style.panels(count, across, size, sharex=True, sharey=not plane.is_line)
    for place, each in enumerate(axes):
        if facets.projection is None:
            plane.format_axes(each, view, width)
        else:
            facets.projection.draw_graticule(each, facets.box, view, max(int(1.3 * width), 4))
        if place + across < count:
            each.set_xlabel("")
        if place % across:
            each.set_ylabel("")
    if not plane.is_line:
        draw_borders(axes, facets)
        draw_scale_bar(axes[0], facets)
        figure.set_layout_engine("compressed")
    return figure, axes


def draw_layer(axes: Axes, facets: Facets, panel: Panel, layer: Layer) -> list[str]:
    """Draw a layer's values in one panel. Give notes on how it was done."""
    values, points = layer.values[panel.rows], panel.points
    notes = []
    if layer.is_constant and not layer.levels and layer.scale != "date":
        notes.append(f"{layer.label} is {style.number(layer.known[0])} everywhere.")
    if facets.plane.is_line:
        _along_line(axes, points[:, 0], values, layer)
        axes.set_ylabel(style.brief(facets.basemap.label(layer.label)))
        return notes
    known = np.isfinite(values)
    if not known.all():
        notes.append("Sites with no value are blank.")
    look: dict[str, Any] = {"norm": layer.colours.norm, "cmap": layer.colours.cmap}
    look["alpha"] = layer.alpha
    if (grid := panel.lattice) is not None:
        _show(axes, facets, grid.spread(values), panel.box, look)
        return notes
    points, values = points[known], values[known]
    places = pd.Series(values).groupby([points[:, 0], points[:, 1]], sort=False)
    summary = "the first row" if layer.levels else "the mean"
    if places.ngroups > _MOST_DOTS:
        _show(axes, facets, _binned(facets, points, values, bool(layer.levels)), facets.box, look)
        return [*notes, f"{len(values):,} rows are binned, and each bin shows {summary}."]
    if places.ngroups < len(values):
        merged = places.first() if layer.levels else places.mean()
        points, values = merged.index.to_frame().to_numpy(), merged.to_numpy()
        notes.append(f"Where rows share a place, the colour is that of {summary}.")
    inches = axes.get_position().width * axes.figure.bbox_inches.width  # type: ignore[union-attr]
    area = np.clip(500 * inches**2 / max(len(values), 1), 1.5, 40)
    look |= {"edgecolors": style.INK, "linewidths": 0.3 if area > 8 else 0}
    x, y = facets.on_paper(points).T
    axes.scatter(x, y, area, values, rasterized=len(values) > 2000, **look)
    return notes


def colour_bar(
    figure: Figure, axes: list[Axes], facets: Facets, layer: Layer, **place: Any
) -> None:
    norm, known = layer.colours.norm, layer.known
    below, above = (known < norm.vmin).any(), (known > norm.vmax).any()
    extend = "both" if below and above else "min" if below else "max" if above else "neither"
    if layer.scale == "share":
        extend = "neither"
    place = {"aspect": 24, "pad": 0.025} | place
    bar = figure.colorbar(layer.colours, ax=axes, extend=extend, alpha=layer.alpha, **place)
    bar.set_label(style.brief(facets.basemap.label(layer.label)))
    _ticks(bar.ax.yaxis, layer)
    if isinstance(norm, LogNorm):
        style.log_ticks(bar.ax.yaxis, norm.vmin or 1, norm.vmax or 1)


def _ticks(axis: Any, layer: Layer) -> None:
    if layer.levels:
        step = -(-len(layer.levels) // 12)
        labels = [style.brief(level, 16) for level in layer.levels[::step]]
        axis.set_ticks(range(0, len(layer.levels), step), labels)
        axis.set_ticks([], minor=True)
    elif layer.scale == "date":
        style.date_ticks(axis, 9)


def _show(
    axes: Axes, facets: Facets, image: np.ndarray, corners: np.ndarray, look: dict[str, Any]
) -> None:
    drawn: Any
    if facets.projection is None:
        look = look | {"extent": tuple(corners.T.flat), "aspect": axes.get_aspect()}
        drawn = axes.imshow(image, origin="lower", interpolation="none", **look)
    else:
        x, y = (np.linspace(corners[0, k], corners[1, k], image.shape[1 - k] + 1) for k in (0, 1))
        mesh = facets.projection(np.stack(np.meshgrid(x, y), axis=-1))
        drawn = axes.pcolormesh(mesh[..., 0], mesh[..., 1], image, rasterized=True, **look)
    if (path := mask_path(facets)) is not None:
        drawn.set_clip_path(path, axes.transData)


def _binned(facets: Facets, points: np.ndarray, values: np.ndarray, first: bool) -> np.ndarray:
    box = facets.box
    sides = np.ptp(box, axis=0) * [1, facets.plane.aspect(box)]
    longest = min(np.sqrt(len(values) / 4 * sides.max() / sides.min()), _MOST_BINS)
    shape = np.ceil(longest * sides / sides.max()).astype(int)
    column, row = ((points - box[0]) / np.ptp(box, axis=0) * shape).astype(int).T
    bins = pd.Series(values).groupby(row * shape[0] + column)
    merged, image = bins.first() if first else bins.mean(), np.full(shape[::-1], np.nan)
    image.flat[merged.index] = merged.to_numpy()
    return image


def _along_line(axes: Axes, x: np.ndarray, values: np.ndarray, layer: Layer) -> None:
    order = np.argsort(x, kind="stable")
    if layer.observed or layer.levels or len(np.unique(x)) < len(x):
        axes.plot(x, values, ".", color=style.BLUE, ms=4, rasterized=len(x) > 2000)
    else:
        axes.plot(x[order], values[order], color=style.BLUE)
    _ticks(axes.yaxis, layer)
