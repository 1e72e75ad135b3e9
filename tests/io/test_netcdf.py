"""NetCDF as data centres and models write it. Where it can, each cell holds its own longitude."""

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

from covreg_jax.errors import CovregError, CovregWarning
from covreg_jax.io.crs import WGS84, is_geographic
from covreg_jax.io.raster import cf
from covreg_jax.io.raster_covariates import add_covariates, raster_grid
from covreg_jax.io.read import as_frame, read_table
from covreg_jax.io.write import write_table

pytestmark = pytest.mark.filterwarnings("error::covreg_jax.errors.CovregWarning")

LONLAT, NAN = ["lon", "lat"], np.nan
FORMATS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"]
LAMBERT = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": [46.0, 49.0],
    "longitude_of_central_meridian": 13.0,
    "latitude_of_projection_origin": 47.5,
}
ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 40.0,
    "grid_north_pole_longitude": -170.0,
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.nc"


def sample(path, lon, lat, **options):
    sites = pd.DataFrame({"lon": lon, "lat": lat})
    return add_covariates(sites, LONLAT, {"v": path}, crs=4326, **options)


def save_packed(path, kind, stored, attrs, form="NETCDF4"):
    """Only the first row of a grid of 2 by 2 is written."""
    with netCDF4.Dataset(path, "w", format=form) as file:
        for axis in LONLAT:
            file.createDimension(axis, 2)
            file.createVariable(axis, "f8", axis)[:] = [0, 1]
        variable = file.createVariable("v", kind, ("lat", "lon"))
        variable[0] = stored
        variable.setncatts(attrs)


@pytest.mark.parametrize("form", FORMATS)
@pytest.mark.parametrize(
    ("kind", "stored", "attrs", "expected"),
    [
        ("i2", [100, 101], {"valid_range": np.int16([0, 100])}, [100, NAN]),
        ("i4", [-1, 0], {"valid_min": np.int32(0)}, [NAN, 0]),
        ("f4", [0.5, 7], {"valid_max": 1.0}, [0.5, NAN]),
        ("f4", [0.1, 7], {"valid_max": 0.1}, [0.1, NAN]),
        ("f8", [3, -9], {"missing_value": -9.0}, [3, NAN]),
        ("i2", [90, 250], {"scale_factor": 0.1, "valid_range": np.int16([0, 100])}, [9, NAN]),
        (
            "i2",
            [9, 90],
            {"scale_factor": 2.0, "add_offset": 200.0, "valid_range": [150.0, 350.0]},
            [218, NAN],
        ),
        (
            "i1",
            [-56, -2],
            {"_Unsigned": "true", "valid_range": np.int8([130 - 256, -6])},
            [200, NAN],
        ),
    ],
)
def test_values_outside_the_valid_range_or_never_written(path, form, kind, stored, attrs, expected):
    save_packed(path, kind, stored, attrs, form)
    with pytest.warns(CovregWarning, match="is missing in"):
        sampled = sample(path, [0, 1, 0, 1], [0, 0, 1, 1]).v
    with xr.open_dataset(path) as opened:
        for values in (read_table(path).v, sampled, as_frame(opened).v):
            np.testing.assert_allclose(values, [*expected, NAN, NAN], rtol=1e-7)


def test_a_range_no_longer_holds_after_arithmetic_and_every_byte_is_a_value(path):
    save_packed(path, "f4", [280, 290], {"valid_range": [150.0, 350.0]})
    with xr.open_dataset(path) as opened, xr.set_options(keep_attrs=True):
        assert list(as_frame(opened.v - 273).v[:2]) == [7, 17]
    save_packed(path, "u1", [255, 0], {})
    assert list(read_table(path).v[:2]) == [255, 0]


@pytest.mark.parametrize("form", FORMATS)
def test_a_file_that_is_cut_short_is_refused(path, form):
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension("x", 3000)
        file.createVariable("v", "f8", "x")[:] = 1
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.raises(CovregError, match="cut short"):
        read_table(path)


@pytest.mark.parametrize("lon", [[0, 1, 2, 20, 21, 22], [22, 21, 20, 2, 1, 0], [0, 1, 2, 4, 5, 6]])
def test_a_gap_in_an_axis_holds_no_values(path, lon):
    xr.Dataset({"v": (("lat", "lon"), [lon] * 2)}, {"lon": lon, "lat": [0, 1]}).to_netcdf(path)
    with pytest.warns(CovregWarning, match="is missing in"):
        found = sample(path, [1.2, 2.4, 3.0], [0] * 3, slopes={"s": "v"}, slope_cells=1)
    np.testing.assert_array_equal(found[["v", "s"]].T, [[1, 2, NAN], [2, NAN, NAN]])


def test_a_grid_that_is_refined_in_part_has_no_gap(path):
    lon = [0, 4, 8, 12, 13, 14, 15, 19, 23, 27]
    xr.Dataset({"v": (("lat", "lon"), [lon] * 2)}, {"lon": lon, "lat": [0, 1]}).to_netcdf(path)
    assert list(sample(path, [1.9, 10.1, 16.9, 25.1], [0] * 4).v) == [0, 12, 15, 27]


@pytest.mark.parametrize("unit", ["degrees_E", "degreeE", "degree_east", "Degrees East"])
def test_degrees_in_any_spelling(path, unit):
    north = unit.replace("East", "North").replace("east", "north").replace("E", "N")
    axes = {"i": ("i", [350.0, 351], {"units": unit}), "j": ("j", [5.0, 6], {"units": north})}
    xr.Dataset({"v": (("j", "i"), [[350, 351]] * 2)}, axes).to_netcdf(path)
    assert sample(path, [-9], [5]).v.item() == 351


def test_axes_that_only_count_cells_are_not_coordinates(path):
    lon, lat = np.meshgrid([1.0, 2, 3], [1.0, 2, 3])
    counts, grid = {"x": range(3), "y": range(3)}, ("y", "x")
    curved = {"lon": (grid, lon + lat / 4), "lat": (grid, lat)}
    xr.Dataset({"v": (grid, lon)}, counts | curved).to_netcdf(path)
    frame = as_frame(path, ["east", "north"])
    assert (list(frame.east), frame.attrs["crs"]) == (list((lon + lat / 4).flat), WGS84)
    with pytest.raises(CovregError, match="curvilinear"):
        sample(path, [2], [2])
    straight = {"lon": ("x", lon[0]), "lat": ("y", lat[:, 0])}
    xr.Dataset({"v": (grid, lon)}, counts | straight).to_netcdf(path)
    assert sample(path, [2], [2]).v.item() == 2


def projected(mapping, x, y, unit, name="v"):
    pytest.importorskip("pyproj")
    cells = 10 * np.arange(3)[:, None] + np.arange(3)
    axes = {"x": ("x", x, {"units": unit}), "y": ("y", y, {"units": unit})}
    variable = ("y", "x"), cells, {"grid_mapping": f"{name}_crs"}
    return xr.Dataset({f"{name}_crs": ((), 0, mapping), name: variable}, axes)


@pytest.mark.parametrize(("unit", "size"), [("km", 1), ("Kilometers", 1), ("m", 1000)])
@pytest.mark.parametrize("in_metres", [False, True])
def test_a_false_origin_in_either_unit(path, unit, size, in_metres):
    origin = dict.fromkeys(["false_easting", "false_northing"], 400 * (1000 if in_metres else size))
    axis = size * np.array([390.0, 400, 410])
    projected(LAMBERT | origin, axis, axis, unit).to_netcdf(path)
    assert list(sample(path, [13, 13.13], [47.5, 47.41]).v) == [11, 2]
    write_table(read_table(path), path, coords=["x", "y"])
    with xr.open_dataset(path) as written:
        assert (written.x.values[1], written.crs.false_easting) == (400 * size, 400 * size)


def test_each_variable_has_its_own_grid_mapping(path):
    axis = [-1e4, 0, 1e4]
    other = projected(LAMBERT | {"longitude_of_central_meridian": 12.87}, axis, axis, "m", "u")
    xr.merge([other, projected(LAMBERT, axis, axis, "m")]).to_netcdf(path)
    assert [sample(f"{path}:{name}", [13], [47.5]).v.item() for name in "uv"] == [12, 11]


def test_a_rotated_pole_is_read_and_written(path, tmp_path):
    grid = projected(ROTATED, [-1.0, 0, 1], [-1.0, 0, 1], "degrees").rename(x="rlon", y="rlat")
    grid.rlon.attrs["standard_name"] = "grid_longitude"
    grid.rlat.attrs["standard_name"] = "grid_latitude"
    grid.to_netcdf(path)
    # The rotated origin lies 90 degrees from the pole, on the opposite meridian.
    assert list(sample(path, [10, 11.5], [50, 51]).v) == [11, 22]
    assert not is_geographic(read_table(path).attrs["crs"])
    for cells in (as_frame(path, LONLAT), raster_grid(path, LONLAT)):
        np.testing.assert_allclose(cells.loc[4, LONLAT].astype(float), [10, 50])
    write_table(as_frame(path, LONLAT), tmp_path / "b.nc", coords=LONLAT)
    assert list(sample(tmp_path / "b.nc", [10, 11.5], [50, 51]).v) == [11, 22]
    with xr.open_dataset(tmp_path / "b.nc") as written:
        assert ROTATED.items() <= written.crs.attrs.items()
        assert written.rlon.standard_name == "grid_longitude"
    with pytest.raises(CovregError, match="rotated pole"):
        write_table(cells.assign(v=1), tmp_path / "b.tif", coords=LONLAT)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_stations_with_names_and_times_in_a_classic_file(path, calendar):
    time = "time", [1.5], {"units": "days since 2000-01-01", "calendar": calendar}
    about = {
        "name": ("s", ["Añasco".encode(), b"007  "]),
        "lon": ("s", [1.0, 2]),
        "lat": ("s", [3.0, 4]),
    }
    xr.Dataset(about | {"v": (("s", "time"), [[5], [6]])}, {"time": time}).to_netcdf(
        path, engine="scipy"
    )
    frame = read_table(path)
    assert (list(frame.name), list(frame.v)) == (["Añasco", "007"], [5, 6])
    assert frame.time[0] == (pd.Timestamp("2000-01-02 12:00") if calendar == "standard" else 1.5)


@pytest.mark.parametrize(
    ("unit", "metres"),
    [
        ("US_survey_feet", 1200 / 3937),
        ("ft", 0.3048),
        ("international_mile", 1609.344),
        ("100 km", 1e5),
        ("0.5 meters", 0.5),
    ],
)
@pytest.mark.parametrize("with_wkt", [False, True])
def test_axes_in_any_unit_of_length(path, unit, metres, with_wkt):
    mapping = LAMBERT | dict.fromkeys(["false_easting", "false_northing"], 4e5 / metres)
    if with_wkt:
        mapping["crs_wkt"] = pyproj.CRS.from_cf(
            LAMBERT | {"false_easting": 4e5, "false_northing": 4e5}
        ).to_wkt()
    axis = np.array([39e4, 4e5, 41e4]) / metres
    projected(mapping, axis, axis, unit).to_netcdf(path)
    for _ in ("as given", "as written again"):
        assert list(sample(path, [13, 13.13], [47.5, 47.41]).v) == [11, 2]
        write_table(read_table(path), path, coords=["x", "y"])


def test_an_unknown_unit_is_named(path):
    projected(LAMBERT, [1.0, 5, 9], [1.0, 5, 9], "rad").to_netcdf(path)
    with pytest.raises(CovregError, match="the unit 'rad'"):
        read_table(path)


@pytest.mark.parametrize(("unit", "size"), [("rad", 1), ("microradian", 1e6)])
def test_a_satellite_s_angles_of_view(path, unit, size):
    """On the equator, the angle a looks at a point asin((1 + h/R) sin a) − a from the nadir."""
    mapping = {
        "grid_mapping_name": "geostationary",
        "perspective_point_height": 35e6,
        "longitude_of_projection_origin": 20.0,
        "sweep_angle_axis": "y",
        "horizontal_datum_name": "World Geodetic System 1984",
    }
    axis = size * np.array([-0.1, 0, 0.1])
    projected(mapping, axis, axis, unit).to_netcdf(path)
    expected = 20 + np.degrees(np.arcsin((1 + 35e6 / 6378137) * np.sin(0.1)) - 0.1)
    for _ in ("as given", "as written again"):
        np.testing.assert_allclose(
            as_frame(path, LONLAT, 4326).loc[5, LONLAT], [expected, 0], atol=1e-6
        )
        write_table(read_table(path), path, coords=["x", "y"])


def test_longitudes_in_radians(path):
    axes = {name: (name, np.radians([10.0, 20]), {"units": "radians"}) for name in LONLAT}
    grid = xr.Dataset({"v": (("lat", "lon"), [[1, 2], [3, 4]])}, axes)
    grid.to_netcdf(path)
    assert sample(path, [20], [10]).v.item() == 2
    np.testing.assert_allclose(as_frame(grid).lon, [10, 20, 10, 20])


@pytest.mark.parametrize(
    "listed", ["wgs: lat lon v_crs: x y", "v_crs: y x wgs: lat lon", "wgs v_crs"]
)
def test_a_list_of_grid_mappings(path, listed):
    grid = projected(LAMBERT, [-1e4, 0, 1e4], [-1e4, 0, 1e4], "m")
    grid["wgs"] = (), 0, {"grid_mapping_name": "latitude_longitude", "crs_wkt": WGS84}
    grid.v.attrs["grid_mapping"] = listed
    grid.to_netcdf(path)
    assert sample(path, [13], [47.5]).v.item() == 11
    write_table(read_table(path), path, coords=["x", "y"])
    with netCDF4.Dataset(path) as written:
        assert {each.dtype.name for each in written.variables.values()} == {"int32", "float64"}


@pytest.mark.parametrize(("crs", "origin"), [(3031, -90), (3413, 90), (24200, 18)])
def test_the_origin_that_cf_requires_is_written(crs, origin):
    assert cf.describe(pyproj.CRS(crs).to_wkt())[1]["latitude_of_projection_origin"] == origin
