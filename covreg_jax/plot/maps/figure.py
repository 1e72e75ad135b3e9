"""Whole figures of maps: one quantity over several panels, or several quantities side by side."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from covreg_jax.plot import style
from covreg_jax.plot.maps.facets import Facets, Panel
from covreg_jax.plot.maps.layers import Layer, colour_bar, map_panels, paint

Overlay = Callable[[Axes, Panel], str]  # draws more on a panel, and gives a note about it


def one_quantity(
    sheet: Facets,
    layer: Layer | None,
    title: str,
    notes: Sequence[str] = (),
    overlay: Overlay | None = None,
) -> Figure:
    has_bar = layer is not None and not sheet.plane.is_line
    figure, axes = map_panels(sheet, len(sheet.panels), 2, has_bar)
    notes = list(notes)
    for each, panel in zip(axes, sheet.panels, strict=True):
        each.set_title(style.brief(panel.title))
        if layer is not None:
            notes += paint(each, sheet, panel, layer)
        if overlay is not None:
            notes.append(overlay(each, panel))
    if layer is not None and has_bar:
        colour_bar(figure, axes, layer)
    return style.finish(figure, title, notes + sheet.notes)


def side_by_side(
    maps: Sequence[tuple[Facets, Layer]], title: str, notes: Sequence[str] = ()
) -> Figure:
    """The first panel of each sheet, with its own colour bar."""
    sheets, notes = [sheet for sheet, _ in maps], list(notes)
    boxes = np.vstack([sheet.box for sheet in sheets])
    figure, axes = map_panels(sheets[0], len(maps), 2, min(len(maps), 2))
    for each, (sheet, layer) in zip(axes, maps, strict=True):
        panel = sheet.panels[0]
        notes += [*paint(each, sheet, panel, layer), *sheet.notes]
        each.set_title(style.brief(", ".join(filter(None, (layer.title, panel.title)))))
        each.set_xlim(boxes[:, 0].min(), boxes[:, 0].max())
        if not sheet.plane.is_line:
            each.set_ylim(boxes[:, 1].min(), boxes[:, 1].max())
            colour_bar(figure, [each], layer)
    return style.finish(figure, title, notes)
