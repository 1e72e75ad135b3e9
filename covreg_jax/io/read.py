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
from covreg_jax.io.parquet import read_parquet
from covreg_jax.io.points import LAYER_SIGNATURES, from_points, read_geojson, read_layer
from covreg_jax.io.raster import gdal, netcdf
from covreg_jax.io.source import ZIP, Options, reading, signature
from covreg_jax.io.tables.csv import read_text
from covreg_jax.io.tables.excel import read_excel

Reader = Callable[[Path, Options, list[str]], pd.DataFrame]

_READERS: dict[tuple[bytes, ...], Reader] = {
    (ZIP, b"\xd0\xcf\x11\xe0"): read_excel,
    (b"PAR1",): read_parquet,
    LAYER_SIGNATURES: read_layer,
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
    text: Sequence[str] = (),
) -> pd.DataFrame:
    """Read delimited text, a workbook, Parquet, a layer of points or a raster.

    Args:
        path: A local file, which may be zipped or gzipped. Its content tells its format.
        decimal: The decimal mark, "." or ",", where the file leaves it open.
        dates: The order in a date such as 01/02/2024, "dmy" or "mdy".
        missing: More words that stand for a missing value.
        header: The line that names the columns, counting from 1.
        encoding: The encoding of text, such as "cp1251".
        sheet: A workbook's sheet, by name or by number from 1.
        layer: A GeoPackage's layer, or one of several files in a zip archive.
        text: Columns of codes that stay text though they look like numbers, such as 1.10.

    Returns:
        The table. Text and workbooks are indexed by line. `attrs["read"]` lists what was detected,
        and `attrs["crs"]` is the coordinate system, as WKT, if the file has one.

    Example:
        >>> wells = cr.read_table("wells.csv", decimal=",", missing=["-9999"])  # doctest: +SKIP
    """
    words, names = ([each] if isinstance(each, str) else each for each in (missing, text))
    options = Options(decimal, dates, words, header, encoding, sheet, layer, names)
    notes: list[str] = []
    with reading(path, layer) as file:
        frame = _reader(file)(file, options, notes)
    frame.attrs["read"] = notes
    return frame


def as_frame(
    data: Any, coords: Sequence[str] | None = None, crs: Any = None, text: Sequence[str] = ()
) -> pd.DataFrame:
    """A DataFrame from a DataFrame, a path, a GeoDataFrame or an xarray grid.

    Coordinates that came from a geometry or a grid's axes get the names in `coords`, unless other
    columns have those names, and are reprojected to `crs`. Other DataFrames are returned as is.
    """
    # Whoever has one of their objects has imported them.
    geopandas, xr = sys.modules.get("geopandas"), sys.modules.get("xarray")
    if isinstance(data, str | os.PathLike):
        frame = read_table(data, text=text)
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
    if gdal.driver_of(path):
        return gdal.read_raster
    is_json = re.search(r"(?i)\.(geo)?json$", path.name) or re.match(rb'\s*(\[\s*)?{\s*"', start)
    return read_geojson if is_json else read_text
