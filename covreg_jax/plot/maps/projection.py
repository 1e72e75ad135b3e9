"""Longitudes and latitudes on paper: the choice of a projection, and its graticule."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from covreg_jax.errors import CovregError
from covreg_jax.io.crs import as_wkt, is_angular, reproject, system_name
from covreg_jax.plot.maps.axes import latitude_text, longitude_text
from covreg_jax.util.lonlat import wrap_near

_SMALL, _POLAR = 12.0, 70.0  # degrees
_HALF_TURN = 179.999


class Projection(NamedTuple):
    name: str
    source: str
    target: str
    middle: float  # the map is cut at the opposite meridian

    @classmethod
    def of(cls, wanted: Any, box: np.ndarray, source: str) -> "Projection | None":
        """None where plain degrees serve: they are asked for, or the area is small."""
        middle = float(box[:, 0].mean())
        if wanted is None:
            return None
        if not (isinstance(wanted, str) and wanted == "auto"):
            target = str(as_wkt(wanted))
            name = system_name(target).replace("unknown", str(wanted))
            return None if is_angular(target) else cls(name, source, target, middle)
        if (found := _suited(box)) is None:
            return None
        name, definition = found
        definition += f" +lon_0={wrap_near(np.array(middle), 0)} +datum=WGS84"
        return cls(name, source, str(as_wkt(definition)), middle)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Any array whose last axis is the longitude and the latitude."""
        east = points[..., 0].clip(self.middle - _HALF_TURN, self.middle + _HALF_TURN)
        x, y = reproject(east, points[..., 1].clip(-90, 90), self.source, self.target)
        return np.stack([x, y], axis=-1)

    def view(self, points: np.ndarray) -> np.ndarray:
        """The far corners of a frame around these places."""
        placed = self(points)
        if not np.isfinite(placed).all():
            raise CovregError(
                f"The projection {self.name} does not reach every place on the map. "
                'Choose another, or projection="auto".'
            )
        ends = np.array([placed.min(axis=0), placed.max(axis=0)])
        return ends + np.array([[-0.02], [0.02]]) * np.ptp(ends, axis=0).max()

    def surroundings(self, box: np.ndarray) -> np.ndarray:
        """A box of degrees that holds all that the frame around `box` can show."""
        wider = box + np.array([[-0.5], [0.5]]) * np.ptp(box, axis=0).max()
        return wider.clip([self.middle - _HALF_TURN, -89.99], [self.middle + _HALF_TURN, 89.99])

    def draw_graticule(self, axes: Axes, box: np.ndarray, view: np.ndarray, count: int) -> None:
        """Meridians and parallels, named where they cross the bottom and the left of the frame."""
        wider = self.surroundings(box)
        for k, (axis, text) in enumerate(
            [(axes.xaxis, longitude_text), (axes.yaxis, latitude_text)]
        ):
            locator = MaxNLocator(
                count, steps=[1, 1.5, 3, 6, 10] if np.ptp(box[:, k]) > 90 else [1, 2, 5, 10]
            )
            step = np.diff(locator.tick_values(*box[:, k]))[0]
            values = step * np.arange(np.ceil(wider[0, k] / step), wider[1, k] / step)
            along = np.linspace(wider[0, 1 - k], wider[1, 1 - k], 200)
            degrees = np.stack(np.meshgrid(values, along, indexing="ij"), axis=-1)
            lines = self(degrees if k == 0 else degrees[..., ::-1])
            look: dict[str, Any] = {"colors": "#d0d0d0", "linewidths": 0.4, "zorder": 0}
            axes.add_collection(LineCollection(list(lines), **look), autolim=False)
            ticks = _ticks(lines, k, view, count)
            axis.set_ticks(list(ticks.values()), [text(values[line]) for line in ticks])
        axes.set(xlim=view[:, 0], ylim=view[:, 1], aspect=1)
        axes.spines[:].set_visible(True)


def _suited(box: np.ndarray) -> tuple[str, str] | None:
    """An equal-area projection, by the extent and its latitude."""
    (width, height), (south, north) = np.ptp(box, axis=0), box[:, 1].clip(-90, 90)
    centre, azimuthal = (south + north) / 2, "Lambert's azimuthal equal-area"
    if max(width, height) < _SMALL and abs(centre) < _POLAR:
        return None
    if width > 180 and (south > 20 or north < -20):
        return azimuthal, f"+proj=laea +lat_0={90 if centre > 0 else -90}"
    if width > 140 or height > 120:
        return "Equal Earth", "+proj=eqearth"
    if 15 < abs(centre) < _POLAR and width * np.cos(np.radians(centre)) > 1.25 * height:
        parallels = f"+lat_1={south + height / 6} +lat_2={north - height / 6}"
        return "Albers's equal-area conic", f"+proj=aea +lat_0={centre} {parallels}"
    return azimuthal, f"+proj=laea +lat_0={centre}"


def _ticks(lines: np.ndarray, k: int, view: np.ndarray, count: int) -> dict[int, float]:
    """By line, the place along axis k where it crosses the frame's first edge.

    On a map of the world lines end before the edge. They count if they are straight or come close.
    """
    ticks: dict[int, float] = {}
    for number, line in enumerate(lines):
        beyond = line[:, 1 - k] - view[0, 1 - k]
        crossings = np.flatnonzero(beyond[:-1] * beyond[1:] < 0)
        if len(crossings):
            at = crossings[0]
            share = beyond[at] / (beyond[at] - beyond[at + 1])
            place = line[at, k] + share * (line[at + 1, k] - line[at, k])
        elif np.ptp(line[:, k]) < 1 or 0 < beyond[0] < np.ptp(view[:, 1 - k]) / 20:
            place = line[0, k]
        else:
            continue
        apart = all(
            abs(place - other) > np.ptp(view[:, k]) / (2 * count) for other in ticks.values()
        )
        if apart and view[0, k] < place < view[1, k]:
            ticks[number] = float(place)
    return ticks
