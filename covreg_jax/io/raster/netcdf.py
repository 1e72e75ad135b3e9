"""Read NetCDF files and xarray objects."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from covreg_jax.errors import CovregError
from covreg_jax.io.crs import EAST, NORTH, WGS84, as_wkt, is_geographic
from covreg_jax.io.options import Options
from covreg_jax.io.raster.grid import Raster, is_ordered, transform_of
from covreg_jax.io.source import check_size, require, signature

if TYPE_CHECKING:  # xarray is slow to import, so it waits for a file that needs it.
    import xarray as xr

SIGNATURES = (b"\x89HDF", b"CDF\x01", b"CDF\x02")
# What NetCDF puts in cells that were never written. xarray takes it for a value.
_DEFAULT_FILL = 9.969209968386869e36
_AXES = {
    "X": (EAST, {"longitude", "projection_x_coordinate", "degrees_east", "degree_east"}),
    "Y": (NORTH, {"latitude", "projection_y_coordinate", "degrees_north", "degree_north"}),
}


@contextmanager
def open_netcdf(path: Path) -> Iterator[Raster]:
    with _open(path) as dataset:
        raster = _as_raster(dataset)
        if raster is None:
            raise CovregError(
                "It has no variable on one axis to the east and one to the north. Name the axes "
                "x and y, or lon and lat; a curvilinear grid must be regridded first."
            )
        yield raster


def read_netcdf(path: Path, options: Options, notes: list[str]) -> pd.DataFrame:
    with _open(path) as dataset:
        return from_xarray(dataset, notes)


def from_xarray(data: xr.Dataset | xr.DataArray, notes: list[str]) -> pd.DataFrame:
    """A row for each cell, with a column for each coordinate and variable."""
    import xarray as xr

    dataset = data.to_dataset(name=data.name or "value") if isinstance(data, xr.DataArray) else data
    if not any(variable.ndim for variable in dataset.data_vars.values()):
        raise CovregError("It holds no array of values. Give a grid with named axes.")
    # The largest variable sets the rows. Others, such as cell bounds, would multiply them.
    axes = [_axis(dataset, which) for which in _AXES]
    largest = max(dataset.data_vars.values(), key=lambda v: (set(axes) <= set(v.dims), v.size))
    sizes = dict(largest.sizes)
    skipped = [name for name, v in dataset.variables.items() if not set(v.dims) <= set(sizes)]
    scalars = [name for name, v in dataset.variables.items() if _is_grid_mapping(v)]
    table = dataset.drop_vars(skipped + scalars)
    check_size(rows=math.prod(sizes.values()), columns=len(table.variables))
    frame = table.to_dataframe(dim_order=list(sizes)).reset_index().rename_axis("cell")
    notes.append(f"The grid's axes are {', '.join(f'{n} ({k:,})' for n, k in sizes.items())}.")
    if skipped:
        notes.append(f"Variables on other axes were skipped: {', '.join(map(str, skipped))}.")
    if all(axis in frame for axis in axes):
        crs = _system(dataset)
        frame.attrs = {"coords": axes} | ({"crs": crs} if crs else {})
    raster = _as_raster(dataset)
    return raster.remember(frame) if raster else frame


def _open(path: Path) -> xr.Dataset:
    import xarray as xr

    engine = "scipy" if signature(path).startswith(b"CDF") else "h5netcdf"
    # With no indexes, not even the axes are loaded before their sizes are checked.
    dataset = xr.open_dataset(
        path,
        engine=engine,
        decode_times=False,
        decode_timedelta=False,
        mask_and_scale=False,
        cache=False,
        create_default_indexes=False,
    )
    check_size(rows=max(dataset.sizes.values(), default=0))
    for variable in dataset.data_vars.values():
        if variable.dtype.kind == "f" and "missing_value" not in variable.attrs:
            variable.attrs.setdefault("_FillValue", variable.dtype.type(_DEFAULT_FILL))
    try:
        decoded = xr.decode_cf(dataset, decode_timedelta=False)
    except (ValueError, ImportError):  # A model's calendar: its times stay numbers.
        decoded = xr.decode_cf(dataset, decode_times=False, decode_timedelta=False)
    decoded.set_close(dataset.close)
    return decoded


def _axis(dataset: xr.Dataset, which: str) -> str | None:
    """The name of the variable that runs east (X) or north (Y), preferring a dimension."""
    pattern, labels = _AXES[which]
    for name in sorted(dataset.variables, key=lambda name: name not in dataset.dims):
        attrs = dataset[name].attrs
        stated = {str(attrs.get(key)) for key in ("standard_name", "units", "axis")}
        if stated & (labels | {which}) or pattern.fullmatch(str(name)):
            return str(name)
    return None


def _is_grid_mapping(variable: xr.Variable) -> bool:
    return bool({"crs_wkt", "spatial_ref", "grid_mapping_name"} & set(variable.attrs))


def _system(dataset: xr.Dataset) -> str | None:
    east = dataset[_axis(dataset, "X")]
    units = str(east.attrs.get("units", ""))
    for variable in filter(_is_grid_mapping, dataset.variables.values()):
        crs = as_wkt(variable.attrs.get("crs_wkt") or variable.attrs.get("spatial_ref"))
        if crs is None and variable.attrs.get("grid_mapping_name") != "latitude_longitude":
            crs = require("pyproj", "A projected grid").CRS.from_cf(variable.attrs).to_wkt()
        if crs:
            return _in_kilometres(crs) if units.startswith(("km", "kilomet")) else crs
    in_degrees = units in _AXES["X"][1] or str(east.name).lower().startswith(("lon", "lng"))
    return WGS84 if in_degrees else None


def _in_kilometres(crs: str) -> str:
    """CF lets the axes be in kilometres while the grid mapping speaks of metres."""
    pyproj = require("pyproj", "A projected grid")
    description = pyproj.CRS(crs).to_json_dict()
    description.pop("id", None)
    for axis in description.get("source_crs", description)["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": "kilometre", "conversion_factor": 1000}
    return pyproj.CRS.from_json_dict(description).to_wkt()


def _as_raster(dataset: xr.Dataset) -> Raster | None:
    east, north = _axis(dataset, "X"), _axis(dataset, "Y")
    if east is None or north is None or dataset[east].ndim != 1 or dataset[north].ndim != 1:
        return None
    dims = dataset[north].dims[0], dataset[east].dims[0]
    bands = {
        str(name): partial(_read_band, variable, dims)
        for name, variable in dataset.data_vars.items()
        if set(dims) <= set(variable.dims) and variable.dtype.kind in "biuf"
    }
    if not bands or dims[0] == dims[1]:
        return None
    x, y = (dataset[name].to_numpy().astype(float) for name in (east, north))
    crs = _system(dataset)
    if is_geographic(crs) and not is_ordered(x):  # Such as 179, -180, -179 over the Pacific.
        x = np.unwrap(x, period=360)
    return Raster(x, y, crs, dict(bands), transform_of(x, y))


def _read_band(variable: xr.DataArray, dims: tuple, rows: slice, columns: slice) -> np.ndarray:
    others = {dim: size for dim, size in variable.sizes.items() if dim not in dims}
    for dim, size in others.items():
        if size > 1:
            raise CovregError(
                f"Its variable {variable.name!r} has {size:,} layers along {dim!r}. "
                "Save one layer, or their mean, as the covariate."
            )
    window = variable.isel({dims[0]: rows, dims[1]: columns} | dict.fromkeys(others, 0))
    return window.transpose(*dims).to_numpy().astype(float)
