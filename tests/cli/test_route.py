"""From a first look to the next samples."""

from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import covreg_jax as cr
from covreg_jax.cli.map_commands import FIGURES
from covreg_jax.cli.wording import for_command

GRID = "--cell 2000 --within farms.gpkg --raster height=dem.tif"


@pytest.fixture
def farms(covreg):
    boxes = [shapely.box(5e5 + x, 44e5, 5e5 + x + 4000, 44e5 + 8000) for x in (0, 4000)]
    layer = geopandas.GeoDataFrame({"owner": ["west", "east"]}, geometry=boxes, crs="EPSG:32613")
    layer.to_crs("EPSG:4326").to_file("farms.gpkg")
    return layer


def cells_of(fit, farms):
    return cr.grid(fit.data, ["x", "y"], 2000, farms, rasters={"height": "dem.tif"})


def test_explore_and_grid_need_no_fit(covreg, farms):
    line = "explore stations.csv --config rain.toml --edges 0,2000,4000 --by height --out look"
    assert "too few rows" in covreg(line).out
    table = pd.read_csv("look/variograms.csv").set_index("by").loc["(all)"].iloc[:, 1:]
    expected = cr.variogram("stations.csv", "log(rain) ~ height", ["x", "y"], [0, 2000, 4000])
    np.testing.assert_allclose(table, expected)
    assert {path.name for path in Path("look").glob("*.png")} == {"data.png", "variograms.png"}
    cells = covreg(f"grid stations.csv --coords x,y --crs EPSG:32613 {GRID}").table()
    assert list(cells) == ["x", "y", "height"] and len(cells) == 16


def test_blocks_go_to_a_raster_and_polygons_to_a_table(covreg, fit, farms):
    covreg(f"predict fit.nc {GRID} --block 2000 --exceed 700 --draws 4 --out blocks.tif")
    written = cr.read_table("blocks.tif").dropna()
    expected = fit.predict(cells_of(fit, farms), block=2000, exceed=700, draws=4)
    np.testing.assert_allclose(written[list(expected)], expected)
    averages = covreg(f"predict fit.nc {GRID} --regions farms.gpkg --by owner --draws 4").table()
    assert averages[["owner", "rows"]].values.tolist() == [["east", 8], ["west", 8]]


def test_suggested_sites_are_listed_and_drawn_from_a_config_s_grid(covreg, fit, farms):
    Path("map.toml").write_text(
        'cell = 2000\nwithin = "farms.gpkg"\nrasters = {height = "dem.tif"}'
    )
    done = covreg("suggest fit.nc --config map.toml -n 3 --plot next.svg")
    np.testing.assert_allclose(done.table(), fit.suggest_sites(cells_of(fit, farms), 3))
    assert "Together they lower" in done.err and "Gain" in Path("next.svg").read_text()


def test_the_checks_have_commands(covreg, fit, monkeypatch):
    assert covreg("loo fit.nc --draws 4 --out loo.csv").out.startswith("elpd_loo")
    np.testing.assert_allclose(pd.read_csv("loo.csv")["mean"], fit.loo(draws=4)["mean"])

    def table(fit, neighbors, new, progress):
        return pd.DataFrame({"log_posterior": len(new)}, pd.Index(neighbors, name="neighbors"))

    monkeypatch.setattr(cr, "check_neighbors", table, raising=False)
    shown = covreg("check-neighbors fit.nc --neighbors 5,10 --grid grid.csv --within 1").out
    assert shown.split()[2:] == ["5", "40.00", "10", "40.00"]


def test_help_lists_every_figure(covreg):
    assert " ".join(FIGURES.values()).split() == list(cr.plot.FIGURES)
    assert all(name in covreg("plot --help").out for name in ("leave_one_out", "ellipses"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("plot stations.csv --out maps", "stations.csv is a table, not a saved fit"),
        ("predict dem.tif fit.nc", "dem.tif is a raster, not a saved fit"),
        ("predict fit.nc", "or --cell or --within"),
        ("predict fit.nc grid.csv --cell 50", "not both"),
        ("predict fit.nc --cell 2000", "needs 'height'"),
        ("predict fit.nc --cell=-1", "--cell must be a positive length"),
        ("predict fit.nc grid.csv --block 50 --nugget", "has no noise"),
        ("predict fit.nc grid.csv --level 2", "--level must lie"),
        ("suggest fit.nc grid.csv --out grid.csv", "would replace grid.csv"),
    ],
)
def test_a_mistake_is_named_in_the_command_s_terms(refusal, fit, line, message):
    assert message in refusal(line)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Use lonlat=True (--lonlat), or project them.", "Use --lonlat, or project them."),
        ("with missing_codes=[-9, -99] (--missing-codes).", "with --missing-codes -9,-99."),
        (
            "as in missing=['n.d.', '-'] (--missing). For",
            "as in --missing 'n.d.' --missing '-'. For",
        ),
        (
            'as in taper="wendland", taper_range=100. The',
            'as in --taper "wendland", --taper-range 100. The',
        ),
        (
            "The mean, with nugget=False, is; exceed= does",
            "The mean, with --no-nugget, is; --exceed does",
        ),
        ("Use solver=cr.Vecchia(), or cr.MAP.", "Use --solver vecchia, or --sampler map."),
        ("It fails. Set decimal to '.' or ','.", "It fails. Set --decimal to '.' or ','."),
        ("cr.check_neighbors shows its error.", "covreg check-neighbors shows its error."),
        ("There is no column 'a lonlat=True b', nor 'cr.MAP'.", None),
        ("There is no file time=2020.csv. Pareto's k is Laplace's.", None),
    ],
)
def test_python_s_names_become_flags_and_the_user_s_text_stays(message, expected):
    assert for_command(message) == (expected or message)
