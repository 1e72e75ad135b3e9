from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
from support.stand_ins import stand_in

import covreg_jax as cr
from covreg_jax.cli.config import Config
from covreg_jax.cli.flags import NewRowFlags
from covreg_jax.cli.inputs import Source
from covreg_jax.model.training import Training


@pytest.fixture
def grid(fit):
    return pd.read_csv("grid.csv")


def test_predictions_are_printed_beside_their_coordinates(covreg, fit, grid):
    flags = "--no-nugget --level 0.8 --exceed 600 --exceed 900 --draws 20 --keep half"
    table = covreg(f"predict fit.nc grid.csv {flags}").table()
    expected = fit.predict(grid, nugget=False, level=0.8, exceed=[600, 900], draws=20)
    assert list(table) == ["x", "y", "half", *expected]
    assert set(table["half"]) == {"west", "'=east"}
    np.testing.assert_array_equal(table.drop(columns="half"), grid[["x", "y"]].join(expected))


@pytest.mark.parametrize("new", ["grid.csv", "dem.tif"])
@pytest.mark.parametrize("out", ["out.csv", "out.parquet", "out.tif", "out.nc"])
def test_every_format_holds_the_same_numbers(covreg, fit, grid, new, out):
    assert covreg(f"predict fit.nc {new} --out {out}").out == ""
    both = cr.read_table(out).merge(grid.join(fit.predict(grid)), on=["x", "y"])
    assert len(both) == len(grid)
    np.testing.assert_array_equal(both[["mean_x", "sd_x"]], both[["mean_y", "sd_y"]])
    if out in ("out.tif", "out.nc"):
        assert pyproj.CRS(cr.read_table(out).attrs["crs"]).to_epsg() == 32613


def test_a_raster_in_another_system_keeps_its_cells_and_gaps(covreg, refusal, fit):
    heights = np.full((1, 10, 12), 1600.0)
    heights[0, :3, :4] = -9999
    transform = rasterio.Affine(0.005, 0, -104.99, 0, -0.005, 39.82)
    profile = {"count": 1, "height": 10, "width": 12, "dtype": "float64", "nodata": -9999}
    with rasterio.open("other.tif", "w", crs="EPSG:4326", transform=transform, **profile) as file:
        file.write(heights)
    assert "needs 'height', which is no band" in refusal("predict fit.nc other.tif")
    result = covreg("predict fit.nc other.tif --raster height=other.tif --out out.tif")
    assert "Warning: No prediction in 12 rows" in result.err
    with rasterio.open("out.tif") as file:
        assert (file.transform, file.crs.to_epsg()) == (transform, 4326)
        means = file.read(1)
    np.testing.assert_array_equal(np.isnan(means), heights[0] < 0)
    x, y = pyproj.Transformer.from_crs(4326, 32613, always_xy=True).transform(-104.9325, 39.7725)
    last = fit.predict(pd.DataFrame({"x": [x] * 120, "y": y, "height": 1600.0}))
    assert means[-1, -1] == pytest.approx(last["mean"][0], abs=1e-9)


def test_rows_in_another_system_are_reprojected(covreg, fit, grid):
    x, y = pyproj.Transformer.from_crs(32613, 4326, always_xy=True).transform(grid.x, grid.y)
    pd.DataFrame({"X": x, "Y": y}).to_csv("degrees.csv", index=False)
    table = covreg("predict fit.nc degrees.csv --crs EPSG:4326 --raster height=dem.tif").table()
    np.testing.assert_allclose(table["mean"], fit.predict(grid)["mean"], atol=1e-6)


def test_the_fits_config_gives_its_rasters_but_not_its_header(covreg, fit, grid):
    Path("rain.toml").write_text('header = 7\n[rasters]\nheight = "dem.tif"')
    grid[["x", "y"]].to_csv("sites.csv", index=False)
    for new in ("sites.csv", "dem.tif"):
        table = covreg(f"predict fit.nc {new} --config rain.toml").table()
        np.testing.assert_array_equal(table["mean"], fit.predict(grid)["mean"])


def test_a_column_can_be_set(covreg, fit, grid):
    grid[["x", "y"]].assign(mean=1).to_csv("sites.csv", index=False)
    table = covreg("predict fit.nc sites.csv --set height=1600 --keep mean").table()
    np.testing.assert_array_equal(table["mean"], fit.predict(grid.assign(height=1600))["mean"])
    assert (table["input_mean"] == 1).all()


def test_a_raster_is_read_at_a_date_that_is_set(fit):
    stations = pd.read_csv("stations.csv").assign(day=pd.date_range("2024-01-01", periods=40))
    training = Training.learn(fit.model.replace(time="day"), stations)
    source = Source.of(Path("dem.tif"), Config(), NewRowFlags(set=["day=2024-01-03"]))
    rows = source.new_rows(SimpleNamespace(training=training))
    np.testing.assert_array_equal(training.new_sites(rows).time, training.sites.time[2])


def test_joint_draws(covreg, fit, grid):
    table = covreg("predict fit.nc grid.csv --joint --draws 4 --seed 2").table()
    assert list(table) == ["x", "y", "draw_1", "draw_2", "draw_3", "draw_4"]
    np.testing.assert_array_equal(table.iloc[:, 2:], fit.simulate(grid, 4, seed=2))


def test_averages_over_regions(covreg, fit, grid):
    table = covreg("predict fit.nc grid.csv --by half --weights height --draws 4").table()
    assert list(table["half"]) == ["'=east", "west"]
    np.testing.assert_array_equal(
        table.iloc[:, 1:], fit.average(grid, "half", weights="height", draws=4)
    )
    assert list(covreg("predict fit.nc grid.csv --average --draws 4").table()["rows"]) == [120]
    table = covreg("predict fit.nc grid.csv --by half,y --weights 2.5 --total --draws 4").table()
    expected = fit.average(grid, ["half", "y"], weights=2.5, total=True, draws=4)
    np.testing.assert_array_equal(table.iloc[:, 2:], expected)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("bare.csv", "There is no column 'height'"),
        ("grid.csv --out out.xlsx", "End it with one of"),
        ("twice.csv --out out.tif", "not the cells of a regular grid"),
        ("grid.csv --over-time", "Fit it with --time or --replicate"),
        ("grid.csv --joint --exceed 5", "--exceed has no meaning for joint draws"),
        ("grid.csv --weights height", "--weights has no meaning"),
        ("grid.csv --level 95", "between 0 and 1"),
        ("grid.csv --set height=1", "has a column 'height'"),
        ("grid.csv --out grid.csv", "would replace grid.csv"),
        ("grid.csv --out fit.nc", "would replace fit.nc"),
        ("bare.csv --raster height=dem.tif:1 --out dem.tif", "would replace dem.tif"),
    ],
)
def test_a_mistake_is_found_before_predicting(refusal, grid, words, message):
    pd.concat([grid, grid]).to_csv("twice.csv", index=False)
    error = refusal(f"predict fit.nc {words}")
    assert message in error and "Predicting" not in error


@pytest.fixture
def daily(covreg):
    """A fit in time, saved as daily.nc."""
    rows = pd.read_csv("stations.csv").assign(
        date=list(pd.date_range("2024-01-30", periods=4)) * 10
    )
    fit = stand_in(cr.Model("log(rain) ~ 1", ["x", "y"], time="date"), rows, beta=[6.5])
    fit.save("daily.nc")
    return fit


def test_a_cube_of_predictions_and_its_answers(covreg, daily, grid):
    cube = cr.at_times(grid[:24], {"date": "2024-01-31..2024-02-02"})
    grid[:24].to_csv("cells.csv", index=False)
    start = "predict daily.nc cells.csv --times date=2024-01-31..2024-02-02 --draws 4"
    covreg(f"{start} --out cube.nc")
    written = cr.read_table("cube.nc")
    assert list(written["date"]) == list(cube["date"])
    np.testing.assert_allclose(written["mean"], daily.predict(cube, draws=4)["mean"])
    covreg(f"{start} --per month --exceed 700 --out months.nc")
    expected = daily.over_time(cube, "month", exceed=700, draws=4).sort_values(
        "month", kind="stable"
    )
    np.testing.assert_allclose(cr.read_table("months.nc")["max_upper"], expected["max_upper"])
    expected = daily.average(cube, ["half", "date"], exceed=700, draws=4)
    table = covreg(f"{start} --by half,date --exceed 700").table()
    np.testing.assert_allclose(table.iloc[:, 2:], expected)
    covreg(f"{start} --by half,date --out halves.nc")
    assert set(cr.read_table("halves.nc")["mean"]) == set(expected["mean"])


def test_the_config_holds_what_is_asked_for(covreg, refusal, daily, grid):
    Path("asked.toml").write_text('times = "date"\nexceed = 700\nby = "date"\ntotal = true')
    grid[:12].to_csv("cells.csv", index=False)
    start, cube = (
        "predict daily.nc cells.csv --config asked.toml --draws 4",
        cr.at_times(grid[:12], "date", daily.data),
    )
    for flags, total in ("--average", True), ("--average --no-total", False):
        expected = daily.average(cube, "date", exceed=700, total=total, draws=4)
        np.testing.assert_allclose(covreg(f"{start} {flags}").table().iloc[:, 1:], expected)
    assert "times_above_700_mean" in covreg(f"{start} --over-time").table()
    assert len(covreg(f"{start} --set date=2024-02-01").table()["exceeds_700"]) == 12
    assert "--by has no meaning for summaries over time" in refusal(f"{start} --per month --by y")
    assert "are numbers: 1, 2. Give dates" in refusal(f"{start} --times date=1,2")
