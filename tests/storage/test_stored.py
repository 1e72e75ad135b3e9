"""Files that released versions wrote still open. Add a folder for each new format; change none."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import covreg_jax as cr

STORED = Path(__file__).parent / "stored" / "1"
STATIONS = pd.read_csv(STORED / "stations.csv")
EXPECTED = json.loads((STORED / "expected.json").read_text())
MODEL = cr.Model("log(precip_mm) ~ elevation_m", ["longitude", "latitude"])


@pytest.mark.parametrize("name", ["fit.nc", "selection.nc", "learned.nc"])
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


def test_a_fit_s_checkpoint_is_taken_up(tmp_path):
    """It had found the mode, under the priors of its release."""
    folder, sampler = shutil.copytree(STORED / "steps", tmp_path / "steps"), cr.MAP(draws=8)
    with pytest.warns(cr.CovregWarning, match="goes on from the best point"):
        fit = MODEL.fit(STATIONS, sampler=sampler, checkpoint=folder)
    assert fit.statistics["log_posterior"] == pytest.approx(EXPECTED["steps"], abs=1e-3)
    shutil.rmtree(folder / "steps-0")
    shutil.rmtree(folder / "calls-0")
    anew = MODEL.fit(STATIONS, sampler=sampler, checkpoint=folder)
    assert fit.statistics["gradients"] < anew.statistics["gradients"]


def test_the_chunks_of_a_gibbs_checkpoint_are_replayed(tmp_path):
    folder = shutil.copytree(STORED / "gibbs", tmp_path / "gibbs")
    fit = MODEL.fit(STATIONS, sampler=cr.Gibbs(draws=4, warmup=4, chains=1), checkpoint=folder)
    assert fit.posterior["tau2"].values.ravel().tolist() == EXPECTED["gibbs"]


def test_a_checkpoint_of_format_2_keeps_its_folds_and_steps(tmp_path):
    """Its first fold had finished. The second had not, and its first step is replayed."""
    folder = shutil.copytree(STORED.parent / "2" / "sweep", tmp_path / "sweep")
    first = json.loads((folder / "result-0.json").read_text())["row"]["crps"]
    options = {"sampler": cr.MAP(draws=8), "checkpoint": folder}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A step in the checkpoint")  # on another processor
        scores = cr.cross_validate(
            {"a": MODEL}, STATIONS, cr.Holdout(columns=["first", "second"]), **options
        )
    assert scores["crps"][0] == first and scores["crps"][1] == pytest.approx(
        EXPECTED["sweep"][1], rel=0.2
    )


def test_a_stored_fit_keeps_the_priors_that_it_was_fitted_with():
    fit = cr.load(STORED / "fit.nc")
    sds = fit.data[list(fit.model.coords)].std(ddof=0)
    prior = fit.training.prior()[1]
    assert prior.nugget_floor == 0
    np.testing.assert_allclose(prior.blocks["psi"].ranges, sds)


@pytest.mark.usefixtures("quick_compilation")
def test_a_stored_sum():
    """Two responses, with a grouping and a further field."""
    fit, expected = cr.load(STORED / "sum.nc"), pd.read_csv(STORED / "sum.csv")
    found = fit.predict(fit.data.head(3), response="slope", draws=2)[["mean", "sd"]]
    np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_a_checkpoint_of_format_3_keeps_the_folds_that_shared(tmp_path):
    folder, reports = shutil.copytree(STORED.parent / "3" / "sweep", tmp_path / "sweep"), []
    options = {"checkpoint": folder, "progress": lambda *report: reports.append(report)}
    scores = cr.cross_validate({"a": MODEL}, STATIONS, cr.KFold(3), **options)
    stored = [json.loads((folder / f"result-{k}.json").read_text())["row"] for k in range(3)]
    assert reports == [("Validating", 3, 3)]
    assert scores["crps"].tolist() == [row["crps"] for row in stored]


def test_a_stored_fit_whose_data_chose_the_smoothness():
    fit, expected = cr.load(STORED / "smooth.nc"), pd.read_csv(STORED / "smooth.csv")
    assert fit.model.smoothness is None and fit.mode.smoothness == 2.5
    np.testing.assert_allclose(
        fit.predict(expected)[["mean", "sd"]], expected[["mean", "sd"]], 1e-6
    )


def with_soil(order):
    soil = np.where(STATIONS["elevation_m"] > STATIONS["elevation_m"].median(), "rock", "loam")
    return STATIONS.assign(soil=pd.Categorical(soil, order))


def test_a_checkpoint_of_another_design_is_refused(tmp_path):
    model, options = MODEL.replace(formula="log(precip_mm) ~ soil"), {"sampler": cr.MAP(draws=8)}
    jobs = [
        lambda table, path: model.fit(table, checkpoint=path, **options),
        lambda table, path: model.fit_many([table], checkpoint=path, **options),
        lambda table, path: cr.cross_validate(
            model, table, cr.KFold(2), checkpoint=path, **options
        ),
    ]
    for number, job in enumerate(jobs):
        job(with_soil(["loam", "rock"]), tmp_path / str(number))
        with pytest.raises(cr.CovregError, match=r"other design\.terms"):
            job(with_soil(["rock", "loam"]), tmp_path / str(number))


def test_an_earlier_format_s_steps_of_another_design_are_done_again(tmp_path):
    """Format 2 is format 3 without the design."""
    model = MODEL.replace(formula="log(precip_mm) ~ soil", smoothness=0.5)
    options = {"sampler": cr.MAP(draws=8), "checkpoint": tmp_path}
    first = model.fit(with_soil(["loam", "rock"]), **options)
    manifest = json.loads((tmp_path / "checkpoint.json").read_text())
    del manifest["settings"]["design"]
    (tmp_path / "checkpoint.json").write_text(json.dumps(manifest | {"format": 2}))
    with warnings.catch_warnings(action="error"):
        again = model.fit(with_soil(["loam", "rock"]), **options)
    assert again.statistics["device_calls"] <= 3 < first.statistics["device_calls"]
    with pytest.warns(cr.CovregWarning, match="of another design"):
        turned = model.fit(with_soil(["rock", "loam"]), **options)
    assert turned.mode.beta[1] == pytest.approx(-first.mode.beta[1], rel=1e-3)
