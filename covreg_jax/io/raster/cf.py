"""What the CF conventions say of a variable: its axes, its system, and which values are void."""

from __future__ import annotations

import re
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from covreg_jax.errors import CovregError
from covreg_jax.io.crs import EAST, NORTH, WGS84, as_wkt, is_angular, is_geographic, is_rotated
from covreg_jax.io.source import require

if TYPE_CHECKING:
    import xarray as xr

FLOAT_FILL = 9.969209968386869e36  # what NetCDF puts in cells that were never written
_AXES = [
    (
        EAST,
        re.compile(
            r"(?i)x|(grid_)?longitude|projection_x_(angular_)?coordinate|degrees?[ _]?e(ast)?"
        ),
    ),
    (
        NORTH,
        re.compile(
            r"(?i)y|(grid_)?latitude|projection_y_(angular_)?coordinate|degrees?[ _]?n(orth)?"
        ),
    ),
]
_DEGREES_EAST = re.compile(r"(?i)longitude|degrees?[ _]?e(ast)?")
_ON_THE_GLOBE = re.compile(r"(?i)(grid_)?(longitude|latitude)|r?(lon|lat)")
_RADIANS = re.compile(r"(?i)rad(ian)?s?")
_UNIT = re.compile(r"(\d[\d.]*(?:e[-+]?\d+)?)?[ *.]*(.*)")  # such as "100 km"
_NO_UNIT = ("", "1", "none", "unknown")
_LARGEST_ORIGIN = 4e7  # metres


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


def mappings_of(variable: xr.DataArray) -> dict[str, list[str]]:
    """Those that it names. In the long form, "osgb: x y wgs84: lat lon", each has its axes."""
    text = str((variable.encoding | variable.attrs).get("grid_mapping", ""))
    if ":" not in text:
        return {name: [] for name in text.replace(",", " ").split()}
    _, *parts = re.split(r"([^\s:]+)\s*:", text)
    return {name: axes.split() for name, axes in zip(parts[::2], parts[1::2], strict=True)}


def in_degrees(dataset: xr.Dataset) -> xr.Dataset:
    """With any longitudes and latitudes in radians turned into degrees."""
    for name, variable in dict(dataset.variables).items():
        is_place = _ON_THE_GLOBE.fullmatch(str(variable.attrs.get("standard_name", name)))
        if is_place and _RADIANS.fullmatch(str(variable.attrs.get("units")).strip()):
            about = variable.attrs | {"units": "degrees"}
            dataset = dataset.assign({name: (variable.dims, np.degrees(variable.values), about)})
    return dataset


def system_of(
    dataset: xr.Dataset, variable: xr.DataArray, east: xr.DataArray, north: xr.DataArray
) -> str | None:
    """The WKT of the system that a variable's axes are in, with their unit."""
    named = str(east.name).lower().startswith(("lon", "lng"))
    says_degrees = _says(east, _DEGREES_EAST)
    mapping = _mapping(dataset, variable, east, says_degrees or named)
    crs = stated = as_wkt(mapping.get("crs_wkt") or mapping.get("spatial_ref"))
    if not crs and mapping.get("grid_mapping_name", "latitude_longitude") != "latitude_longitude":
        crs = _from_parameters(mapping)
    if is_geographic(crs) or (is_rotated(crs) and east.dims != north.dims):
        return crs
    if says_degrees or (named and (not crs or east.dims == north.dims)):
        return None if east.attrs.get("standard_name") == "grid_longitude" else WGS84
    if crs is None or is_angular(crs):
        return crs
    unit, other = (_metres_in_unit(axis, crs) for axis in (east, north))
    if other not in (None, unit):
        raise CovregError(
            f"Its axes have different units, {east.attrs.get('units')!r} and "
            f"{north.attrs['units']!r}. Convert both to metres."
        )
    if unit is None:
        return crs
    if not stated and unit != 1 and any((origin := _false_origin(mapping, unit)).values()):
        crs = _from_parameters(mapping | origin)
    return _with_unit(crs, unit)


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
            mapping = _completed(system.to_cf())
        metres = system.axis_info[0].unit_conversion_factor
        names = {1: "m", 1000: "km", mapping.get("perspective_point_height"): "rad"}
        units = [names.get(metres, f"{metres} m")] * 2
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


def _completed(mapping: dict[str, Any]) -> dict[str, Any]:
    """With what CF requires of some projections, and pyproj leaves out or states twice."""
    origin, parallel = "latitude_of_projection_origin", mapping.get("standard_parallel")
    match mapping.get("grid_mapping_name"):
        case "polar_stereographic" if parallel is not None:
            mapping.setdefault(origin, np.copysign(90.0, parallel))
        case "lambert_conformal_conic":
            mapping.setdefault(origin, parallel)
        case "mercator" if "scale_factor_at_projection_origin" in mapping:
            mapping.pop("standard_parallel", None)
    return mapping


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
    unit = re.match(r"(?i)k?m$|(kilo)?met|degree|.*f(oo|ee)?t$", str(axis.attrs.get("units")))
    return not unit and axis.size > 0 and axis.values.min() <= 1 and (abs(np.diff(axis)) == 1).all()


def _mapping(
    dataset: xr.Dataset, variable: xr.DataArray, east: xr.DataArray, are_degrees: bool
) -> dict[str, Any]:
    """The grid mapping that is named for this axis, or else the only one that can be its own."""
    mappings, listed = grid_mappings(dataset), mappings_of(variable)
    own = [name for name, axes in listed.items() if east.name in axes]
    found = [mappings[name] for name in own or listed if name in mappings] or [*mappings.values()]
    if len(found) > 1:
        found = [each for each in found if _is_geographic(each) == are_degrees]
    return found[0] if len(found) == 1 or (found and listed) else {}


def _is_geographic(mapping: dict[str, Any]) -> bool:
    if crs := as_wkt(mapping.get("crs_wkt") or mapping.get("spatial_ref")):
        return is_geographic(crs)
    return mapping["grid_mapping_name"] == "latitude_longitude"


def _from_parameters(mapping: dict[str, Any]) -> str:
    return require("pyproj", "A projected grid").CRS.from_cf(mapping).to_wkt()


def _metres_in_unit(axis: xr.DataArray, crs: str) -> float | None:
    """A satellite's axes are angles of view, which its height turns into lengths."""
    pyproj, text = require("pyproj", "A projected grid"), str(axis.attrs.get("units", ""))
    if text.strip().lower() in _NO_UNIT:
        return None
    parts = getattr(pyproj.CRS(crs).coordinate_operation, "params", ())
    heights = [
        p.value * p.unit_conversion_factor for p in parts if p.name.lower() == "satellite height"
    ]
    sizes = {}
    for category, factor in [("linear", 1.0), *(("angular", height) for height in heights)]:
        for unit in pyproj.database.get_units_map(category=category).values():
            for name in filter(None, (unit.name, unit.proj_short_name)):
                sizes[_unit_key(name)] = factor * unit.conv_factor
    multiple, name = _UNIT.findall(text.strip().lower())[0]
    if not (size := sizes.get(_unit_key(name))):
        raise CovregError(
            f"Its axis {axis.name!r} has the unit {text!r}, which is no known unit of length for "
            "its projection. Convert the axes to metres."
        )
    return float(multiple or 1) * size


def _unit_key(name: str) -> str:
    """One spelling for those of UDUNITS and of EPSG."""
    key = re.sub(r"[\W_]|international|statute", "", name.lower()).removesuffix("s")
    key = key.replace("meter", "metre").replace("feet", "foot")
    return {"footu": "ussurveyfoot", "ftu": "usft", "urad": "microradian"}.get(key, key)


def _false_origin(mapping: dict[str, Any], unit: float) -> dict[str, float]:
    """In metres. CF asks for the axes' unit, but what would exceed the Earth is in metres."""
    origin = {key: unit * float(mapping.get(key, 0)) for key in ("false_easting", "false_northing")}
    return origin if max(map(abs, origin.values())) < _LARGEST_ORIGIN else {}


def _with_unit(crs: str, metres: float) -> str:
    """A system in US survey feet stays so beside axes that say only "ft"."""
    pyproj = require("pyproj", "A projected grid")
    system = pyproj.CRS(crs)
    if abs(system.axis_info[0].unit_conversion_factor / metres - 1) < 1e-5:
        return crs
    description = (system.sub_crs_list or [system])[0].to_json_dict()
    description.pop("id", None)
    units = pyproj.database.get_units_map(category="linear").values()
    name = next(
        (unit.name for unit in units if np.isclose(unit.conv_factor, metres, 1e-12, 0)),
        f"{metres:.9g} m",
    )
    for axis in description.get("source_crs", description)["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": name, "conversion_factor": metres}
    return pyproj.CRS.from_json_dict(description).to_wkt()
