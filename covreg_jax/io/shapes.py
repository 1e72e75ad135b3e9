"""Layers of polygons and lines: outlines to keep cells within, regions, and borders to draw."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from covreg_jax.errors import CovregError
from covreg_jax.io import date_line
from covreg_jax.io.crs import is_angular, is_geographic, reproject, system_name
from covreg_jax.io.parquet import has_geometry
from covreg_jax.io.points import LAYER_SIGNATURES, open_geojson, open_layer, system_of
from covreg_jax.io.source import Options, reading, require, signature, split_name
from covreg_jax.util.lonlat import EARTH_RADIUS_KM, wrap_near

_PURPOSE = "A layer of polygons or lines"
_SEGMENTS = 200  # across a map, so that a straight border can bend in another system
_AROUND = np.exp(2j * np.pi * (np.arange(8) + 0.4) / 8)  # off the usual directions of borders
_BESIDE = 1e-9  # times the coordinates' size: far above their rounding


@dataclass(frozen=True, eq=False)
class Shapes:
    """Where either the layer or the rows have no coordinate system, they share the other's."""

    name: str
    given: np.ndarray  # the geometries, before any repair
    attributes: pd.DataFrame
    crs: str | None

    @classmethod
    def of(cls, source: Any) -> "Shapes":
        """From "FILE", "FILE:LAYER", a GeoDataFrame, a GeoSeries or a shapely geometry."""
        if isinstance(source, Shapes):
            return source
        geopandas, shapely = require("geopandas", _PURPOSE), require("shapely", _PURPOSE)
        name, layer = "the layer", source
        if isinstance(source, str | os.PathLike):
            name, layer = Path(source).name, _read(source)
        elif isinstance(source, shapely.Geometry | geopandas.GeoSeries):
            layer = geopandas.GeoDataFrame(geometry=geopandas.GeoSeries(source))
        if not (isinstance(layer, geopandas.GeoDataFrame) and layer.active_geometry_name):
            raise CovregError(
                "Polygons and lines come as a file's path, a GeoDataFrame or a shapely geometry, "
                f"not as a {type(source).__name__}."
            )
        if not np.isfinite(shapely.get_coordinates(layer.geometry.to_numpy())).all():
            raise CovregError(f"A vertex in {name} is missing or infinite. Correct the layer.")
        geometries = shapely.force_2d(layer.geometry.to_numpy())
        if not (shapely.length(geometries) > 0).any():
            raise CovregError(f"There are no polygons or lines in {name}. Give a layer of those.")
        attributes = pd.DataFrame(layer.drop(columns=layer.active_geometry_name))
        return cls(name, geometries, attributes, system_of(layer))

    def near(self, x: np.ndarray, y: np.ndarray, crs: str | None) -> "Shapes":
        """As it is meant beside these sites, if they are on the globe: see `date_line`."""
        wide = date_line.with_jumps(self.given)
        if not (crs and is_angular(self.crs or crs) and len(wide)):
            return self
        sites, geometries = np.column_stack(reproject(x, y, crs, self.crs)), self.given.copy()
        for feature in wide:
            geometries[feature] = date_line.continuous(geometries[feature], sites, self.name)
        return replace(self, given=geometries)

    @cached_property
    def geometries(self) -> np.ndarray:
        return require("shapely", _PURPOSE).make_valid(self.given)

    @cached_property
    def areas(self) -> np.ndarray:
        """Each feature's polygons, or else what its lines enclose."""
        shapely = require("shapely", _PURPOSE)
        areas = self.geometries.copy()
        lines = shapely.get_dimensions(areas) == 1
        areas[lines] = shapely.build_area(shapely.node(areas[lines]))
        if not (shapely.area(areas) > 0).any():
            raise CovregError(
                f"The lines of {self.name} enclose no area. Give polygons, or closed lines."
            )
        shapely.prepare(areas)
        return areas

    def sizes(self, crs: str | None) -> np.ndarray:
        """Each feature's area in the layer's own units, or in km² if `crs` has them as degrees."""
        shapely = require("shapely", _PURPOSE)
        if not is_angular(crs):
            return np.nan_to_num(shapely.area(self.areas))

        def equal_area(degrees: np.ndarray) -> np.ndarray:
            east, north = np.radians(degrees).T
            return EARTH_RADIUS_KM * np.column_stack([east, np.sin(north)])

        return np.nan_to_num(shapely.area(shapely.transform(self._in_short_edges(), equal_area)))

    def members(self, x: np.ndarray, y: np.ndarray, crs: str | None) -> np.ndarray:
        """Two rows of positions: a feature, and a point that lies in it or on its edge."""
        shapely = require("shapely", _PURPOSE)
        pairs = self._pairs(*self._placed(x, y, crs))
        if not pairs.size:
            left, bottom, right, top = shapely.total_bounds(self.areas)
            raise CovregError(
                f"No row lies in {self.name}. It spans {left:.7g} to {right:.7g} and {bottom:.7g} "
                f"to {top:.7g} ({system_name(self.crs) if self.crs else 'no stated system'}), and "
                f"the rows span {np.nanmin(x):.7g} to {np.nanmax(x):.7g} and {np.nanmin(y):.7g} "
                f"to {np.nanmax(y):.7g}. Choose smaller cells, if these are cells. Set crs to the "
                "rows' coordinate system, such as 'EPSG:4326', and give the east coordinate first."
            )
        return pairs

    def shares(
        self, x: np.ndarray, y: np.ndarray, crs: str | None, of_feature: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Regions, the points in them, and each point's share. A region is some features.

        A point on a border is shared as its surroundings are: by half on an edge, and by a quarter
        where four squares meet. Where regions overlap, it is wholly in each.
        """
        features, points = self.members(x, y, crs)
        region, points = np.unique([of_feature[features], points], axis=1)
        shares, shared = np.ones(len(points)), np.flatnonzero(np.bincount(points) > 1)
        if not len(shared):
            return region, points, shares
        east, north, turns = self._placed(x[shared], y[shared], crs)
        size = np.abs(require("shapely", _PURPOSE).total_bounds(self.areas)).max()
        keys, hits, anywhere = points * len(of_feature) + region, 0 * shares, np.zeros(len(x))
        for step in _BESIDE * size * _AROUND:
            features, beside = self._pairs(east + step.real, north + step.imag, turns)
            hits += np.isin(keys, shared[beside] * len(of_feature) + of_feature[features])
            anywhere[np.unique(shared[beside])] += 1
        np.divide(hits, anywhere[points], out=shares, where=anywhere[points] > 0)
        return region, points, shares

    def poles(self, crs: str | None) -> list[float]:
        """The latitudes of those that lie in a polygon, where `crs` is in degrees."""
        latitudes = np.array([-90.0, 90.0])
        return list(latitudes[self._pairs(*self._placed(np.zeros(2), latitudes, crs))[1]])

    def contains(self, x: np.ndarray, y: np.ndarray, crs: str | None) -> np.ndarray:
        inside = np.zeros(len(x), bool)
        inside[self.members(x, y, crs)[1]] = True
        return inside

    def vertices(self, crs: str | None) -> tuple[np.ndarray, np.ndarray]:
        """Points all along the polygons' edges, in another system."""
        shapely = require("shapely", _PURPOSE)
        x, y = shapely.get_coordinates(self._in_short_edges()).T
        return reproject(x, y, self.crs, crs)

    def lines(self, box: np.ndarray, crs: str | None) -> list[np.ndarray]:
        """The lines and the polygons' edges near a box, whose rows are its two far corners."""
        shapely = require("shapely", _PURPOSE)
        parts = shapely.get_parts(shapely.get_parts(self.geometries))
        edges = np.where(shapely.get_dimensions(parts) == 2, shapely.boundary(parts), parts)
        parts = self._clipped(edges, box, crs)
        return [shapely.get_coordinates(part) for part in parts[shapely.length(parts) > 0]]

    def rings(self, box: np.ndarray, crs: str | None) -> list[np.ndarray]:
        """The outline of all the polygons near a box. Holes run against the rings around them."""
        shapely = require("shapely", _PURPOSE)
        parts = self._clipped(np.array([shapely.union_all(self.areas)]), box, crs)
        rings = shapely.get_rings(shapely.normalize(parts[shapely.area(parts) > 0]))
        return [shapely.get_coordinates(ring) for ring in rings]

    def _in_short_edges(self) -> np.ndarray:
        shapely = require("shapely", _PURPOSE)
        size = np.ptp(shapely.total_bounds(self.areas).reshape(2, 2), axis=0).max()
        return shapely.segmentize(self.areas, size / _SEGMENTS)

    def _placed(
        self, x: np.ndarray, y: np.ndarray, crs: str | None
    ) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
        """In the layer's system, with each way in which it may count their longitudes."""
        east, north = reproject(x, y, crs, self.crs)
        if is_angular(self.crs or crs) and not (np.abs(north) > 90).any():
            return wrap_near(east, 0.0), north, date_line.TURNS
        return east, north, (0,)

    def _pairs(self, east: np.ndarray, north: np.ndarray, turns: tuple[int, ...]) -> np.ndarray:
        shapely = require("shapely", _PURPOSE)
        order, found = np.argsort(east), [np.empty((2, 0), int)]
        for turn in turns:
            ordered = east[order] + turn
            for feature, (left, bottom, right, top) in enumerate(shapely.bounds(self.areas)):
                rows = order[ordered.searchsorted(left) : ordered.searchsorted(right, "right")]
                rows = rows[(north[rows] >= bottom) & (north[rows] <= top)]
                rows = rows[
                    shapely.intersects_xy(self.areas[feature], east[rows] + turn, north[rows])
                ]
                found.append(np.stack([np.full(len(rows), feature), rows]))
        return np.hstack(found)

    def _clipped(self, geometries: np.ndarray, box: np.ndarray, crs: str | None) -> np.ndarray:
        """Cut first: far parts of a layer of the world have no place in a local system."""
        shapely = require("shapely", _PURPOSE)
        x, y = (axis.ravel() for axis in np.meshgrid(*np.linspace(box[0], box[1], 21).T))
        east, north = reproject(x, y, crs, self.crs)
        if degrees := is_angular(self.crs or crs):
            east = wrap_near(east, x.mean() if is_geographic(crs) else east[len(east) // 2])
        low, high = np.nanmin([east, north], axis=1), np.nanmax([east, north], axis=1)
        turned = date_line.turned(geometries) if degrees else [geometries]
        parts = shapely.get_parts(shapely.intersection(np.hstack(turned), shapely.box(*low, *high)))

        def moved(points: np.ndarray) -> np.ndarray:
            east, north = reproject(points[:, 0], points[:, 1], self.crs, crs)
            return np.column_stack([wrap_near(east, x.mean()) if is_angular(crs) else east, north])

        return shapely.transform(shapely.segmentize(parts, (high - low).max() / _SEGMENTS), moved)


def _read(source: str | os.PathLike) -> Any:
    file, layer = split_name(source)
    with reading(file, layer) as path:
        start, options = signature(path), Options(layer=layer)
        if start.startswith(LAYER_SIGNATURES):
            remedy = "Name one of its layers after a colon, as in FILE:LAYER."
            return open_layer(path, options, [], "Polygon|Line|Unknown", remedy)
        if start.startswith(b"PAR1") and has_geometry(path):
            return require("geopandas", _PURPOSE).read_parquet(path)
        if b"{" in start or path.suffix.lower() in (".json", ".geojson"):
            return open_geojson(path, options, [])
        raise CovregError(
            "It is no GeoPackage, shapefile, GeoJSON, FlatGeobuf or GeoParquet. "
            "Convert it to one of these with ogr2ogr, or in a GIS."
        )
