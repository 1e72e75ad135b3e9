"""A map's scale bar: in km on the ground where the map is tied to the Earth."""

import numpy as np
from matplotlib.axes import Axes
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from covreg_jax.errors import CovregError
from covreg_jax.io.crs import WGS84, reproject
from covreg_jax.model.derived import distance_unit
from covreg_jax.plot import style
from covreg_jax.plot.maps.axes import latitude_text
from covreg_jax.plot.maps.facets import Facets
from covreg_jax.util.lonlat import EARTH_RADIUS_KM, wrap_near

_EVEN = 1.05  # a scale that varies more than this over the map is given with its latitude
_CORNERS = {
    "lower left": (0, 0),
    "lower right": (1, 0),
    "upper left": (0, 1),
    "upper right": (1, 1),
}


def draw_scale_bar(axes: Axes, facets: Facets) -> None:
    plane, view = facets.plane, facets.view
    if not (facets.projection or plane.is_true_to_scale(view)):
        return
    scale, unit, where = _scale(facets)
    most = 0.3 * np.ptp(view[:, 0]) * scale
    power = 10 ** np.floor(np.log10(most))
    length = power * max(step for step in (1, 2, 5) if step * power <= most * (1 + 1e-9))
    shown = (1000 * length, "m") if unit == "km" and length < 1 else (length, unit)
    points = facets.on_paper(facets.panels[0].points)
    near = {
        name: (np.abs((points - view[0]) / np.ptp(view, axis=0) - corner) < [0.35, 0.15])
        .all(1)
        .sum()
        for name, corner in _CORNERS.items()
    }
    label = f"{style.number(shown[0])} {shown[1]}{where}"
    look = {"size_vertical": np.ptp(view[:, 1]) / 150, "sep": 2, "fontproperties": {"size": 7}}
    bar = AnchoredSizeBar(
        axes.transData, length / scale, label, min(near, key=near.__getitem__), 0.3, 0.4, **look
    )
    bar.patch.set(alpha=0.8, linewidth=0)
    axes.add_artist(bar)


def stated_unit(facets: Facets) -> str | None:
    """That which the basemap gives the coordinates."""
    stated = {facets.basemap.unit(n) for n in facets.plane.training.model.coords[:2]} - {None}
    return stated.pop() if len(stated) == 1 else None


def _scale(facets: Facets) -> tuple[float, str, str]:
    """The distance for one unit of the horizontal axis, its unit, and where that holds."""
    plane, box = facets.plane, facets.box
    # Short steps along the first coordinate: in the middle of the map, and near its bottom and top.
    starts = box[0] + np.ptp(box, axis=0) * np.array([[0.5, 0.5], [0.5, 0.05], [0.5, 0.95]])
    steps = np.stack([starts, starts + np.array([np.ptp(box[:, 0]) / 1e4, 0])])
    if (degrees := _in_degrees(facets, steps)) is None:
        return 1.0, stated_unit(facets) or distance_unit(plane.training), ""
    east, north = degrees[1, :, 0] - degrees[0, :, 0], degrees[1, :, 1] - degrees[0, :, 1]
    along = wrap_near(east, 0.0) * np.cos(np.radians(degrees[0, :, 1]))
    ground = EARTH_RADIUS_KM * np.radians(np.hypot(along, north))
    scales = ground / np.linalg.norm(np.subtract(*facets.on_paper(steps)), axis=1)
    latitude = round(degrees[0, 0, 1])
    where = f" at {latitude_text(latitude) if latitude else 'the equator'}"
    return scales[0], "km", where if scales.max() > _EVEN * scales.min() else ""


def _in_degrees(facets: Facets, points: np.ndarray) -> np.ndarray | None:
    """Longitudes and latitudes. A projection's own metres, such as Mercator's, may be far off."""
    plane = facets.plane
    if plane.degrees:
        return points[..., plane.east_first]
    if plane.crs is None:
        return None
    x, y = np.moveaxis(points[..., plane.east_first], -1, 0)
    try:
        degrees = np.stack(reproject(x, y, plane.crs, WGS84), axis=-1)
    except CovregError:  # a local system, or no pyproj
        return None
    return degrees if np.isfinite(degrees).all() else None
