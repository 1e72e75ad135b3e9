"""GeoTIFF, in and out."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from covreg_jax.errors import CovregError, warn
from covreg_jax.io.options import Options
from covreg_jax.io.raster.grid import Raster, axes_of
from covreg_jax.io.raster.rasterize import Placement
from covreg_jax.io.source import check_size, require

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


@contextmanager
def open_geotiff(path: Path) -> Iterator[Raster]:
    rasterio = require("rasterio", "Reading GeoTIFF")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        file = rasterio.open(path, driver="GTiff")
    with file:
        if file.transform.is_identity:
            raise CovregError("It is an image with no coordinates. Georeference it first.")
        if file.transform.b or file.transform.d:
            raise CovregError("Its grid is rotated. Turn it north up first, with gdalwarp.")
        names = file.descriptions
        if not all(names) or len(set(names)) < file.count:
            names = [f"band_{i}" for i in file.indexes] if file.count > 1 else [path.stem]
        bands = {name: partial(_read_band, file, place) for place, name in enumerate(names)}
        transform = tuple(file.transform)[:6]
        crs = file.crs.to_wkt() if file.crs else None
        yield Raster(*axes_of(transform, file.shape), crs, dict(bands), transform)


def read_geotiff(path: Path, options: Options, notes: list[str]) -> pd.DataFrame:
    """A row for each cell and a column for each band."""
    with open_geotiff(path) as raster:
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
    """A named float64 band for each column."""
    rasterio = require("rasterio", "Writing GeoTIFF")
    if placement.crs is None:
        warn("The GeoTIFF has no coordinate system, so a GIS cannot place it. Set crs.")
    height, width = placement.shape
    profile = {
        "height": height,
        "width": width,
        "count": values.shape[1],
        "crs": placement.crs,
        "transform": rasterio.Affine(*placement.transform),
    }
    layout = {"dtype": "float64", "nodata": np.nan, "compress": "deflate", "interleave": "band"}
    # Built in memory, because GDAL does not report a disk that fills as the file is closed.
    with rasterio.MemoryFile() as memory:
        with memory.open(driver="GTiff", **profile, **layout) as file:
            for number, (name, column) in enumerate(values.items(), start=1):
                file.write(placement.spread(column), number)
                file.set_band_description(number, str(name))
                file.set_band_unit(number, units.get(name, ""))
        path.write_bytes(memory.getbuffer())


def _read_band(file: Any, place: int, rows: slice, columns: slice) -> np.ndarray:
    window = (rows.start, rows.stop), (columns.start, columns.stop)
    packed = file.read(place + 1, window=window, masked=True).astype(float).filled(np.nan)
    return packed * file.scales[place] + file.offsets[place]
