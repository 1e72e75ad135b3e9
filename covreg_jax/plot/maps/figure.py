"""Whole figures of maps: one quantity over several panels, or several quantities side by side."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from covreg_jax.plot import style
from covreg_jax.plot.maps.facets import Facets, Panel
from covreg_jax.plot.maps.layers import Layer, colour_bar, draw_layer, map_panels

Overlay = Callable[[Axes, Panel], str]  # draws more on a panel, and gives a note about it


def one_quantity(
    facets: Facets,
    layer: Layer | None,
    title: str,
    notes: Sequence[str] = (),
    overlay: Overlay | None = None,
) -> Figure:
    has_bar = layer is not None and not facets.plane.is_line
    figure, axes = map_panels(facets, len(facets.panels), 2, 1 if has_bar else 0)
    notes = list(notes)
    for each, panel in zip(axes, facets.panels, strict=True):
        each.set_title(style.brief(panel.title))
        if layer is not None:
            notes += draw_layer(each, facets, panel, layer)
        if overlay is not None:
            notes.append(overlay(each, panel))
    if layer is not None and has_bar:
        colour_bar(figure, axes, layer)
    return style.finish(figure, title, notes + facets.notes)


def side_by_side(
    maps: Sequence[tuple[Facets, Layer]], title: str, notes: Sequence[str] = ()
) -> Figure:
    """The first panel of each map, with its own colour bar."""
    notes, boxes = list(notes), np.vstack([facets.box for facets, _ in maps])
    figure, axes = map_panels(maps[0][0], len(maps), 2, min(len(maps), 2))
    for each, (facets, layer) in zip(axes, maps, strict=True):
        panel = facets.panels[0]
        notes += [*draw_layer(each, facets, panel, layer), *facets.notes]
        each.set_title(style.brief(", ".join(filter(None, (layer.title, panel.title)))))
        each.set_xlim(boxes[:, 0].min(), boxes[:, 0].max())
        if not facets.plane.is_line:
            each.set_ylim(boxes[:, 1].min(), boxes[:, 1].max())
            colour_bar(figure, [each], layer)
    return style.finish(figure, title, notes)
