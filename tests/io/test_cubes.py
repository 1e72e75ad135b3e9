"""Grids crossed with times, and their files as other programs see them."""

import datetime

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import covreg_jax as cr

pytestmark = pytest.mark.filterwarnings("error::covreg_jax.CovregWarning")

XY = ["x", "y"]
DAYS = pd.to_datetime(["2020-03-01", "2020-02-27", "2020-02-29"])
SITES = pd.DataFrame(
    {"x": [5e5, 5.04e5, 5e5], "y": [4e6, 4.003e6, 4e6], "date": DAYS, "year": 2020}
)


def cube_of(times):
    """Shuffled, with a gap, and with values that tell the place and the time."""
    cube = cr.grid(SITES, XY, 1000, crs=32633, times={"when": times})
    cube["v"] = cube["x"] + cube["y"] / 1e4 + np.repeat(np.arange(len(times)), 12) / 1e3
    return cube[1:].sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ("date", DAYS.sort_values()),
        ({"date": [*DAYS, *DAYS]}, DAYS),
        ({"date": datetime.date(2020, 3, 1)}, DAYS[:1]),
        ({"date": ["2020-03-01", "2020-02-27..2020-02-29..2"]}, DAYS),
        ({"date": "20200229..20200301"}, DAYS[[2, 0]]),
        ({"date": "2020-02-02..2020-03-31..MS"}, DAYS[:1]),
        ({"date": "2020-02-29..2020-03-01..8h"}, pd.date_range(DAYS[2], DAYS[0], 4)),
        ({"date": pd.period_range("2020-03", periods=1, freq="M")}, DAYS[:1]),
        ({"year": "2003..2008..2"}, [2003, 2005, 2007]),
        ({"t": "0..0.3..0.1"}, [0, 0.1, 0.2, 0.3]),
        ({"run": ["b", "a"]}, ["b", "a"]),
    ],
)
def test_every_cell_is_at_every_time(times, expected):
    cells, cube = cr.grid(SITES, XY, 1000), cr.grid(SITES, XY, 1000, times=times)
    assert list(cube.iloc[:, 2]) == list(pd.Series(expected).repeat(12))
    np.testing.assert_array_equal(cube[XY], np.tile(cells, (len(expected), 1)))
    assert cube.attrs == cells.attrs


def test_dates_with_no_zone_are_in_that_of_the_data():
    local = SITES.assign(date=DAYS.tz_localize("Asia/Tokyo"))
    assert cr.grid(local, XY, 1000, times={"date": "2020-03-01"})["date"][0] == local["date"][0]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ({"date": [1, 2]}, "holds dates, such as 2020-03-01.* are numbers"),
        ({"year": DAYS}, "holds numbers.* are dates"),
        ({"date": ["03/04/2020"]}, "Write dates as"),
        ({"date": []}, "empty"),
        ({"date": [DAYS[0], None]}, "missing"),
        ({"date": "2020-03-01..2020-02-01"}, "rising"),
        ({"year": "1..5..0"}, "no range"),
        ({"year": "1..1e12"}, "too many to hold"),
        ({"x": [1]}, "column 'x' already"),
        (list(DAYS), "a column's name with its values"),
        ("day", "no column 'day'"),
        ({"year": range(10**5), "run": range(10**5)}, "120,000,000,000 rows.* too large to hold"),
    ],
)
def test_wrong_times_name_their_remedy(times, message):
    with pytest.raises(cr.CovregError, match=message):
        cr.grid(SITES, XY, 1000, times=times)


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        DAYS[:1],
        DAYS + pd.to_timedelta([1.5, 0, 7], "s"),
        DAYS.tz_localize("America/Chicago"),
        pd.Index([2005, 2003, 2004]),
        pd.Index([0.5, -1.25]),
        pd.Index(["wet", "dry"]),
    ],
)
def test_a_cube_comes_back_from_netcdf(tmp_path, times):
    cube = cube_of(times)
    cr.write_table(cube, tmp_path / "cube.nc", coords=XY, time="when")
    back = cr.read_table(tmp_path / "cube.nc")
    if getattr(times, "tz", None):
        cube["when"] = cube["when"].dt.tz_convert(None)
    assert len(back) == len(cube) + 1 and back["when"].is_monotonic_increasing
    pd.testing.assert_frame_equal(
        *(each[list(cube)].dropna().sort_values("v", ignore_index=True) for each in (back, cube)),
        check_dtype=False,
    )


def test_xarray_and_gdal_see_the_right_dates_and_places(tmp_path):
    for name in ("cube.nc", "cube.tif"):
        cr.write_table(cube_of(DAYS).astype({"when": str}), tmp_path / name, coords=XY, time="when")
    place, expected = (502_500, 4_000_500), 502_900.05 + np.array([1, 2, 0]) / 1e3
    with xr.open_dataset(tmp_path / "cube.nc") as cube:
        assert cube["v"].dims == ("time", "y", "x") and cube["time"].attrs["axis"] == "T"
        np.testing.assert_array_equal(cube["time"], DAYS.sort_values())
        np.testing.assert_allclose(cube["v"].sel(x=place[0], y=place[1]), expected, 1e-12)
    for name in ("cube.nc", "cube.tif"):
        with rasterio.open(tmp_path / name) as file:
            np.testing.assert_allclose(next(file.sample([place])), expected, 1e-12)
            assert file.crs.to_epsg() == 32633
            about = file.tags() | file.tags(2) | {"name": file.descriptions[1]}
        if name == "cube.nc":
            assert about["time#units"].startswith("days since 2020-02-27")
        assert about["name"] == "v 2020-02-29" or about["NETCDF_DIM_time"] == "2"


def test_times_are_never_collapsed(tmp_path):
    cube = cube_of(DAYS)
    for frame, time, message in (
        (cube, None, 'places are repeated.*time="when"'),
        (pd.concat([cube, cube[:1]]), "when", "repeated at the same when"),
        (cube.assign(when=cube["when"].mask(cube.index == 5)), "when", "missing in row 5"),
    ):
        with pytest.raises(cr.CovregError, match=message):
            cr.write_table(frame, tmp_path / "cube.nc", coords=XY, time=time)
    sparse = cr.grid(SITES, XY, 10.0)[:500].assign(when=np.arange(500))
    with pytest.raises(cr.CovregError, match="too large to hold"):
        cr.write_table(sparse, tmp_path / "cube.nc", coords=XY, time="when")
    assert not list(tmp_path.iterdir())
