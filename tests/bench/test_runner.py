"""The benchmark as a whole: its settings, its processes and its files."""

import json
import os
from pathlib import Path

import msgspec
import pytest
from matplotlib.image import imread

import covreg_jax as cr
from covreg_jax.bench import SECTIONS, Settings, children, run_benchmark, runner
from covreg_jax.bench.figures import Figure
from covreg_jax.runtime.environment import environment
from covreg_jax.util.config import check_keywords, read_toml


@pytest.fixture
def machine(monkeypatch):
    """Spare the process that only describes the machine."""
    monkeypatch.setattr(runner, "in_child", lambda _: environment())


@pytest.mark.slow
def test_a_real_run_writes_a_table_json_and_a_plot(tmp_path, machine):
    settings = Settings(sections=("throughput",), sizes=(20,), repeats=2, repeat_seconds=0)
    text = run_benchmark(settings, tmp_path / "new")
    assert text == (tmp_path / "new" / "benchmark.md").read_text("utf-8")
    assert imread(tmp_path / "new" / "benchmark.png").std() > 0
    record = json.loads((tmp_path / "new" / "benchmark.json").read_bytes())
    figures = {figure["name"]: figure for figure in record["sections"]["throughput"]["figures"]}
    assert "compile_seconds" not in figures["dpotrf"]
    for name in ("plain JAX", "covreg, single", "covreg, in a loop", "covreg gradient, batched"):
        assert f"| {name} " in text
        assert len(figures[name]["values"]) == 2
        assert figures[name]["compile_seconds"] > 0
        assert figures[name]["memory_mb"] > 8 * 20**2 / 1e6


def test_a_failure_loses_nothing(tmp_path, monkeypatch, machine):
    def failing(_):
        yield Figure("early", "s", [1.5])
        assert "early" in (tmp_path / "benchmark.json").read_text("utf-8")
        raise cr.CovregError("Out of memory.")

    monkeypatch.setitem(runner.MEASURES, "memory", ("First", failing))
    monkeypatch.setitem(runner.MEASURES, "cache", ("Next", lambda _: [Figure("late", "s", [2.5])]))
    with pytest.raises(cr.CovregError, match="memory: Out of memory"):
        run_benchmark(Settings(sections=("memory", "cache")), tmp_path)
    text = (tmp_path / "benchmark.md").read_text("utf-8")
    assert all(part in text for part in ("| early ", "Failed. Out of memory.", "| late "))


@pytest.mark.skipif(not children.CAN_PIN, reason="this system cannot pin a process")
def test_one_core_means_one_core(monkeypatch, tmp_path):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    monkeypatch.syspath_prepend(Path(__file__).parent)
    from probe import surroundings

    before = os.sched_getaffinity(0)
    found = children.in_child(surroundings, on_cores=1)
    assert found == {"cores": 1, "devices": 1, "blas threads": {1}, "cache": False}
    assert os.sched_getaffinity(0) == before


def test_the_full_config_runs_every_section():
    table = read_toml(Path(__file__).parents[2] / "configs" / "benchmark.toml")
    del table["data_source"], table["stand_in"]  # which every study's config may have
    check_keywords(Settings, table, "the config")
    assert set(msgspec.convert(table, Settings).sections) == set(SECTIONS) == set(runner.MEASURES)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sections": ("speed",)}, "ratios, throughput"),
        ({"sections": ()}, "one or more"),
        ({"sizes": (100, 50_000)}, r"to 10,000, not \[50000\]"),
        ({"sizes": ()}, "sizes"),
        ({"repeats": 0}, "repeats"),
        ({"repeat_seconds": float("nan")}, "repeat_seconds"),
    ],
)
def test_bad_settings_are_refused(options, words):
    with pytest.raises(cr.CovregError, match=words):
        Settings(**options)


def test_a_folder_that_cannot_be_made_is_refused_first(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(cr.CovregError, match="Cannot make the folder"):
        run_benchmark(Settings(), tmp_path / "file")
