"""Write a grid as NetCDF that follows the CF conventions."""

import io
import re
import warnings
from collections.abc import Container, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from covreg_jax.io.crs import is_geographic
from covreg_jax.io.raster.rasterize import Placement
from covreg_jax.io.source import require


def write_netcdf(
    values: pd.DataFrame, path: Path, placement: Placement, units: Mapping[str, str]
) -> None:
    """A variable for each column, whose `long_name` is the column's exact name."""
    import xarray as xr  # Slow to import, and seldom needed.

    mapping = _grid_mapping(placement.crs)
    axes = _axes(placement)
    dataset = xr.Dataset(coords=axes, attrs={"Conventions": "CF-1.8", "source": "covreg-jax"})
    if mapping:
        dataset["crs"] = (), 0, mapping
    for name, column in values.items():
        attrs = {
            "long_name": str(name),
            "units": units.get(name),
            "grid_mapping": mapping and "crs",
        }
        legal = _legal_name(str(name), dataset.variables)
        dataset[legal] = tuple(axes), placement.spread(column), _present(attrs)
        dataset[legal].encoding = {"zlib": True, "complevel": 1}
    # Built in memory, because HDF5 does not recover from a full disk.
    content = io.BytesIO()
    encoding = {axis: {"_FillValue": None} for axis in axes}
    dataset.to_netcdf(content, engine="h5netcdf", encoding=encoding)
    path.write_bytes(content.getbuffer())


def _present(attrs: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in attrs.items() if value}


def _legal_name(name: str, taken: Container) -> str:
    legal = re.sub(r"[^A-Za-z0-9_]", "_", name)
    legal = legal if legal[:1].isalpha() else f"v{legal}"
    while legal in taken:
        legal += "_"
    return legal


def _axes(placement: Placement) -> dict[str, tuple]:
    if is_geographic(placement.crs):
        north = "latitude", "latitude", "degrees_north"
        east = "longitude", "longitude", "degrees_east"
    else:
        unit = _length_unit(placement.crs)
        north, east = ("y", "projection_y_coordinate", unit), ("x", "projection_x_coordinate", unit)
    return {
        name: (name, centres, _present({"standard_name": standard, "units": unit, "axis": axis}))
        for (name, standard, unit), centres, axis in [
            (north, placement.lattice.y, "Y"),
            (east, placement.lattice.x, "X"),
        ]
    }


def _length_unit(crs: str | None) -> str:
    if crs is None:
        return ""
    metres = require("pyproj", "A projected grid").CRS(crs).axis_info[0].unit_conversion_factor
    return {1: "m", 1000: "km"}.get(metres, f"{metres} m")


def _grid_mapping(crs: str | None) -> dict[str, Any]:
    if crs is None:
        return {}
    if is_geographic(crs):
        return {"grid_mapping_name": "latitude_longitude", "crs_wkt": crs}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # What CF cannot name is still in crs_wkt.
        return require("pyproj", "A projected grid").CRS(crs).to_cf()
