"""Rasters that GDAL reads, and GeoTIFF out."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from covreg_jax.errors import CovregError, warn
from covreg_jax.io.raster.grid import CHOOSE_BAND, Raster, axes_of
from covreg_jax.io.raster.rasterize import Placement
from covreg_jax.io.source import Options, choose, require, signature
from covreg_jax.util.limits import check_size

_MOST_BANDS = 65_535
# Only formats that hold their own values: others, such as VRT, may point to another machine.
_BY_CONTENT = {
    rb"II[*+]\0|MM\0[*+]": "GTiff",
    rb"(?i)\s*n(cols|rows)\s+\d": "AAIGrid",
    rb"north:\s*[-\d]": "GRASSASCIIGrid",
    rb"DSAA\s": "GSAG",
    rb"DSBB": "GSBG",
    rb"DSRB": "GS7BG",
    rb"EHFA_HEADER_TAG": "HFA",
}
# These are bare arrays, described by a file beside them or by their name.
_BY_NAME = {".bil": "EHdr", ".flt": "EHdr", ".sdat": "SAGA", ".rst": "RST", ".hgt": "SRTMHGT"}


def driver_of(path: Path) -> str | None:
    start = signature(path)
    found = (driver for pattern, driver in _BY_CONTENT.items() if re.match(pattern, start))
    return next(found, _BY_NAME.get(path.suffix.lower()))


@contextmanager
def open_raster(path: Path, wanted: str | None = None) -> Iterator[Raster]:
    rasterio = require("rasterio", "Reading this raster")
    # GDAL would round the numbers in a grid of text to single precision.
    exact = rasterio.Env(AAIGRID_DATATYPE="Float64", GRASSASCIIGRID_DATATYPE="Float64")
    with exact, warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        file = rasterio.open(path, driver=driver_of(path))
    with file:
        if file.transform.is_identity:
            raise CovregError("It is an image with no coordinates. Georeference it first.")
        if file.transform.b or file.transform.d:
            raise CovregError("Its grid is rotated. Turn it north up first, with gdalwarp.")
        names = file.descriptions
        if not all(names) or len(set(names)) < file.count:
            names = [f"band_{i}" for i in file.indexes] if file.count > 1 else [path.stem]
        bands = {name: partial(_read_band, file, place) for place, name in enumerate(names)}
        if wanted is not None:
            bands = dict([list(bands.items())[choose(names, wanted, CHOOSE_BAND)]])
        transform = tuple(file.transform)[:6]
        crs = file.crs.to_wkt() if file.crs else None
        yield Raster(*axes_of(transform, file.shape), crs, dict(bands), transform)


def read_raster(path: Path, options: Options, notes: list[str]) -> pd.DataFrame:
    """A row for each cell and a column for each band."""
    with open_raster(path) as raster:
        check_size(rows=raster.x.size * raster.y.size, columns=len(raster.bands) + 2)
        frame = raster.centres()
        for name, band in raster.bands.items():
            values = band(slice(0, raster.y.size), slice(0, raster.x.size)).ravel()
            frame[f"{name}_band" if name in frame else name] = values
        notes.append(f"The grid has {raster.x.size:,} columns and {raster.y.size:,} rows of cells.")
    return frame


def write_geotiff(
    values: pd.DataFrame, path: Path, placement: Placement, units: Mapping[str, str]
) -> None:
    """A named float64 band for each column, and in a cube for each of its times."""
    rasterio = require("rasterio", "Writing GeoTIFF")
    times = [""] if placement.times is None else [f" {t}" for t in placement.times.astype(str)]
    if (count := len(times) * values.shape[1]) > _MOST_BANDS:
        raise CovregError(f"A GeoTIFF holds {_MOST_BANDS:,} bands, not {count:,}. Write .nc.")
    if placement.crs is None:
        warn("The GeoTIFF has no coordinate system, so a GIS cannot place it. Set crs.")
    height, width = placement.shape
    profile = {
        "height": height,
        "width": width,
        "count": count,
        "crs": placement.crs,
        "transform": rasterio.Affine(*placement.transform),
    }
    layout = {"dtype": "float64", "nodata": np.nan, "compress": "deflate", "interleave": "band"}
    # Built in memory, because GDAL does not report a disk that fills as the file is closed.
    with rasterio.MemoryFile() as memory:
        with memory.open(driver="GTiff", **profile, **layout) as file:
            for k, (name, column) in enumerate(values.items()):
                numbers = list(file.indexes[k * len(times) : (k + 1) * len(times)])
                file.write(placement.spread(column), numbers)
                for number, time in zip(numbers, times, strict=True):
                    file.set_band_description(number, f"{name}{time}")
                    file.set_band_unit(number, units.get(name, ""))
        path.write_bytes(memory.getbuffer())


def _read_band(file: Any, place: int, rows: slice, columns: slice) -> np.ndarray:
    window = (rows.start, rows.stop), (columns.start, columns.stop)
    packed = file.read(place + 1, window=window, masked=True).astype(float).filled(np.nan)
    return packed * file.scales[place] + file.offsets[place]
