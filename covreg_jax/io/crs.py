"""Coordinate systems, held as WKT text so that the usual cases need no optional library."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from covreg_jax.errors import CovregError
from covreg_jax.io.source import require

WGS84 = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],'
    'AXIS["Latitude",NORTH],AXIS["Longitude",EAST],AUTHORITY["EPSG","4326"]]'
)
EAST = re.compile(r"(?i)x|lon|long|lng|longitude|east|easting")
NORTH = re.compile(r"(?i)y|lat|latitude|north|northing")


def as_wkt(crs: Any) -> str | None:
    """WKT for anything that pyproj takes, such as 'EPSG:32613'."""
    if crs is None:
        return None
    if isinstance(crs, str) and re.match(r"(GEOG|PROJ)CR?S\[", crs):
        return crs
    if str(crs).upper() in ("4326", "EPSG:4326"):
        return WGS84
    return _parse(crs).to_wkt()


def is_angular(crs: str | None) -> bool:
    """Whether the coordinates are degrees, about the true pole or a rotated one."""
    if crs is None or crs.startswith("PROJ"):
        return False
    return crs.startswith("GEOG") or _parse(crs).is_geographic


def is_rotated(crs: str | None) -> bool:
    """Whether they are degrees about a rotated pole, as in regional climate models."""
    return is_angular(crs) and "DERIVINGCONVERSION" in str(crs)


def is_geographic(crs: str | None) -> bool:
    """Whether the coordinates are true longitude and latitude."""
    return is_angular(crs) and not is_rotated(crs)


def system_name(crs: str) -> str:
    found = re.search(r'"([^"]*)"', crs)
    return found[1] if found else crs


def reproject(
    x: np.ndarray, y: np.ndarray, source: str | None, target: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """East and north coordinates in the target system; unchanged if either system is unknown."""
    if source is None or target is None or source == target:
        return x, y
    pyproj = require("pyproj", "Changing the coordinate system")
    try:
        change = pyproj.Transformer.from_crs(_parse(source), _parse(target), always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise CovregError(
            f"There is no way to change coordinates from {system_name(source)} to "
            f"{system_name(target)}. Give the data a system that is tied to the Earth."
        ) from error
    x, y = change.transform(x, y)
    known = np.isfinite(x) & np.isfinite(y)
    return np.where(known, x, np.nan), np.where(known, y, np.nan)


def east_north(coords: Sequence[str] | None) -> tuple[str, str]:
    """The first two coordinates' names, east first even if given as ('lat', 'lon')."""
    if coords is None or isinstance(coords, str) or len(coords) < 2:
        raise CovregError(
            f"A map needs the names of two coordinates, such as ['x', 'y'], not {coords!r}."
        )
    one, other = coords[:2]
    return (other, one) if NORTH.fullmatch(one) and EAST.fullmatch(other) else (one, other)


def _parse(crs: Any) -> Any:
    pyproj = require("pyproj", "A coordinate system")
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise CovregError(
            f"{str(crs)[:60]!r} is not a coordinate system. Give a code such as 'EPSG:32613'."
        ) from error
