import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import covreg_jax as cr

FIT = "fit stations.csv --config rain.toml --out new.nc"
PLUGIN = """
import jax.numpy as jnp
import covreg_jax as cr

cr.register_correlation("from_a_plugin", lambda r: jnp.exp(-r))
"""


def test_the_command_fits_what_python_does(covreg, fit):
    result = covreg(FIT)
    assert cr.load("new.nc").summary().equals(fit.summary())
    assert [line.split()[0] for line in result.out.splitlines()[1:]] == list(fit.summary().index)
    for words in (
        "Finding the mode",
        "dense solver",
        "range_major",
        "units of x, y",
        "Wrote new.nc",
    ):
        assert words in result.err
    assert covreg("summary new.nc").out == result.out
    other = covreg(f"{FIT} --seed 1 --quiet")
    assert not other.err and other.out != result.out


def test_json_has_null_where_there_is_no_number(covreg, fit):
    found = json.loads(covreg("summary fit.nc --json").out, parse_constant=pytest.fail)
    expected = fit.summary().loc["beta[height]"].to_dict() | {"ess": None, "r_hat": None}
    assert list(found) == list(fit.summary().index)
    assert found["beta[height]"] == expected


def test_covariates_come_from_rasters(covreg, fit):
    covreg("fit bare.csv --config rain.toml --raster height=dem.tif --crs EPSG:32613 --out new.nc")
    loaded = cr.load("new.nc")
    assert loaded.summary().equals(fit.summary())
    assert "UTM zone 13N" in loaded.data.attrs["crs"]


def test_a_slope_comes_from_a_raster(refusal, fit_calls):
    more = '[rasters]\nheight = "dem.tif"\n[slopes]\nrise = "height"'
    Path("rain.toml").write_text(f"{Path('rain.toml').read_text()}slope_cells = 1\n{more}")
    assert "'rise' is missing in" in refusal("fit bare.csv --config rain.toml --out new.nc")
    frame, heights = fit_calls[0][1], pd.read_csv("grid.csv").set_index(["x", "y"])["height"]
    east, west = (heights.reindex(zip(frame.x + s, frame.y, strict=True)) for s in (1000, -1000))
    np.testing.assert_array_equal(frame["rise"], east.to_numpy() - west.to_numpy())


def test_a_checkpoint_is_taken_up_only_by_the_same_command(covreg, refusal):
    first = covreg(f"{FIT} --checkpoint steps").out
    assert list(Path("steps").glob("*/*.npz"))
    assert covreg(f"{FIT} --checkpoint steps").out == first
    assert "seed (0, not 1)" in refusal(f"{FIT} --checkpoint steps --seed 1")


def test_a_selection_is_shown_with_its_verdict(covreg):
    result = covreg(f"{FIT} --select-method intervals")
    loaded = cr.load("new.nc")
    assert result.out.startswith(loaded.verdict) and "weight" in result.out
    assert covreg("summary new.nc").out == result.out
    assert list(json.loads(covreg("summary new.nc --json").out)) == list(loaded.summary().index)


def test_a_plugin_adds_a_correlation(covreg, refusal, fit):
    Path("mine.py").write_text(PLUGIN)
    covreg(f"{FIT} --correlation from_a_plugin --plugin mine.py")
    loaded = cr.load("new.nc")
    assert loaded.model.correlation == "from_a_plugin"
    assert loaded.mode.beta == pytest.approx(fit.mode.beta, rel=1e-3)  # the Matérn of ν = ½


def test_a_broken_plugin_is_a_mistake(refusal):
    Path("mine.py").write_text("\n1 / 0")
    assert "mine.py failed in line 2: ZeroDivisionError" in refusal(f"{FIT} --plugin mine.py")
    assert "There is no file other.py" in refusal(f"{FIT} --plugin other.py")


def test_a_cut_or_foreign_fit_is_a_mistake(refusal, fit):
    Path("cut.nc").write_bytes(Path("fit.nc").read_bytes()[:5000])
    for name in ("cut.nc", "stations.csv"):
        assert "not a saved fit" in refusal(f"summary {name}")


def test_the_demo_writes_a_fit_predictions_and_maps(covreg, monkeypatch):
    stations, grid = cr.datasets.colorado()
    corner = grid[(grid.longitude < -108.5) & (grid.latitude < 37.2)]
    monkeypatch.setattr(cr.datasets, "colorado", lambda: (stations[::4], corner))
    result = covreg("demo --out made/here")
    loaded, table = cr.load("made/here/fit.nc"), pd.read_csv("made/here/predictions.csv")
    assert "gamma[longitude,elevation_m]" in result.out
    assert isinstance(loaded.sampler, cr.Adaptive)
    np.testing.assert_allclose(table["mean"], loaded.predict(corner)["mean"])
    maps = {path.stem for path in Path("made/here").glob("*.png")}
    assert maps == {"mean", "uncertainty", "variance", "ellipses"}
