"""Turn whatever holds a user's data into a DataFrame."""

import os
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from covreg_jax.errors import CovregError
from covreg_jax.io.coordinates import locate
from covreg_jax.io.crs import as_wkt
from covreg_jax.io.options import Options
from covreg_jax.io.points import from_points, read_geojson, read_layer
from covreg_jax.io.raster import geotiff, netcdf
from covreg_jax.io.source import local_file, reading, signature
from covreg_jax.io.tables.excel import read_excel
from covreg_jax.io.tables.parquet import read_parquet
from covreg_jax.io.tables.text import read_text

Reader = Callable[[Path, Options, list[str]], pd.DataFrame]

_READERS: dict[tuple[bytes, ...], Reader] = {
    (b"PK\x03\x04",): read_excel,
    (b"PAR1",): read_parquet,
    (b"SQLite format 3", b"\0\0\x27\x0a"): read_layer,
    geotiff.SIGNATURES: geotiff.read_geotiff,
    netcdf.SIGNATURES: netcdf.read_netcdf,
}


def read_table(
    path: str | os.PathLike,
    *,
    decimal: str | None = None,
    dates: str | None = None,
    missing: Sequence[str] = (),
    header: int | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    layer: str | None = None,
) -> pd.DataFrame:
    """Read delimited text, Excel, Parquet, a layer of points, or a GeoTIFF or NetCDF grid.

    The options settle what a file leaves open: the `decimal` mark ("." or ","), the order in
    `dates` ("dmy" or "mdy"), more words for `missing`, the `header`'s line, the `encoding`, a
    workbook's `sheet` (a name, or a number from 1) and a GeoPackage's `layer`.

    Text and Excel are indexed by line. `attrs["read"]` lists what was detected, and `attrs["crs"]`
    is the coordinate system, as WKT, if the file has one.
    """
    words = [missing] if isinstance(missing, str) else missing
    options = Options(decimal, dates, words, header, encoding, sheet, layer)
    file = local_file(path)
    notes: list[str] = []
    with reading(file):
        frame = _reader(file)(file, options, notes)
    frame.attrs["read"] = notes
    return frame


def as_frame(data: Any, coords: Sequence[str] | None = None, crs: Any = None) -> pd.DataFrame:
    """A DataFrame from a DataFrame, a path, a GeoDataFrame or an xarray grid.

    Coordinates that came from a geometry or a grid's axes get the names in `coords`, unless other
    columns have those names, and are reprojected to `crs`. Other DataFrames are returned as is.
    """
    # Whoever has one of their objects has imported them.
    geopandas, xr = sys.modules.get("geopandas"), sys.modules.get("xarray")
    if isinstance(data, str | os.PathLike):
        frame = read_table(data)
    elif xr and isinstance(data, xr.Dataset | xr.DataArray):
        frame = netcdf.from_xarray(data, [])
    elif geopandas and isinstance(data, geopandas.GeoDataFrame):
        frame = from_points(data, [])
    elif isinstance(data, pd.DataFrame):
        frame = data
    else:
        raise CovregError(
            "The data must be a pandas DataFrame, a GeoDataFrame, an xarray grid or a file's "
            f"path, not {type(data).__name__}. Convert it with pandas.DataFrame(...)."
        )
    return locate(frame, coords, as_wkt(crs))


def _reader(path: Path) -> Reader:
    start = signature(path)
    for signatures, reader in _READERS.items():
        if start.startswith(signatures):
            return reader
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise CovregError(
            "It is an old .xls workbook, or has a password. Save it as a plain .xlsx or as CSV."
        )
    is_json = re.search(r"(?i)\.(geo)?json(\.gz)?$", path.name) or re.match(rb'\s*{\s*"', start)
    return read_geojson if is_json else read_text
