"""The flags, lists and stand-ins of `cr.run_experiment`, with studies that fit nothing."""

import json
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
import pytest

import covreg_jax as cr
from covreg_jax.storage.checkpoint import Checkpoint
from covreg_jax.util.names import file_names
from covreg_jax.validation import experiment

STAND_IN = """
data = "real.csv"
data_source = "the county's survey."
[stand_in]
about = "Made-up rows."
data = "made_up.csv"
model.kernel = "~ 1"
"""


@dataclass
class Part:
    rows: int = 1


@dataclass
class Settings:
    data: str | None = None
    seed: int = 0
    size: int = 1
    model: dict = field(default_factory=lambda: {"rank": 1})
    parts: list[Part] = field(default_factory=list)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Gives the configs and folders that the study was called with."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(experiment, "setup", lambda **_: None)
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)

    def run(*flags, config="", result=lambda config, folder: None, settings=Settings):
        def study(config, folder):
            calls.append((config, folder))
            return result(config, folder)

        study.__module__, calls = "json", []
        Path("c.toml").write_text(config)
        cr.run_experiment(settings, study, arguments=["c.toml", *flags])
        return calls

    return run


def record(folder):
    return json.loads(Path(folder, "run.json").read_text())


def table(folder="results/c"):
    return pd.read_csv(Path(folder, "all_runs.csv"))


def test_without_flags_there_is_one_run_whatever_it_returns(run):
    assert run(result=lambda *_: object()) == [(Settings(), Path("results/c"))]
    assert [path.name for path in Path("results/c").iterdir()] == ["run.json"]
    assert record("results/c")["stand_in"] is None


def test_settings_reach_nested_tables_lists_and_defaults(run):
    changes = [
        "size=2",
        "size = 3",
        "parts.1.rows=7",
        "model.kernel=~ a + b",
        "model.priors={beta = 'normal(0, 1)'}",
        'model."a.b=c".on=true',
        'model.code="5"',
        "model.label=3 #2",
    ]
    flags = [f"--set={change}" for change in changes]
    ((config, folder),) = run("--seed", "4", *flags, "--out", "here", config="parts = [{}, {}]")
    model = {"rank": 1, "kernel": "~ a + b", "priors": {"beta": "normal(0, 1)"}}
    model |= {"a.b=c": {"on": True}, "code": "5", "label": "3 #2"}
    assert config == Settings(None, 4, 3, model, [Part(1), Part(7)])
    assert folder == Path("here") and record(folder)["config"]["model"] == model


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--set size", "KEY=VALUE"),
        ("--set sise=2", "'sise' is no option"),
        ("--set size=big", "Expected `int`"),
        ("--set size=[1,2]", "use --vary"),
        ("--set model.on=False", "no TOML value"),
        ("--set model.share=.5", "no TOML value"),
        ("--set model.terms=[a,b]", "no TOML value"),
        ("--set model.kernel=", "no TOML value"),
        ("--set model..rank=1", "no TOML key"),
        ("--set model.rank.of=1", "model.rank is 1"),
        ("--set parts.1.rows=1", "a list of 1"),
        ("--set parts.0.row=1", "'row' is no option of parts.0"),
        ("--seed=-1", "whole numbers from 0"),
        ("--seed 3-2", "whole numbers from 0"),
        ("--seed 1,1", "same settings"),
        ("--seed 0-99999999999", "past the limit"),
        ("--seed 0-5000 --vary size=1,2", "past the limit"),
        ("--vary size=[]", "one or more values"),
        ("--vary size=1,2,big", "size=big"),
        ("--vary size=1,2 --set size=3", "Give it once"),
        ("--vary model.kernel=bs(a,4),b", "TOML list"),
    ],
)
def test_a_mistake_is_refused_before_any_run(run, capsys, flags, message):
    with pytest.raises(SystemExit, match="2"):
        run(*flags.split(), config="parts = [{}]")
    assert message in capsys.readouterr().err and not Path("results").exists()


def test_lists_of_the_config_and_the_command_are_crossed_into_one_table(run):
    def result(config, folder):
        products = [config.size * config.seed, -config.size * config.seed]
        return pd.DataFrame({"product": products, "seed": 9}, pd.Index(["a", "b"], name="name"))

    config = '[vary]\nmodel.kernel = ["=1+1", "a/b"]\nsize = [100]'
    calls = run("--seed", "1-2", "--seed", "5", "--vary", "size=2,3", config=config, result=result)
    found = table()
    assert list(found)[:6] == ["model.kernel", "size", "seed", "name", "product", "result.seed"]
    assert len(calls) == found["run_folder"].nunique() == 12 and len(found) == 24
    assert set(found["model.kernel"]) == {"'=1+1", "a/b"} and set(found["seed"]) == {1, 2, 5}
    assert found["product"].abs().equals(found["size"] * found["seed"])
    for row in found.itertuples():
        folder = Path("results/c", row.run_folder)
        assert [record(folder)["config"][key] for key in ("size", "seed")] == [row.size, row.seed]
        assert row.product in set(pd.read_csv(folder / "run.csv")["product"])


def test_the_command_fixes_what_the_config_varies_and_reaches_into_varied_tables(run):
    config = '[vary]\nseed = [1, 2]\nmodel = [{ a = 1 }, { a = 2 }]\n"model.b" = [3]'
    calls = run("--seed", "7", "--set", "model.c=4", config=config)
    assert [(c.seed, c.model) for c, _ in calls] == [(7, {"a": a, "b": 3, "c": 4}) for a in (1, 2)]
    assert list(table()["model"]) == ['{"a": 1}', '{"a": 2}']
    assert [c.model for c, _ in run("--set", "model={}", "--seed", "0", config=config)] == [{}]


def test_changed_settings_never_meet_another_run_s_checkpoint(run):
    def result(config, folder):
        Checkpoint(folder / "steps", {"config": repr(config)})

    commands = [[], ["--seed", "1"], ["--set", "size=2"], ["--seed", "0,1"]]
    commands += [["--seed", "0,1", "--set", "size=2"], ["--vary", "model.kernel=a b,a/b,A b"]]
    first, again = ([run(*flags, result=result) for flags in commands] for _ in range(2))
    assert first == again
    assert run("--seed", "1", config="size = 5", result=result)[0][1] != first[1][0][1]


def test_a_failed_run_loses_no_other(run, capsys):
    def result(config, folder):
        if config.seed == 2:
            raise cr.CovregError("Two is wrong.")
        config.model["rank"] += 1
        return {"inverse": 1 / config.seed, "rank": config.model["rank"]}

    with pytest.raises(SystemExit, match="2"):
        run("--seed", "0-2,4", "--out", "here", config="model.rank = 1", result=result)
    found = table("here").set_index("seed")
    assert found[["inverse", "rank"]].dropna().to_numpy().tolist() == [[1, 2], [0.25, 2]]
    assert found["run_error"].dropna().str[:12].to_dict() == {0: "ZeroDivision", 2: "Two is wrong"}
    assert record(Path("here", found["run_folder"][2]))["error"] == "Two is wrong."
    assert "2 of 4 runs failed" in capsys.readouterr().err


def test_an_interrupted_list_keeps_its_table(run):
    def result(config, folder):
        if config.seed:
            raise KeyboardInterrupt
        return 0.5

    with pytest.raises(KeyboardInterrupt):
        run("--seed", "0,1", result=result)
    assert table()[["seed", "result"]].to_numpy().tolist() == [[0, 0.5]]


def test_a_script_s_own_setting_may_be_called_vary(run):
    @dataclass
    class Own:
        vary: str

    assert run(config="vary = 'range'", settings=Own)[0][0] == Own("range")


def test_a_stand_in_is_announced_recorded_and_kept_apart(run, capsys):
    ((config, folder),) = run(config=STAND_IN)
    assert (config.data, config.model) == ("made_up.csv", {"rank": 1, "kernel": "~ 1"})
    assert folder == Path("results/c/stand-in")
    for said in (capsys.readouterr().err, record(folder)["stand_in"]):
        assert all(words in said for words in ("Made-up rows.", "real.csv", "county's survey"))
    calls = run("--seed", "0,1", "--set", "model.kernel=~ a", config=STAND_IN)
    assert table(folder)["stand_in"].all() and calls[0][0].model["kernel"] == "~ a"


def test_real_data_are_used_where_they_are_and_their_results_are_safe(run, capsys):
    Path("other.csv").touch()
    assert run("--data", "other.csv", "--out", "here", config=STAND_IN)[0][0] == Settings(
        "other.csv"
    )
    with pytest.raises(SystemExit):
        run("--out", "here", config=STAND_IN)
    assert "holds results from real data" in capsys.readouterr().err
    Path("real.csv").touch()
    assert run(config=STAND_IN) == [(Settings("real.csv"), Path("results/c"))]
    assert record("results/c")["stand_in"] is None


@pytest.mark.parametrize(
    ("flags", "config"),
    [
        (["--data", "real.csv"], STAND_IN),
        (["--data", ""], STAND_IN),
        (["--set", "data=typo.csv"], STAND_IN),
        (["--vary", "data=c.toml,typo.csv"], STAND_IN),
        ([], STAND_IN.partition("[")[0]),
    ],
)
def test_absent_data_with_no_stand_in_stop_at_once_and_name_their_source(
    run, capsys, flags, config
):
    with pytest.raises(SystemExit, match="2"):
        run(*flags, config=config)
    assert "county's survey" in capsys.readouterr().err and not Path("results").exists()


def test_any_names_become_different_files(tmp_path):
    names = ["S-M1", "a/b", "a b", "a_b", "A_b", "..", "", "雨", "雪", "x" * 300, "NUL", "taken"]
    stems = file_names(names, taken=["Taken"])
    for stem in [*stems.values(), "taken"]:
        (tmp_path / stem.lower()).touch(exist_ok=False)
    assert len(list(tmp_path.glob("[!.-]*"))) == len(names) + 1
    assert [name for name in names if stems[name] == name] == ["S-M1"]
