"""`cr.grid`: regular cells over the sites, to predict on."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from covreg_jax.design.cubes import Times, at_times
from covreg_jax.errors import CovregError, warn
from covreg_jax.io.coordinates import coordinates
from covreg_jax.io.crs import WGS84, as_wkt, east_north, is_geographic, system_name
from covreg_jax.io.raster.grid import MAX_LATTICE_CELLS, axes_of
from covreg_jax.io.raster_covariates import add_covariates
from covreg_jax.io.read import as_frame
from covreg_jax.io.shapes import Shapes
from covreg_jax.util import lonlat as globe
from covreg_jax.util.counts import check_length
from covreg_jax.util.names import named_as_degrees

_CELLS_ACROSS = 150  # at least, along the longer side, if no size is given
_FAR, _OTHER_SIZE = 3, 300  # times the extent of a layer or the sites: signs of other units


class Area(NamedTuple):
    """The places that are within `distance` of a site, and in each of the layers."""

    sites: np.ndarray
    crs: str | None
    lonlat: bool
    distance: float | None
    layers: list[Shapes]

    @classmethod
    def of(cls, frame: pd.DataFrame, coords: Sequence[str], within: Any, lonlat: bool) -> "Area":
        sites = np.column_stack(coordinates(frame, coords))
        sites, crs = sites[np.isfinite(sites).all(axis=1)], system_of(frame, coords, lonlat)
        if not len(sites):
            raise CovregError("No row has both coordinates, so there is no area to cover.")
        if lonlat and not (is_geographic(crs) and np.abs(sites[:, 1]).max() <= 90):
            raise CovregError(
                "On the globe the coordinates are longitude and then latitude, and these are not. "
                "Swap them, or leave out lonlat=True."
            )
        limits = within if isinstance(within, list | tuple) else [within]
        distances = [check_length("within", each) for each in limits if isinstance(each, Real)]
        layers = [
            Shapes.of(each).near(sites[:, 0], sites[:, 1], crs)
            for each in limits
            if not isinstance(each, Real | None)
        ]
        area = cls(sites, crs, lonlat, min(distances, default=None), layers)
        for layer in layers:
            if not (crs and layer.crs):
                area._check_units(layer)
        return area

    def contains(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        inside = np.isfinite(x) & np.isfinite(y)
        for layer in self.layers:
            inside &= layer.contains(x, y, self.crs)
        if self.distance is not None:
            sites, points, reach = self.sites, np.column_stack([x, y])[inside], self.distance
            if self.lonlat:
                sites, points = globe.on_unit_sphere(sites), globe.on_unit_sphere(points)
                reach = globe.chord(reach) / globe.EARTH_RADIUS_KM
            inside[inside] = KDTree(sites).query(points, distance_upper_bound=2 * reach)[0] <= reach
        return inside

    def box(self) -> np.ndarray:
        """The lower left and the upper right corner."""
        x, y = self.sites.T
        middle = (x.min() + x.max()) / 2
        if self.lonlat and np.ptp(ends := globe.shortest_arc(x)) < min(np.ptp(x) - 1e-9, 340):
            middle = sum(ends) / 2  # the sites straddle the meridian where their count restarts

        def around(x: np.ndarray, y: np.ndarray) -> np.ndarray:
            points = np.column_stack([globe.wrap_near(x, middle) if self.is_degrees else x, y])
            return np.array([np.nanmin(points, axis=0), np.nanmax(points, axis=0)])

        boxes = [around(*layer.vertices(self.crs)) for layer in self.layers]
        for layer, box in zip(self.layers, boxes, strict=True) if self.is_degrees else ():
            latitudes = [*box[:, 1], *(poles := layer.poles(self.crs))]
            box[:, 1] = min(latitudes), max(latitudes)
            if np.ptp(box[:, 0]) > 350 or (poles and not is_geographic(layer.crs or self.crs)):
                box[:, 0] = middle - 180, middle + 180
        if self.distance is not None or not boxes:
            reach = np.full(2, self.distance or 0.0)
            if self.lonlat:
                farthest = min(np.abs(y).max() + reach[1] / globe.KM_PER_DEGREE, 89.9)
                reach *= _degrees_per_km(farthest)
            boxes.append(around(x, y) + np.outer([-1, 1], reach))
        box = np.array([np.max(boxes, axis=0)[0], np.min(boxes, axis=0)[1]])
        return box.clip([middle - 180, -90], [middle + 180, 90]) if self.is_degrees else box

    @property
    def is_degrees(self) -> bool:
        return is_geographic(self.crs)

    def _check_units(self, layer: Shapes) -> None:
        """Where the layer or the sites have no system, only their numbers can tell them apart."""
        outline = np.column_stack(layer.vertices(None))
        own, other = (np.array([xy.min(axis=0), xy.max(axis=0)]) for xy in (self.sites, outline))
        sizes = [float(np.linalg.norm(np.ptp(box, axis=0))) for box in (own, other)]
        gaps = np.maximum(own[0] - other[1], other[0] - own[1]).clip(0)
        is_far = np.linalg.norm(gaps[1:] if self.is_degrees else gaps) > _FAR * max(sizes)
        if self.is_degrees or is_geographic(layer.crs):
            is_odd = np.abs([own, other]).max() > 540
        else:
            is_odd = 0 < _OTHER_SIZE * sizes[0] < sizes[1]
        if not (is_far or is_odd):
            return
        spans = [
            f"{box[0, 0]:.7g} to {box[1, 0]:.7g} and {box[0, 1]:.7g} to {box[1, 1]:.7g} "
            f"({system_name(crs) if crs else 'no stated system'})"
            for box, crs in ((own, self.crs), (other, layer.crs))
        ]
        remedy = [] if self.crs else ["set crs (--crs) to the sites', such as 'EPSG:32633'"]
        remedy += [] if layer.crs else ["save the layer with its own"]
        text = (
            f"The sites span {spans[0]}, and {layer.name} spans {spans[1]}. They seem to be in "
            f"different coordinate systems, so {', and '.join(remedy)}."
        )
        if is_far:
            raise CovregError(f"The polygons and the sites do not overlap. {text}")
        warn(text)


def system_of(frame: pd.DataFrame, coords: Sequence[str], lonlat: bool) -> str | None:
    """The stated system, or else WGS 84 for what are plainly longitudes and latitudes."""
    if frame.attrs.get("crs") or lonlat:
        return as_wkt(frame.attrs.get("crs")) or WGS84
    named = len(coords) > 1 and named_as_degrees(*east_north(coords))
    return WGS84 if named and not (np.abs(coordinates(frame, coords)[1]) > 90).any() else None


def grid(
    frame: Any,
    coords: Sequence[str],
    cell: float | None = None,
    within: Any = None,
    *,
    lonlat: bool = False,
    crs: Any = None,
    times: Times | None = None,
    rasters: Mapping[str, str | Path] | None = None,
    slopes: Mapping[str, str] | None = None,
    slope_cells: int = 10,
) -> pd.DataFrame:
    """The centres of square cells, whose edges lie at multiples of their size.

    Args:
        frame: A table of the sites.
        coords: The names of its east and north coordinates.
        cell: The side of a cell, in the coordinates' units. By default a round number that gives
            150 to 375 cells along the longer side.
        within: A distance from the sites; or polygons, as "FILE", "FILE:LAYER", a GeoDataFrame or
            a shapely geometry; or a list of these, which must all hold. A cell is kept if its
            centre is within them. By default the cells cover the sites' rectangle.
        lonlat: Whether `cell` and a distance are km on the globe. The cells are then even in
            degrees, and square at the middle latitude.
        crs: The coordinates' system, by default `frame.attrs["crs"]`.
        times: For a cube of every cell at every time, as in `{"date": dates}`, or a column's name
            for the times that `frame` has. See `at_times`.
        rasters: Covariates, as for `add_covariates`.
        slopes: As for `add_covariates`.
        slope_cells: As for `add_covariates`.

    Returns:
        A row for each cell and time. `write_table` writes it, or results on it, as a raster.

    Example:
        >>> cr.grid(frame, ["x", "y"], cell=0.1).shape
        (100, 2)
    """
    names, frame = list(east_north(coords)), as_frame(frame, coords, crs).copy(deep=False)
    stated = frame.attrs["crs"] = as_wkt(crs) or as_wkt(frame.attrs.get("crs"))
    area = Area.of(frame, coords, within, lonlat)
    transform, shape = _lay_out(area, cell)
    x, y = (axis.ravel() for axis in np.meshgrid(*axes_of(transform, shape)))
    inside = area.contains(x, y)
    if not inside.any():
        raise CovregError("No cell's centre is within the area. Choose smaller cells.")
    cells = pd.DataFrame(dict(zip(names, (x[inside], y[inside]), strict=True))).rename_axis("cell")
    system = area.crs if lonlat else stated
    cells.attrs = {"raster": {"transform": transform, "shape": list(shape), "crs": system}}
    if system:
        cells.attrs |= {"crs": system, "coords": names}
    if rasters or slopes:
        cells = add_covariates(cells, names, rasters or {}, slopes=slopes, slope_cells=slope_cells)
    return cells if times is None else at_times(cells, times, frame)


def _lay_out(area: Area, cell: float | None) -> tuple[tuple[float, ...], tuple[int, int]]:
    """The affine coefficients of a raster with north at the top, and its rows and columns."""
    box = area.box()
    if (box[0] > box[1]).any() or not np.ptp(box, axis=0).any():
        raise CovregError(
            "There is no area to cover: the sites are at one place, or the limits in within= do "
            "not overlap. Give a larger distance, and check the coordinate systems."
        )
    scale = _degrees_per_km(box[:, 1].mean()) if area.lonlat else np.ones(2)
    if cell is None:
        most = (np.ptp(box, axis=0) / scale).max() / _CELLS_ACROSS
        power = 10.0 ** math.floor(math.log10(most))
        cell = max(step * power for step in (1, 2, 5) if step * power <= most * (1 + 1e-9))
    step = check_length("cell", cell) * scale
    if area.lonlat:  # a whole number of cells round the globe, and from the equator to a pole
        spans = np.array([360, 90])
        reached = np.array([np.ptp(box[:, 0]), np.abs(box[:, 1]).max()]) > spans - 1e-9
        step = np.where(reached, spans / np.round(spans / step).clip(1), step)
    first, last = np.floor(box[0] / step + 1e-9), np.ceil(box[1] / step - 1e-9)
    if area.is_degrees:  # no centre beyond a pole, and no meridian twice
        poles = np.floor(90 / step[1] + 0.5)
        first[1], last[1] = max(first[1], -poles), min(last[1], poles)
        last[0] = min(last[0], first[0] + np.floor(360 / step[0] + 1e-9))
    counts = (last - first).clip(1)
    if counts.prod() > MAX_LATTICE_CELLS:
        unit = "km" if area.lonlat else "the coordinates' units"
        raise CovregError(
            f"Cells of {cell:g}, in {unit}, make a grid of {counts[0]:,.0f} by {counts[1]:,.0f}, "
            f"and the limit is {MAX_LATTICE_CELLS:,} cells. Choose larger cells, or a smaller area."
        )
    left, top = first[0] * step[0], (first[1] + counts[1]) * step[1]
    transform = tuple(map(float, (step[0], 0, left, 0, -step[1], top)))
    return transform, (int(counts[1]), int(counts[0]))


def _degrees_per_km(latitude: float) -> np.ndarray:
    return np.array([1 / np.cos(np.radians(latitude)), 1.0]) / globe.KM_PER_DEGREE
