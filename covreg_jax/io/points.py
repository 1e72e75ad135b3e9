"""Read layers of points: GeoPackage, GeoJSON, FlatGeobuf, shapefiles and GeoDataFrames."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from covreg_jax.errors import CovregError
from covreg_jax.io.crs import WGS84, as_wkt, is_geographic
from covreg_jax.io.source import Options, choose, require
from covreg_jax.io.tables.column_types import with_typed_text
from covreg_jax.io.tables.csv import decode
from covreg_jax.util.limits import check_size

LAYER_SIGNATURES = (b"SQLite format 3", b"\0\0\x27\x0a", b"fgb\x03")
_GEOMETRIES = r"(?i)(?:Multi)?(?:Point|LineString|Polygon)|GeometryCollection"
# Parsed JSON takes about ten times its size.
MAX_GEOJSON_BYTES = 200_000_000


def read_layer(path: Path, options: Options, notes: list[str]) -> pd.DataFrame:
    """A GeoPackage's layer or a shapefile."""
    points = open_layer(path, options, notes, "Point", "Set layer to one of its layers.")
    return with_typed_text(from_points(points, notes), options, notes)


def read_geojson(path: Path, options: Options, notes: list[str]) -> pd.DataFrame:
    return with_typed_text(from_points(open_geojson(path, options, notes), notes), options, notes)


def open_layer(path: Path, options: Options, notes: list[str], wanted: str, remedy: str) -> Any:
    """The GeoDataFrame of the layer that is named, or of the only one with the `wanted` kinds."""
    require("geopandas", "Reading a layer")
    pyogrio = require("pyogrio", "Reading a layer")
    if path.suffix.lower() == ".shp":
        _check_companions(path)
    kinds = dict(pyogrio.list_layers(path).tolist())
    suitable = [name for name, kind in kinds.items() if re.search(wanted, str(kind))]
    names = suitable if suitable and options.layer is None else list(kinds)
    layer = names[choose(names, options.layer, remedy)]
    notes.append(f"The layer is {layer!r}.")
    info = pyogrio.read_info(path, layer=layer, force_feature_count=True)
    check_size(rows=info["features"], columns=len(info["fields"]))
    return _numbered(pyogrio.read_dataframe(path, layer=layer, encoding=options.encoding))


def open_geojson(path: Path, options: Options, notes: list[str]) -> Any:
    """Not through GDAL, which would follow links in the file to other machines."""
    geopandas = require("geopandas", "Reading GeoJSON")
    document = _parse_json(path, options.encoding, notes)
    features = _features(document) if isinstance(document, dict) else None
    if not features:
        raise CovregError(
            "It is JSON with no GeoJSON features, each of which has a geometry with a type such as "
            "Point. Give a FeatureCollection, or save the table as CSV."
        )
    properties = set().union(*(feature.get("properties") or () for feature in features))
    check_size(rows=len(features), columns=len(properties))
    for number, feature in enumerate(features, start=1):
        _check_position(feature, number)
    named = document.get("crs")
    named = named.get("properties", {}).get("name") if isinstance(named, dict) else named
    points = geopandas.GeoDataFrame.from_features(features, crs=as_wkt(named) or WGS84)
    if not named and (points.bounds[["miny", "maxy"]].abs() > 90).any(axis=None):
        notes.append("The coordinates are not the degrees that GeoJSON prescribes.")
        points = points.set_crs(None, allow_override=True)
    return _numbered(points)


def system_of(layer: Any) -> str | None:
    """GDAL reads a GeoPackage's srs_id of 0 or -1, which say nothing, as "Undefined ... SRS"."""
    known = layer.crs and not layer.crs.name.lower().startswith("undefined")
    return layer.crs.to_wkt() if known else None


def from_points(points: Any, notes: list[str]) -> pd.DataFrame:
    """A plain table, with the geometry as the two columns that `attrs['coords']` names."""
    if points.active_geometry_name is None:
        return pd.DataFrame(points)
    x, y, z = _coordinates(points.geometry)
    frame = pd.DataFrame(points.drop(columns=points.active_geometry_name))
    crs = system_of(points)
    names = ["longitude", "latitude"] if is_geographic(crs) else ["x", "y"]
    taken = {str(column).casefold(): column for column in frame}
    pairs = list(zip(names, (x, y), strict=True))
    if all(name in taken and same_values(frame[taken[name]], values) for name, values in pairs):
        names = [taken[name] for name in names]
    elif any(name in taken for name in names):
        names = ["geometry_x", "geometry_y"]
    frame[names[0]], frame[names[1]] = x, y
    notes.append(f"The points' coordinates are the columns {names[0]} and {names[1]}.")
    if not np.isnan(z).all():
        free = "z" not in taken or same_values(frame[taken["z"]], z)
        frame[height := taken.get("z", "z") if free else "geometry_z"] = z
        notes.append(f"Their third coordinate is the column {height}.")
    frame.attrs = {"coords": names} | ({"crs": crs} if crs else {})
    return frame


def same_values(column: pd.Series, values: Any) -> bool:
    """Whether a column repeats these coordinates, give or take a file's rounding."""
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    return np.allclose(numbers, values, rtol=1e-7, atol=1e-6, equal_nan=True)


def _parse_json(path: Path, encoding: str | None, notes: list[str]) -> Any:
    if path.stat().st_size > MAX_GEOJSON_BYTES:
        raise CovregError(
            f"It is over GeoJSON's limit of {MAX_GEOJSON_BYTES:,} bytes. Save it as a GeoPackage."
        )
    try:
        return json.loads(decode(path, encoding, notes))
    except json.JSONDecodeError as error:
        raise CovregError(
            f"Line {error.lineno} is not valid JSON ({error.msg}). Export the layer again."
        ) from error


def _features(document: dict) -> list[dict] | None:
    """GeoJSON may also be one feature, or one bare geometry. Other JSON has such keys too."""
    if _is_geometry(document):
        return [{"geometry": document, "properties": {}}]
    features = [document] if document.get("type") == "Feature" else document.get("features")
    if not isinstance(features, list) or not all(map(_is_feature, features)):
        return None
    return [{"properties": {}} | feature for feature in features]


def _is_feature(item: Any) -> bool:
    if not isinstance(item, dict) or not isinstance(item.get("properties") or {}, dict):
        return False
    geometry = item.get("geometry")
    return _is_geometry(geometry) if geometry else "properties" in item or "geometry" in item


def _is_geometry(item: Any) -> bool:
    kind = str(item.get("type")) if isinstance(item, dict) else ""
    return bool(re.fullmatch(_GEOMETRIES, kind) and {"coordinates", "geometries"} & item.keys())


def _check_position(feature: dict, number: int) -> None:
    """A point with a null coordinate has no place, like a feature with no geometry."""
    geometry = feature.setdefault("geometry", None) or {}
    position = geometry.get("coordinates") if geometry.get("type") == "Point" else None
    try:
        if position and np.isnan(np.array(position[:2], float)).any():
            feature["geometry"] = None
    except ValueError:
        raise CovregError(
            f"Feature {number} has the coordinates {position}. Write numbers, or null if unknown."
        ) from None


def _coordinates(geometry: Any) -> list[np.ndarray]:
    kinds = geometry.geom_type
    single = (kinds == "Point") | ((kinds == "MultiPoint") & (geometry.count_geometries() == 1))
    other = ~(single | kinds.isna() | geometry.is_empty)
    if other.any():
        raise CovregError(
            f"Feature {other.idxmax()} is a {kinds[other].iloc[0]}, and only single points are "
            "read. Convert the layer to points first, such as its centroids."
        )
    shapely = require("shapely", "Reading a layer of points")
    points = shapely.get_geometry(np.where(geometry.is_empty, None, geometry.to_numpy()), 0)
    return [get(points) for get in (shapely.get_x, shapely.get_y, shapely.get_z)]


def _numbered(points: pd.DataFrame) -> pd.DataFrame:
    points.index = pd.RangeIndex(1, len(points) + 1, name="feature")
    return points


def _check_companions(path: Path) -> None:
    for suffix in (".shx", ".dbf"):
        if not any(path.with_suffix(form).exists() for form in (suffix, suffix.upper())):
            raise CovregError(f"A shapefile needs {path.stem}{suffix} beside it. Copy that too.")
