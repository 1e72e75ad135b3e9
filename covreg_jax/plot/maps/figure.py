"""Whole figures of maps: one quantity over several panels, or several quantities side by side."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from covreg_jax.plot import style
from covreg_jax.plot.maps.facets import Facets, Panel
from covreg_jax.plot.maps.layers import Layer, colour_bar, draw_layer, map_panels
from covreg_jax.plot.maps.overlays import draw_stations

Overlay = Callable[[Axes, Facets, Panel], str]  # draws more on a panel, and gives a note about it


def one_quantity(
    facets: Facets,
    layer: Layer | None,
    title: str,
    notes: Sequence[str] = (),
    overlays: Sequence[Overlay] = (),
) -> Figure:
    has_bar = layer is not None and not facets.plane.is_line
    count = len(facets.panels)
    across = 2 if count in (2, 4) else 3 if count < 10 else 4
    figure, axes = map_panels(facets, count, across, 1 if has_bar else 0)
    notes = list(notes)
    for each, panel in zip(axes, facets.panels, strict=True):
        each.set_title(style.brief(panel.title))
        if layer is not None:
            notes += draw_layer(each, facets, panel, layer)
        notes += [overlay(each, facets, panel) for overlay in _with_stations(overlays, layer)]
    if layer is not None and has_bar:
        colour_bar(figure, axes, facets, layer)
    return style.finish(figure, title, [*notes, *facets.notes, facets.projection_note])


def side_by_side(
    maps: Sequence[tuple[Facets, Layer]],
    title: str,
    notes: Sequence[str] = (),
    overlays: Sequence[Overlay] = (),
) -> Figure:
    """The first panel of each map, with its own colour bar, in the last one's projection."""
    notes, whole = list(notes), replace(maps[-1][0], panels=[each.panels[0] for each, _ in maps])
    figure, axes = map_panels(whole, len(maps), 2, min(len(maps), 2))
    for each, (facets, layer) in zip(axes, maps, strict=True):
        facets, panel = replace(facets, projection=whole.projection), facets.panels[0]
        notes += [*draw_layer(each, facets, panel, layer), *facets.notes]
        notes += [overlay(each, facets, panel) for overlay in _with_stations(overlays, layer)]
        each.set_title(style.brief(", ".join(filter(None, (layer.title, panel.title)))))
        if not facets.plane.is_line:
            colour_bar(figure, [each], facets, layer)
    return style.finish(figure, title, [*notes, whole.projection_note])


def _with_stations(overlays: Sequence[Overlay], layer: Layer | None) -> Sequence[Overlay]:
    if layer is None or layer.stations is None:
        return overlays
    return [*overlays, partial(draw_stations, values=layer.stations, colours=layer.colours)]
