"""Covariates from rasters, at any points, and a raster's cells as a prediction grid."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from covreg_jax.errors import CovregError, warn
from covreg_jax.io.coordinates import coordinates, locate
from covreg_jax.io.crs import (
    WGS84,
    as_wkt,
    east_north,
    is_angular,
    is_geographic,
    is_rotated,
    reproject,
    system_name,
)
from covreg_jax.io.raster import gdal, netcdf
from covreg_jax.io.raster.grid import CHOOSE_BAND, Band, Raster, cell_index, gaps, is_ordered
from covreg_jax.io.read import as_frame
from covreg_jax.io.source import choose, reading, signature, split_name
from covreg_jax.util.lonlat import wrap_near
from covreg_jax.util.names import count_text, has_column, rows_text

_TILE = 1024


def add_covariates(
    frame: pd.DataFrame,
    coords: Sequence[str],
    rasters: Mapping[str, str | Path],
    *,
    crs: Any = None,
    slopes: Mapping[str, str] | None = None,
    slope_cells: int = 10,
) -> pd.DataFrame:
    """Add a column for each raster, with the value of the cell that holds each row.

    Args:
        frame: The rows.
        coords: The names of their east and north coordinates.
        rasters: For each new column, "FILE", or "FILE:BAND" with a band's name or number.
        crs: The system of the coordinates, by default `frame.attrs["crs"]`.
        slopes: For each further column, the raster whose west-to-east difference it holds.
        slope_cells: How many cells to either side that difference reaches.

    Returns:
        A copy of `frame` with the new columns, which are missing where a raster has no data.

    Example:
        >>> cr.add_covariates(gauges, ["lon", "lat"], {"height": "dem.tif"})  # doctest: +SKIP
    """
    slopes = slopes or {}
    frame = as_frame(frame, coords, crs)
    _check_request(frame, rasters, slopes, slope_cells)
    system = as_wkt(crs) or as_wkt(frame.attrs.get("crs"))
    x, y = coordinates(frame, coords)
    added, notes = {}, []
    for name, source in rasters.items():
        with _open(source) as raster:
            band = list(raster.bands.values())[choose(list(raster.bands), None, CHOOSE_BAND)]
            column, row = _cells(raster, x, y, system, name)
            added[name] = _sample(band, column, row)
            for slope in (new for new, base in slopes.items() if base == name):
                east, west = (_shift(raster, column, side * slope_cells) for side in (1, -1))
                added[slope] = _sample(band, east, row) - _sample(band, west, row)
        notes.append(f"{name!r} was sampled from {Path(source).name}.")
    result = frame.copy(deep=False)
    for name, values in added.items():
        result[name] = values
        _warn_of_gaps(name, frame.index[np.isnan(values)], slope_cells if name in slopes else 0)
    result.attrs["read"] = [*frame.attrs.get("read", []), *notes]
    return result


def raster_grid(
    path: str | Path, coords: Sequence[str], *, crs: Any = None, around: float = 0.0
) -> pd.DataFrame:
    """The centres of a raster's cells, to predict on.

    Args:
        path: The raster.
        coords: The names to give the east and north coordinates.
        crs: The system to give them in, by default the raster's.
        around: Longitudes are counted within 180 degrees of this one.

    Returns:
        A row for each cell. While it keeps its `attrs`, `write_table` uses the raster's own cells.

    Example:
        >>> grid = cr.raster_grid("dem.tif", ["lon", "lat"], crs="EPSG:4326")  # doctest: +SKIP
    """
    with _open(path) as raster:
        grid = locate(raster.centres(), coords, as_wkt(crs))
    if is_geographic(grid.attrs.get("crs")):
        east = east_north(coords)[0]
        grid[east] = wrap_near(grid[east].to_numpy(), around)
    return grid


@contextmanager
def _open(source: str | Path) -> Iterator[Raster]:
    file, band = split_name(source)
    with reading(file) as path:
        if signature(path).startswith(netcdf.SIGNATURES):
            opened = netcdf.open_netcdf(path, band)
        elif gdal.driver_of(path):
            opened = gdal.open_raster(path, band)
        else:
            raise CovregError("It is no raster of a known format. Convert it with gdal_translate.")
        with opened as raster:
            yield raster


def _check_request(
    frame: pd.DataFrame, rasters: Mapping[str, Any], slopes: Mapping[str, str], cells: int
) -> None:
    for name in (*rasters, *slopes):
        if has_column(frame, name) or (name in rasters and name in slopes):
            raise CovregError(f"There is already a column {name!r}. Give the raster another name.")
    for name, base in slopes.items():
        if base not in rasters:
            raise CovregError(
                f"The slope {name!r} needs a raster named {base!r}. The rasters: {list(rasters)}."
            )
    if not isinstance(cells, int | np.integer) or cells < 1:
        raise CovregError(f"slope_cells must be a whole number from 1 up, not {cells!r}.")


def _cells(
    raster: Raster, x: np.ndarray, y: np.ndarray, crs: str | None, name: str
) -> tuple[np.ndarray, np.ndarray]:
    if min(raster.x.size, raster.y.size) < 2:
        raise CovregError("It is only one cell wide or high. Give a raster that covers the area.")
    if not (is_ordered(raster.x) and is_ordered(raster.y)):
        raise CovregError("Its axes are out of order or repeat a value. Sort the grid by them.")
    if is_geographic(crs) and not raster.crs and np.abs(raster.y).max() > 90:
        raise CovregError("It has no coordinate system, and is not in degrees. Give it its system.")
    east, north = reproject(x, y, crs or (WGS84 if is_rotated(raster.crs) else None), raster.crs)
    # Metres in an unknown system would wrap round to some longitude too.
    if is_angular(raster.crs) and not (np.abs(east) > 360).any():
        east = wrap_near(east, (raster.x[0] + raster.x[-1]) / 2)
    column, row = cell_index(raster.x, east), cell_index(raster.y, north)
    known = np.isfinite(x) & np.isfinite(y)
    if known.any() and not ((column >= 0) & (row >= 0)).any():
        system = system_name(raster.crs) if raster.crs else "no stated system"
        raise CovregError(
            f"No row lies on it. It spans {_span(raster.x)} and {_span(raster.y)} ({system}), "
            f"and the rows span {_span(x[known])} and {_span(y[known])}. Set crs to the rows' "
            "coordinate system, such as 'EPSG:4326', and give the east coordinate first."
        )
    if raster.crs and not crs and not is_geographic(raster.crs):
        assumed = f"that of {name!r}, {system_name(raster.crs)}"
        warn(
            "The rows have no coordinate system, so they are taken to be in "
            f"{'WGS 84' if is_rotated(raster.crs) else assumed}. Set crs to confirm or change that."
        )
    if crs and not raster.crs:
        warn(f"The raster {name!r} has no coordinate system, so it is taken to be in the rows'.")
    return column, row


def _span(values: np.ndarray) -> str:
    return f"{values.min():.7g} to {values.max():.7g}"


def _shift(raster: Raster, column: np.ndarray, eastward: int) -> np.ndarray:
    """The columns that many cells to the east, or -1 beyond the edge or a gap."""
    size, step = raster.x.size, raster.x[1] - raster.x[0]
    moved = column + (eastward if step > 0 else -eastward)
    if is_angular(raster.crs) and abs(size * abs(step) - 360) < abs(step) / 2:
        moved %= size
    stretch = np.append(0, np.cumsum(gaps(raster.x)))
    joined = stretch[moved.clip(0, size - 1)] == stretch[column]
    return np.where((column >= 0) & (moved >= 0) & (moved < size) & joined, moved, -1)


def _sample(band: Band, column: np.ndarray, row: np.ndarray) -> np.ndarray:
    """Read tile by tile, so that memory does not grow with the raster."""
    values = np.full(column.size, np.nan)
    inside = np.flatnonzero((column >= 0) & (row >= 0))
    tiles = pd.Series(inside).groupby([row[inside] // _TILE, column[inside] // _TILE])
    for _, members in tiles:
        rows, columns = row[members], column[members]
        top, left = rows.min(), columns.min()
        window = band(slice(top, rows.max() + 1), slice(left, columns.max() + 1))
        values[members] = window[rows - top, columns - left]
    return values


def _warn_of_gaps(name: str, rows: pd.Index, slope_cells: int) -> None:
    if len(rows):
        place = f"the cell {slope_cells} to the east or west is" if slope_cells else "the point is"
        warn(
            f"{name!r} is missing in {count_text(len(rows), 'row')} ({rows_text(rows)}), "
            f"where {place} outside the raster or has no data."
        )
