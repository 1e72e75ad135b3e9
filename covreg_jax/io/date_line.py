"""Outlines in degrees whose longitudes jump where their count restarts, as from 180 to −180.

Such an outline is made continuous, so that it runs past 180. One that then goes once round the
globe is closed through the nearer pole. Nothing is cut, so longitudes may be counted from anywhere.
"""

from typing import Any

import numpy as np

from covreg_jax.errors import warn
from covreg_jax.io.source import require
from covreg_jax.util.lonlat import wrap_near

TURNS = (-360, 0, 360)  # a layer may count longitudes from another meridian
_CLOSE = 0.01  # degrees


def with_jumps(geometries: np.ndarray) -> np.ndarray:
    """The places of those that may have an edge of over 180 degrees."""
    left, bottom, right, top = _shapely().bounds(geometries).T
    in_degrees = (np.maximum(-bottom, top) <= 90) & (right - left <= 360 + _CLOSE)
    return np.flatnonzero(in_degrees & (right - left > 180))


def continuous(geometry: Any, sites: np.ndarray, name: str) -> Any:
    """`sites` has a row for each longitude and latitude, and tells which way round is meant."""
    shapely = _shapely()
    parts = list(shapely.get_parts(shapely.get_parts(geometry)))
    found = [_part(part, sites, name) for part in parts]
    if all(new is old for new, old in zip(found, parts, strict=True)):
        return geometry
    return shapely.union_all(shapely.make_valid(found))


def _part(part: Any, sites: np.ndarray, name: str) -> Any:
    shapely = _shapely()
    is_polygon = part.geom_type == "Polygon"
    shell = shapely.get_coordinates(part.exterior if is_polygon else part)
    if not _jumps(shell).any():
        return part
    if not (is_polygon or (part.is_closed and len(shell) > 3)):
        return shapely.LineString(_unwrapped(shell))
    if _goes_the_long_way(shell, short := _enclosed(shell), sites, name):
        return part
    for ring in part.interiors if is_polygon else ():
        hole = _enclosed(shapely.get_coordinates(ring))
        short = short.difference(shapely.union_all(turned(hole)))
    return short


def turned(geometries: Any) -> list[Any]:
    """A copy for each way to count the longitudes."""
    shift = _shapely().transform
    return [shift(geometries, lambda xy, turn=turn: xy + np.array([turn, 0])) for turn in TURNS]


def _jumps(ring: np.ndarray) -> np.ndarray:
    """By edge. One from end to end of the map, between two meridians, is a side of that map."""
    steps = np.abs(np.diff(ring[:, 0]))
    along = steps < _CLOSE
    is_side = (steps > 360 - 2 * _CLOSE) & np.roll(along, 1) & np.roll(along, -1)
    return (steps > 180) & ~is_side


def _unwrapped(ring: np.ndarray) -> np.ndarray:
    turns = np.cumsum(np.append(0, _jumps(ring) * np.sign(np.diff(ring[:, 0]))))
    east = ring[:, 0] - 360 * turns
    middle = (east.min() + east.max()) / 2
    return np.column_stack([east + (wrap_near(middle, 0.0) - middle), ring[:, 1]])


def _enclosed(ring: np.ndarray) -> Any:
    shapely, ring = _shapely(), _unwrapped(ring)
    east, north = ring.T
    if abs(turn := east[-1] - east[0]) > 180:
        pole = np.copysign(90, np.trapezoid(np.sin(np.radians(north)), east) / turn)
        ring = np.vstack([ring, [east[-1], pole], [east[0], pole]])
    return shapely.make_valid(shapely.Polygon(ring))


def _goes_the_long_way(ring: np.ndarray, short: Any, sites: np.ndarray, name: str) -> bool:
    """Edges take the short way, unless only the long way holds sites.

    A box from −170 to 170 may well be meant either way. If the sites leave that open, it runs
    anticlockwise, as in GeoJSON and in `shapely.box(west, south, east, north)`.
    """
    shapely, east = _shapely(), wrap_near(sites[:, 0], 0.0)
    if not (plain := shapely.Polygon(ring)).is_valid:
        return False
    in_plain, in_short = (
        any(shapely.contains_xy(area, east + turn, sites[:, 1]).any() for turn in TURNS)
        for area in (plain, short)
    )
    if in_plain != in_short or not plain.equals(plain.envelope):
        return in_plain and not in_short
    west, east = plain.bounds[::2] if plain.exterior.is_ccw else plain.bounds[2::-2]
    warn(
        f"A box in {name} could go either way round the globe, across the date line or not. It is "
        f"taken to run east from {west:g} to {east:g}. Add a vertex half way along its northern "
        "and southern edge to confirm or change that."
    )
    return plain.exterior.is_ccw


def _shapely() -> Any:
    return require("shapely", "A layer of polygons or lines")
