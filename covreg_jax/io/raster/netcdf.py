"""NetCDF files and xarray objects, in and out, by the CF conventions."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from covreg_jax.errors import CovregError
from covreg_jax.io.crs import is_angular
from covreg_jax.io.raster import cf
from covreg_jax.io.raster.grid import CHOOSE_BAND, Raster, is_ordered, transform_of
from covreg_jax.io.raster.rasterize import Placement
from covreg_jax.io.source import Options, choose, signature
from covreg_jax.util.limits import check_size

if TYPE_CHECKING:
    import xarray as xr

SIGNATURES = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")
_SOURCE = "covreg-jax"


@contextmanager
def open_netcdf(path: Path, wanted: str | None) -> Iterator[Raster]:
    """The grid of the variable that is wanted, or else of the largest."""
    with _open(path) as dataset:
        found = (_as_raster(dataset, str(name)) for name in dataset.data_vars)
        rasters = {name: raster for raster in found if raster for name in raster.bands}
        if not rasters:
            raise CovregError(
                "It has no variable on one axis to the east and one to the north. Name the axes "
                "x and y, or lon and lat; a curvilinear grid must be regridded first."
            )
        names = list(rasters)
        if wanted is None:
            largest = max(rasters.values(), key=lambda raster: raster.x.size * raster.y.size)
            yield largest._replace(bands={name: rasters[name].bands[name] for name in names})
        else:
            yield rasters[names[choose(names, wanted, CHOOSE_BAND)]]


def read_netcdf(path: Path, options: Options, notes: list[str]) -> pd.DataFrame:
    with _open(path) as dataset:
        return from_xarray(dataset, notes)


def from_xarray(data: xr.Dataset | xr.DataArray, notes: list[str]) -> pd.DataFrame:
    """A row for each cell, with a column for each coordinate and variable."""
    import xarray as xr

    dataset = data.to_dataset(name=data.name or "value") if isinstance(data, xr.DataArray) else data
    dataset = cf.in_degrees(dataset)
    if dataset.attrs.get("source") == _SOURCE:  # whose time goes back to its column's name
        names = {dim: dataset[dim].attrs.get("long_name", dim) for dim in dataset.dims}
        dataset = dataset.rename({dim: n for dim, n in names.items() if n not in dataset.variables})
    if not any(variable.ndim for variable in dataset.data_vars.values()):
        raise CovregError("It holds no array of values. Give a grid with named axes.")
    # The largest variable sets the rows. Others, such as cell bounds, would multiply them.
    largest = max(
        (dataset[name] for name in dataset.data_vars),
        key=lambda v: (bool(cf.axes_of(dataset, v)), v.size, v.ndim, bool(cf.mappings_of(v))),
    )
    sizes = dict(largest.sizes)
    skipped = [name for name, v in dataset.variables.items() if not set(v.dims) <= set(sizes)]
    table = dataset.drop_vars(skipped + list(cf.grid_mappings(dataset)))
    check_size(rows=math.prod(sizes.values()), columns=len(table.variables))
    frame = table.to_dataframe(dim_order=list(sizes)).reset_index().rename_axis("cell")
    for name, variable in table.variables.items():
        if name not in sizes and (void := cf.is_void(variable, frame[name].to_numpy())).any():
            frame[name] = frame[name].mask(void)
        if pd.api.types.infer_dtype(frame[name]) == "bytes":  # Classic files have no other text.
            frame[name] = frame[name].str.decode("utf-8", "backslashreplace").str.strip("\0 ")
    notes.append(f"The grid's axes are {', '.join(f'{n} ({k:,})' for n, k in sizes.items())}.")
    if skipped:
        notes.append(f"Variables on other axes were skipped: {', '.join(map(str, skipped))}.")
    if axes := cf.axes_of(dataset, largest):
        crs = cf.system_of(dataset, largest, *axes)
        frame.attrs = {"coords": [axis.name for axis in axes]} | ({"crs": crs} if crs else {})
    raster = _as_raster(dataset, largest.name)
    return raster.remember(frame) if raster else frame


def write_netcdf(
    values: pd.DataFrame, path: Path, placement: Placement, units: Mapping[str, str]
) -> None:
    """A variable for each column, whose `long_name` is the column's exact name."""
    import xarray as xr

    axes, mapping = cf.describe(placement.crs)
    centres = placement.lattice.y, placement.lattice.x
    coords = {
        name: (name, c, attrs) for (name, attrs), c in zip(axes.items(), centres, strict=True)
    }
    dims, encoding = tuple(axes), {axis: {"_FillValue": None} for axis in axes}
    if placement.times is not None:
        name, coords[name], encoding[name] = _time_axis(placement.times, {*axes, "crs"})
        dims = (name, *dims)
    dataset = xr.Dataset(coords=coords, attrs={"Conventions": "CF-1.8", "source": _SOURCE})
    if mapping:
        dataset["crs"] = (), np.int32(0), mapping  # CF 1.8 has no integers of 64 bits
    for name, column in values.items():
        attrs = {
            "long_name": str(name),
            "units": units.get(name),
            "grid_mapping": mapping and "crs",
        }
        legal = _legal_name(str(name), dataset.variables)
        dataset[legal] = (
            dims,
            placement.spread(column)[0 if placement.times is None else ...],
            {k: v for k, v in attrs.items() if v},
        )
        dataset[legal].encoding = {"zlib": True, "complevel": 1}
    # Built in memory, because HDF5 does not recover from a full disk. There netCDF4 would lose
    # the variables' order, and make a file that cannot be opened to append to.
    content = io.BytesIO()
    dataset.to_netcdf(content, engine="h5netcdf", encoding=encoding)
    path.write_bytes(content.getbuffer())


def _time_axis(times: pd.Index, taken: Container) -> tuple[str, tuple, dict]:
    """Dates are CF's time, in UTC. Numbers and labels have no origin, so they keep their name."""
    name, about = _legal_name(str(times.name), taken), {"long_name": str(times.name)}
    if isinstance(times, pd.DatetimeIndex):
        name, times = "time", times.tz_convert(None) if times.tz else times
        about |= {"standard_name": "time", "axis": "T"}
    if times.dtype.kind not in "Miuf":
        return name, (name, times.astype(str).to_numpy(object), about), {}
    is_small = times.dtype.kind in "iu" and np.abs(times).max() < 2**31
    stored = {"dtype": "int32" if is_small else "float64", "_FillValue": None}
    return name, (name, times.to_numpy(), about), stored


def _legal_name(name: str, taken: Container) -> str:
    legal = re.sub(r"[^A-Za-z0-9_]", "_", name)
    legal = legal if legal[:1].isalpha() else f"v{legal}"
    while legal in taken:
        legal += "_"
    return legal


@contextmanager
def _open(path: Path) -> Iterator[xr.Dataset]:
    import xarray as xr

    # netCDF4 gives zeros for what is cut off a classic file. SciPy notices, but lacks CDF-5.
    start = signature(path)[:4]
    engine = "scipy" if start in SIGNATURES[1:3] else "netcdf4"
    # With no indexes, not even the axes are loaded before their sizes are checked.
    lazily = {"decode_cf": False, "cache": False, "create_default_indexes": False}
    with xr.open_dataset(path, engine=engine, **lazily) as stored:  # type: ignore[arg-type]
        check_size(rows=max(stored.sizes.values(), default=0))
        if start.startswith(b"CDF") and stored.nbytes > path.stat().st_size:
            raise CovregError("It is cut short. Save or copy it again.")
        for variable in stored.data_vars.values():
            if variable.dtype.kind == "f" and "missing_value" not in variable.attrs:
                variable.attrs.setdefault("_FillValue", variable.dtype.type(cf.FLOAT_FILL))
        times = xr.coders.CFDatetimeCoder(use_cftime=False, time_unit="us")
        try:
            decoded = xr.decode_cf(stored, decode_times=times, decode_timedelta=False)
        except ValueError:  # A model's calendar: its times stay numbers.
            decoded = xr.decode_cf(stored, decode_times=False, decode_timedelta=False)
        yield cf.in_degrees(decoded)


def _as_raster(dataset: xr.Dataset, name: object) -> Raster | None:
    """One variable as a raster, if it holds numbers on an axis to the east and one to the north."""
    variable = dataset[name]
    axes = cf.axes_of(dataset, variable)
    dims = [dim for axis in axes[::-1] for dim in axis.dims]
    on_a_grid = [axis.ndim for axis in axes] == [1, 1] and dims[0] != dims[1]
    if not on_a_grid or variable.dtype.kind not in "biuf":
        return None
    x, y = (axis.to_numpy().astype(float) for axis in axes)
    crs = cf.system_of(dataset, variable, *axes)
    if is_angular(crs) and not is_ordered(x):  # Such as 179, -180, -179 over the Pacific.
        x = np.unwrap(x, period=360)
    return Raster(x, y, crs, {str(name): partial(_read_band, variable, dims)}, transform_of(x, y))


def _read_band(variable: xr.DataArray, dims: list, rows: slice, columns: slice) -> np.ndarray:
    others = {dim: size for dim, size in variable.sizes.items() if dim not in dims}
    for dim, size in others.items():
        if size > 1:
            raise CovregError(
                f"Its variable {variable.name!r} has {size:,} layers along {dim!r}. "
                "Save one layer, or their mean, as the covariate."
            )
    window = variable.isel({dims[0]: rows, dims[1]: columns} | dict.fromkeys(others, 0))
    values = window.transpose(*dims).to_numpy()
    return np.where(cf.is_void(variable.variable, values), np.nan, values.astype(float))
