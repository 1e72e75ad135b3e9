"""The shipped experiments, from a folder with no data beside it and no other program at hand."""

import runpy
import sys
from pathlib import Path

import pandas as pd
import pytest
from support.stand_ins import stand_in

import covreg_jax as cr
from covreg_jax.model.training import Training
from covreg_jax.runtime.environment import has_peer
from covreg_jax.validation.experiment import command_line
from covreg_jax.validation.runs import plan_runs

ROOT = Path(__file__).parents[2]
CONFIGS = sorted((ROOT / "configs").glob("*.toml"))
COLORADO = ROOT / "configs" / "colorado.toml"


class Reached(BaseException):
    """The study has come as far as its first long work."""


def reach(*_, **__):
    raise Reached


def script_of(config):
    _, _, script, named = config.read_text("utf-8").partition("\n")[0].split()
    assert ROOT / named == config
    return ROOT / script


@pytest.fixture
def planned(tmp_path, monkeypatch):
    (tmp_path / "clone").mkdir()
    monkeypatch.chdir(tmp_path / "clone")
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr("covreg_jax.bench.run_benchmark", reach)

    def planned(config, *flags):
        monkeypatch.syspath_prepend((path := script_of(config)).parent)
        script = runpy.run_path(str(path))
        runs = plan_runs(script["Settings"], command_line().parse_args([str(config), *flags]))
        return script, runs.each[0].config, runs.stand_in

    return planned


@pytest.mark.filterwarnings("ignore::covreg_jax.CovregWarning")
@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: path.stem)
def test_a_config_suits_its_script_and_has_rows_for_its_first_model(
    config, planned, monkeypatch, tmp_path
):
    script, settings, stands_in = planned(config, "--seed", "3")
    assert settings.seed == 3 and bool(stands_in) == hasattr(settings, "data")
    learn = Training.learn
    monkeypatch.setattr(Training, "learn", lambda *args, **options: reach(learn(*args, **options)))
    with pytest.raises(Reached):
        script["study"](settings, tmp_path)


def test_every_script_has_a_config():
    scripts = (ROOT / "experiments").rglob("*.py")
    mains = {path for path in scripts if "run_experiment" in path.read_text("utf-8")}
    assert mains == set(map(script_of, CONFIGS))


def test_a_peer_that_is_absent_is_named(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "gpboost", None)
    assert has_peer("json") and not has_peer("gpboost")
    assert capsys.readouterr().err.startswith("gpboost is left out")


def test_the_benchmark_takes_no_stand_in_for_a_folder_without_its_files(planned, tmp_path):
    script, settings, _ = planned(ROOT / "configs" / "benchmark.toml", "--data", str(tmp_path))
    with pytest.raises(cr.CovregError, match=r"no COprecip1981\.csv"):
        script["study"](settings, tmp_path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("models={}", "at least one model"),
        ("nonstationary=mine", "'mine' is none of the models"),
        ("models.mine.kernel=~ height", "In the model 'mine'.*'height'"),
        ("sampler.drawz=5", "'drawz'"),
        ("models.FNS-M2.kernel=~ precip_mm", "'precip_mm', which the grid lacks"),
    ],
)
def test_colorado_refuses_a_mistake_before_any_fit(planned, monkeypatch, tmp_path, change, message):
    monkeypatch.setattr(cr, "cross_validate", reach)
    with pytest.raises(cr.CovregError, match=message):
        script, settings, _ = planned(COLORADO, "--set", change)
        script["study"](settings, tmp_path)


@pytest.mark.parametrize(
    ("models", "mapped"),
    [
        ('{"a/b" = {kernel = "~ Zelevation"}, holdouts = {}, Holdouts = {}}', ["holdouts", "a/b"]),
        ('{"$only" = {}}', ["$only"]),
        ('{a = {variance = "~ Zelevation"}, b = {kernel = "~ Zelevation"}}', ["a"]),
    ],
)
def test_colorado_takes_any_names(planned, monkeypatch, tmp_path, models, mapped):
    script, settings, _ = planned(COLORADO, "--set", f"models={models}")
    folders, drawn = [], []

    def scores(models, *_, checkpoint, **__):
        folders.append(checkpoint)
        same = dict.fromkeys(["holdout", "held_out", "crps", "min_ess", "max_r_hat"], 1)
        return pd.DataFrame({"model": list(models), **same})

    def fit(model, frame, *, checkpoint, **_):
        folders.append(checkpoint)
        return stand_in(model, frame)

    monkeypatch.setattr(cr, "cross_validate", scores)
    monkeypatch.setattr(cr.Model, "fit", fit)
    script["study"].__globals__["draw"] = lambda fits, *_: drawn.extend(fits)
    assert list(script["study"](settings, tmp_path).index) == list(settings.models)
    assert drawn == mapped and len(list(tmp_path.glob("*.nc"))) == len(settings.models)
    assert len({path.name.lower() for path in folders if path.parent == tmp_path}) == len(folders)
