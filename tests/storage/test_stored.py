"""Files that released versions wrote still open. Add a folder for each new format; change none."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import covreg_jax as cr

STORED = Path(__file__).parent / "stored" / "1"
STATIONS = pd.read_csv(STORED / "stations.csv")
EXPECTED = json.loads((STORED / "expected.json").read_text())
MODEL = cr.Model("log(precip_mm) ~ elevation_m", ["longitude", "latitude"])


@pytest.mark.parametrize("name", ["fit.nc", "selection.nc"])
def test_saved_results(name):
    loaded = cr.load(STORED / name)
    found = loaded.predict(STATIONS.head(3))[["mean", "sd"]]
    np.testing.assert_allclose(found, EXPECTED[name]["predictions"], rtol=1e-9)
    assert loaded.summary()["mean"].to_dict() == pytest.approx(EXPECTED[name]["means"], rel=1e-9)


def test_a_sweep_s_checkpoint_keeps_its_finished_folds(tmp_path):
    folder = shutil.copytree(STORED / "sweep", tmp_path / "sweep")
    split, reports = cr.Holdout(columns=["first", "second"]), []
    options = {"checkpoint": folder, "progress": lambda *report: reports.append(report)}
    scores = cr.cross_validate({"a": MODEL}, STATIONS, split, sampler=cr.MAP(draws=8), **options)
    assert reports == [("Validating", 2, 2)]
    assert scores["crps"].tolist() == EXPECTED["sweep"]


@pytest.mark.filterwarnings("ignore:A step in the checkpoint")  # as on another kind of processor
def test_a_fit_s_checkpoint_is_taken_up(tmp_path):
    folder = shutil.copytree(STORED / "steps", tmp_path / "steps")
    fit = MODEL.fit(STATIONS, sampler=cr.MAP(draws=8), checkpoint=folder)
    assert fit.statistics["log_posterior"] == pytest.approx(EXPECTED["steps"], abs=1e-3)
