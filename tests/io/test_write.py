import csv

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from covreg_jax.errors import CovregError, CovregWarning
from covreg_jax.io.raster.grid import infer_lattice
from covreg_jax.io.read import read_table
from covreg_jax.io.write import check_output, write_table

XY = ["x", "y"]
GRID = pd.DataFrame({"x": [30, 10, 20, 10, 30], "y": [5, 5, 5, 7, 7], "p > 1": [3, 1, 2, 4, 1 / 3]})
NORTH_UP = [[4, np.nan, 1 / 3], [1, 2, 3]]


@pytest.mark.parametrize("suffix", ["csv", "tsv", "csv.gz", "parquet"])
def test_tables_come_back_to_the_last_bit(tmp_path, suffix):
    rng = np.random.default_rng(0)
    floats = rng.normal(size=600) * 10.0 ** rng.integers(-300, 300, 600)
    floats[:5] = np.nan, np.inf, -np.inf, 1.234, 5e-324
    frame = pd.DataFrame({"mean": floats, "n": range(600), 'a, "b"': 'Zürich, "Nord"'})
    frame["day"] = pd.date_range("2024-01-01", periods=600, unit="us")
    write_table(frame, tmp_path / f"a.{suffix}")
    back = read_table(tmp_path / f"a.{suffix}").reset_index(drop=True)
    pd.testing.assert_frame_equal(back, frame, check_exact=True)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_that_a_spreadsheet_would_run_is_written_as_text(tmp_path, dtype):
    formulas = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t=1"]
    frame = pd.DataFrame({"=name": pd.Series([*formulas, "-1.5", "a=b"], dtype=dtype), "z": -2.5})
    write_table(frame, tmp_path / "a.csv")
    with (tmp_path / "a.csv").open(newline="") as stream:
        text, numbers = zip(*csv.reader(stream), strict=True)
    assert list(text) == ["'=name", *(f"'{formula}" for formula in formulas), "-1.5", "a=b"]
    assert set(numbers[1:]) == {"-2.5"}


def test_a_geotiff_as_a_gis_sees_it(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    write_table(GRID, tmp_path / "a.tif", coords=XY, crs="EPSG:32613", units={"p > 1": "mm"})
    with rasterio.open(tmp_path / "a.tif") as file:
        np.testing.assert_array_equal(file.read(1), NORTH_UP)
        assert tuple(file.bounds) == (5, 4, 35, 8)
        assert (file.crs.to_epsg(), file.descriptions, file.units) == (32613, ("p > 1",), ("mm",))


def test_netcdf_follows_cf(tmp_path):
    with pytest.warns(CovregWarning, match="it lacks: soil"):
        frame = GRID.assign(soil="clay")
        write_table(frame, tmp_path / "a.nc", coords=XY, lonlat=True, units={"p > 1": "mm"})
    with xr.open_dataset(tmp_path / "a.nc") as file:
        np.testing.assert_array_equal(file.p___1, NORTH_UP)
        assert file.p___1.attrs == {"long_name": "p > 1", "units": "mm", "grid_mapping": "crs"}
        assert (list(file.longitude), list(file.latitude)) == ([10, 20, 30], [7, 5])
        assert (file.longitude.units, file.Conventions) == ("degrees_east", "CF-1.8")


@pytest.mark.parametrize("act", [write_table, lambda f, p, coords: check_output(p, f, coords)])
@pytest.mark.parametrize(
    ("name", "frame", "message"),
    [
        ("a.docx", GRID, "which format"),
        ("none/a.csv", GRID, "does not exist"),
        ("a.nc", pd.concat([GRID, GRID]), "not the cells of a regular grid"),
    ],
)
def test_what_cannot_be_written_is_known_early_and_harms_nothing(
    tmp_path, act, name, frame, message
):
    (tmp_path / "a.nc").write_text("earlier")
    with pytest.raises(CovregError, match=message):
        act(frame, tmp_path / name, coords=XY)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_repeated_names_are_refused(tmp_path):
    with pytest.raises(CovregError, match="two columns are called 'x'"):
        write_table(GRID[["x", "x"]], tmp_path / "a.parquet")


@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "parquet", "tif", "nc"])
def test_a_write_that_runs_out_of_room_keeps_the_earlier_file(tmp_path, suffix):
    resource = pytest.importorskip("resource")
    if suffix == "tif":
        pytest.importorskip("rasterio")
    path = tmp_path / f"a.{suffix}"
    path.write_text("earlier")
    write_table(GRID, tmp_path / f"b.{suffix}", coords=XY, lonlat=True)  # Imports write files too.
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (20, before[1]))
    try:
        with pytest.raises(CovregError, match="Cannot write"):
            write_table(GRID, path, coords=XY, lonlat=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert path.read_text() == "earlier"
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(
    ("start", "step", "digits"), [(-109, 1 / 24, 2), (4e6, 30, 0), (0, 0.1, 16)]
)
def test_a_lattice_is_found_through_shuffling_holes_and_rounding(start, step, digits):
    cells = np.random.default_rng(0).permutation(40 * 30)[:900]
    row, column = np.divmod(cells[cells % 40 != 7], 40)
    lattice = infer_lattice(*(np.round(start + step * place, digits) for place in (column, row)))
    np.testing.assert_array_equal([lattice.column, lattice.row], [column, row])
    np.testing.assert_allclose(lattice.x, start + step * np.arange(40), rtol=0, atol=step / 20)


@pytest.mark.parametrize("digits", [2, 16])
def test_scattered_points_are_no_lattice(digits):
    assert infer_lattice(*np.random.default_rng(0).uniform(0, 5, (2, 200)).round(digits)) is None
