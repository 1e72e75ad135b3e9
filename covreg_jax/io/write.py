"""Write a table in the format that the file's name asks for."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from covreg_jax.errors import CovregError, warn
from covreg_jax.io.coordinates import coordinate_columns
from covreg_jax.io.crs import WGS84, as_wkt, is_geographic, is_rotated
from covreg_jax.io.raster.gdal import write_geotiff
from covreg_jax.io.raster.netcdf import write_netcdf
from covreg_jax.io.raster.rasterize import Placement, place
from covreg_jax.io.source import require
from covreg_jax.io.tables.csv import write_text
from covreg_jax.util.atomic import check_writable, replacing
from covreg_jax.util.names import find_column, has_column

_TEXT = {".csv": ",", ".tsv": "\t", ".csv.gz": ",", ".tsv.gz": "\t"}
_GRIDS = {".tif": write_geotiff, ".tiff": write_geotiff, ".nc": write_netcdf}
SUFFIXES = (*_TEXT, ".parquet", *_GRIDS)


def write_table(
    frame: pd.DataFrame,
    path: str | Path,
    *,
    coords: Sequence[str] | None = None,
    time: str | None = None,
    crs: Any = None,
    lonlat: bool = False,
    units: Mapping[str, str] | None = None,
) -> None:
    """Write the columns as CSV, TSV, Parquet, GeoTIFF or NetCDF.

    The index is left out, unless it holds the regions of `fit.average`.

    Args:
        frame: The table. For GeoTIFF and NetCDF its rows must be the cells of a regular grid.
        path: The file, whose ending gives the format.
        coords: The names of the coordinate columns, which a grid needs.
        time: The column of dates, numbers or labels that makes a grid a cube. NetCDF has it as an
            axis, and GeoTIFF has a band for each of its values.
        crs: Their system, by default `frame.attrs["crs"]`.
        lonlat: Whether they are degrees of WGS 84, if there is no other system.
        units: The unit of each column, by name.

    Example:
        >>> cr.write_table(cells, "rain.nc", coords=["lon", "lat"], lonlat=True)  # doctest: +SKIP
    """
    suffix = _suffix(path)
    system = _system(frame, crs, lonlat)
    groups = frame.attrs.get("answer", {}).get("by", ())
    if levels := [name for name in frame.index.names if name in groups and name not in frame]:
        frame = frame.reset_index(levels)
        if suffix in _GRIDS and not all(has_column(frame, name) for name in coords or [""]):
            raise CovregError(
                f"A table of regions has no cells, so it makes no {suffix} file. Ask fit.average "
                "for cells=True and give coords, or write .csv or .parquet."
            )
    names = frame.columns.map(str)
    if names.has_duplicates:
        raise CovregError(
            f"Cannot write {path}: two columns are called {names[names.duplicated()][0]!r}. "
            "Rename one."
        )
    with replacing(path) as temporary:
        if suffix in _TEXT:
            write_text(frame, temporary, _TEXT[suffix], suffix.endswith(".gz"))
        elif suffix in _GRIDS:
            placement = _placement(frame, coords, time, system, suffix)
            _GRIDS[suffix](_bands(frame, coords, time), temporary, placement, units or {})
        else:
            _write_parquet(frame, temporary, system, units)


def check_output(
    path: str | Path,
    frame: pd.DataFrame | None = None,
    coords: Sequence[str] | None = None,
    *,
    time: str | None = None,
    crs: Any = None,
    lonlat: bool = False,
) -> None:
    """Raise now what `write_table` would raise after the long work, for results on these rows."""
    suffix = _suffix(path)
    check_writable(path)
    if _GRIDS.get(suffix) is write_geotiff:
        require("rasterio", "Writing GeoTIFF")
    if suffix in _GRIDS and frame is not None:
        _placement(frame, coords, time, _system(frame, crs, lonlat), suffix)


def _suffix(path: str | Path) -> str:
    for suffix in SUFFIXES:
        if str(path).lower().endswith(suffix):
            return suffix
    raise CovregError(
        f"Cannot tell which format to write from the name {path}. "
        f"End it with one of: {', '.join(SUFFIXES)}."
    )


def _system(frame: pd.DataFrame, crs: Any, lonlat: bool) -> str | None:
    return as_wkt(crs) or as_wkt(frame.attrs.get("crs")) or (WGS84 if lonlat else None)


def _placement(
    frame: pd.DataFrame,
    coords: Sequence[str] | None,
    time: str | None,
    crs: str | None,
    suffix: str,
) -> Placement:
    placement = place(frame, coords, crs, time)
    if suffix == ".nc" and placement.crs and not is_geographic(placement.crs):
        require("pyproj", "Writing a projected grid")
    if suffix != ".nc" and is_rotated(placement.crs):
        raise CovregError("GeoTIFF cannot describe a grid with a rotated pole. Write .nc instead.")
    return placement


def _bands(frame: pd.DataFrame, coords: Sequence[str] | None, time: str | None) -> pd.DataFrame:
    axes = coordinate_columns(frame, coords) + ([find_column(frame, time)] if time else [])
    values = frame.drop(columns=[column.name for column in axes])
    if values.columns.empty:  # a bare grid
        return values.assign(inside=1.0)
    numeric = values.select_dtypes(["number", "bool"], exclude="timedelta")
    if numeric.columns.empty:
        raise CovregError("A grid file needs a column of numbers besides the coordinates.")
    if others := [str(name) for name in values if name not in numeric]:
        warn(f"A grid file holds only numbers, so it lacks: {', '.join(others)}.")
    return numeric


def _write_parquet(
    frame: pd.DataFrame, path: Path, crs: str | None, units: Mapping[str, str] | None
) -> None:
    # Parquet has one type to a column.
    mixed = [
        name
        for name, column in frame.items()
        if pd.api.types.infer_dtype(column).startswith("mixed")
    ]
    table = frame.astype(dict.fromkeys(mixed, "string")).rename(columns=str)
    table.attrs = ({"crs": crs} if crs else {}) | ({"units": dict(units)} if units else {})
    table.to_parquet(path, index=False)
