"""What the CF conventions say of a variable: its axes, its system, and which values are void."""

from __future__ import annotations

import re
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from covreg_jax.io.crs import EAST, NORTH, WGS84, as_wkt, is_geographic, is_rotated
from covreg_jax.io.source import require

if TYPE_CHECKING:
    import xarray as xr

FLOAT_FILL = 9.969209968386869e36  # what NetCDF puts in cells that were never written
_AXES = [
    (EAST, re.compile(r"(?i)x|(grid_)?longitude|projection_x_coordinate|degrees?[ _]?e(ast)?")),
    (NORTH, re.compile(r"(?i)y|(grid_)?latitude|projection_y_coordinate|degrees?[ _]?n(orth)?")),
]
_DEGREES_EAST = re.compile(r"(?i)longitude|degrees?[ _]?e(ast)?")
_KILOMETRES = re.compile(r"(?i)km|kilomet(er|re)s?|1000 ?m")


def axes_of(dataset: xr.Dataset, variable: xr.DataArray) -> list[xr.DataArray]:
    """The east and the north coordinate of a variable, or nothing unless it has both."""
    near = [dataset[n] for n, v in dataset.variables.items() if set(v.dims) <= set(variable.dims)]
    axes = []
    for name, labels in _AXES:
        found = [v for v in near if name.fullmatch(str(v.name)) or _says(v, labels)]
        if not found:
            return []
        # A dimension goes before other variables, unless it only counts the cells.
        axes.append(min(found, key=lambda v: (_counts(v), v.name not in v.dims, -v.ndim)))
    return axes


def grid_mappings(dataset: xr.Dataset) -> dict[Any, dict[str, Any]]:
    marks = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
    return {
        name: v.attrs
        for name, v in dataset.variables.items()
        if marks & set(v.attrs) and v.size == 1
    }


def mapping_name(variable: xr.DataArray) -> str:
    """In the long form, "osgb: x y wgs84: lat lon", the first is that of the axes."""
    return str((variable.encoding | variable.attrs).get("grid_mapping", "")).split(":")[0].strip()


def system_of(
    dataset: xr.Dataset, variable: xr.DataArray, east: xr.DataArray, north: xr.DataArray
) -> str | None:
    """The WKT of the system that a variable's axes are in."""
    mapping = _mapping(dataset, variable)
    in_km = bool(_KILOMETRES.fullmatch(str(east.attrs.get("units")).strip()))
    crs = as_wkt(mapping.get("crs_wkt") or mapping.get("spatial_ref"))
    if not crs and mapping.get("grid_mapping_name", "latitude_longitude") != "latitude_longitude":
        mapping = mapping | (_false_origin(mapping) if in_km else {})
        crs = require("pyproj", "A projected grid").CRS.from_cf(mapping).to_wkt()
    if is_geographic(crs) or (is_rotated(crs) and east.dims != north.dims):
        return crs
    named = str(east.name).lower().startswith(("lon", "lng"))
    if _says(east, _DEGREES_EAST) or (named and (not crs or east.dims == north.dims)):
        return None if east.attrs.get("standard_name") == "grid_longitude" else WGS84
    return _in_kilometres(crs) if crs and in_km else crs


def is_void(variable: xr.Variable, values: np.ndarray) -> np.ndarray:
    """Which unpacked values are outside the valid range, or were never written.

    netCDF4's own mask does not reach xarray's objects, and voids every value of a packed variable
    whose range is in unpacked units, as in NCEP's reanalyses.
    """
    # Arithmetic keeps the attributes but drops the encoding, and the range then no longer holds.
    if "dtype" not in (packing := variable.encoding) or values.dtype.kind not in "iuf":
        return np.zeros(values.shape, bool)
    from netCDF4 import default_fillvals

    stored, scale = np.dtype(packing["dtype"]), np.float64(packing.get("scale_factor", 1))
    packed = (values - np.float64(packing.get("add_offset", 0))) / scale
    packed = packed.round() if stored.kind in "iu" else packed
    low, high = _valid_range(variable)
    void = (packed < low) | (packed > high)
    stated = (variable.attrs.get(f"valid_{end}") for end in ("range", "min", "max"))
    if "scale_factor" in packing and any(np.asarray(end).dtype.kind == "f" for end in stated):
        void &= (values < low - abs(scale) / 2) | (values > high + abs(scale) / 2)
    # Every byte may be a value, so bytes have no default fill.
    if stored.itemsize > 1 and np.isnan(packing.get("_FillValue", np.nan)):
        void |= packed == stored.type(default_fillvals[stored.str[1:]])
    return void


def describe(crs: str | None) -> tuple[dict[str, dict], dict[str, Any]]:
    """The attributes of the north and the east axis by name, and those of the grid mapping."""
    mapping: dict[str, Any] = {}
    north, east, units = (
        ("y", "projection_y_coordinate"),
        ("x", "projection_x_coordinate"),
        ["", ""],
    )
    if is_geographic(crs):
        mapping = {"grid_mapping_name": "latitude_longitude", "crs_wkt": crs}
        north, east, units = (
            ("latitude",) * 2,
            ("longitude",) * 2,
            ["degrees_north", "degrees_east"],
        )
    elif crs:
        system = require("pyproj", "A projected grid").CRS(crs)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # What CF cannot name is still in crs_wkt.
            mapping = system.to_cf()
        metres = system.axis_info[0].unit_conversion_factor
        units = [{1: "m", 1000: "km"}.get(metres, f"{metres} m")] * 2
        for part in getattr(system.coordinate_operation, "params", ()):
            key = (
                re.sub(r"(?i)(\w+) at false origin", r"false \1", part.name)
                .lower()
                .replace(" ", "_")
            )
            if key.startswith("false_") and key in mapping:  # CF wants them in the axes' unit.
                mapping[key] = part.value * part.unit_conversion_factor / metres
        if is_rotated(crs):
            north, east, units = (
                ("rlat", "grid_latitude"),
                ("rlon", "grid_longitude"),
                ["degrees"] * 2,
            )
    axes = {
        name: {"standard_name": standard, "axis": axis} | ({"units": unit} if unit else {})
        for (name, standard), unit, axis in zip((north, east), units, "YX", strict=True)
    }
    return axes, mapping


def _valid_range(variable: xr.Variable) -> np.ndarray:
    about = variable.attrs
    ends = about.get(
        "valid_range", [about.get("valid_min", -np.inf), about.get("valid_max", np.inf)]
    )
    ends, stored = np.asarray(ends), np.dtype(variable.encoding["dtype"])
    if ends.shape != (2,) or ends.dtype.kind not in "iuf":
        return np.array([-np.inf, np.inf])
    if variable.encoding.get("_Unsigned") == "true" and ends.dtype == stored:
        return ends.astype(f"u{stored.itemsize}")
    return ends.astype(stored) if stored.kind == "f" else ends


def _says(variable: xr.DataArray, labels: re.Pattern) -> bool:
    stated = (str(variable.attrs.get(key)).strip() for key in ("standard_name", "units", "axis"))
    return any(map(labels.fullmatch, stated))


def _counts(axis: xr.DataArray) -> bool:
    """Whether an axis called x or the like holds 0, 1, 2 or 1, 2, 3, and no unit of length."""
    if axis.ndim != 1 or axis.dtype.kind not in "iuf" or str(axis.name).lower()[:2] in ("lo", "la"):
        return False
    unit = re.match(r"(?i)k?m$|(kilo)?met|degree", str(axis.attrs.get("units")))
    return not unit and axis.size > 0 and axis.values.min() <= 1 and (abs(np.diff(axis)) == 1).all()


def _mapping(dataset: xr.Dataset, variable: xr.DataArray) -> dict[str, Any]:
    """The grid mapping that a variable names, or else the file's only one."""
    mappings = grid_mappings(dataset)
    only = next(iter(mappings.values())) if len(mappings) == 1 else {}
    return mappings.get(mapping_name(variable), only)


def _false_origin(mapping: dict[str, Any]) -> dict[str, float]:
    """In metres. CF asks for the axes' kilometres, but what exceeds the Earth is in metres."""
    origin = {key: float(mapping.get(key, 0)) for key in ("false_easting", "false_northing")}
    in_km = max(map(abs, origin.values())) < 40_000
    return {key: 1000 * value for key, value in origin.items()} if in_km else {}


def _in_kilometres(crs: str) -> str:
    pyproj = require("pyproj", "A projected grid")
    description = pyproj.CRS(crs).to_json_dict()
    description.pop("id", None)
    for axis in description.get("source_crs", description)["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": "kilometre", "conversion_factor": 1000}
    return pyproj.CRS.from_json_dict(description).to_wkt()
