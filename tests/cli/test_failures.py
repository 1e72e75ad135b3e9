"""Outputs that cannot be written, Ctrl-C, and the process itself."""

import errno
import gc
import io
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import covreg_jax as cr
from covreg_jax.cli import main, terminal

FIT = "fit stations.csv --config rain.toml"


@pytest.fixture
def foreground():
    """Python's usual answer to Ctrl-C, which a test run in the background does not have."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, earlier) is signal.default_int_handler


def contents():
    return {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--out nowhere/fit.nc", "does not exist"),
        ("--out .", "it is a folder"),
        ("--out stations.csv", "would replace stations.csv"),
        ("--out ./link.nc", "would replace stations.csv"),
        ("--out rain.toml", "would replace rain.toml"),
        ("--out dem.tif --raster z=dem.tif", "would replace dem.tif"),
        ("--out same --checkpoint same", "would replace the checkpoint"),
    ],
)
def test_a_bad_output_is_found_before_the_fit(refusal, fit_calls, flags, message):
    Path("link.nc").symlink_to("stations.csv")
    before = contents()
    assert message in refusal(f"{FIT} {flags}")
    assert not fit_calls and contents() == before


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (OSError(errno.ENOSPC, "full"), 2, "No space left on device"),
        (KeyboardInterrupt(), 130, "Stopped."),
        (MemoryError(), 2, "memory ran out"),
    ],
)
@pytest.mark.parametrize("line", [f"{FIT} --out old.nc", "predict fit.nc grid.csv --out old.nc"])
def test_a_failure_in_writing_damages_nothing(
    covreg, fit, monkeypatch, line, error, status, message
):
    def fail(_):
        raise error

    Path("old.nc").write_text("an earlier result")
    before = contents()
    monkeypatch.setattr(os, "fsync", fail)
    assert message in covreg(line, status).err
    assert contents() == before


def test_ctrl_c_stops_a_fit_and_its_checkpoint_goes_on(covreg, fit, foreground, monkeypatch, capfd):
    def interrupt(self, stage, done, total):
        if stage == "Measuring curvature":
            signal.raise_signal(signal.SIGINT)

    line = f"{FIT} --out new.nc --checkpoint steps"
    with monkeypatch.context() as patch:
        patch.setattr(terminal._Lines, "__call__", interrupt)
        assert "Stopped." in covreg(line, status=130).err
    assert "Press Ctrl-C again" in capfd.readouterr().err
    assert not Path("new.nc").exists() and list(Path("steps").glob("*/*.npz"))
    covreg(line)
    assert cr.load("new.nc").summary().equals(fit.summary())


def test_ctrl_c_during_garbage_collection_is_not_lost(covreg, foreground, monkeypatch):
    def interrupt(*_):
        gc.callbacks.remove(interrupt)
        raise KeyboardInterrupt

    def load(_):
        gc.callbacks.append(interrupt)
        gc.collect(0)
        for _ in range(600):
            time.sleep(0.05)

    monkeypatch.setattr(cr, "load", load)
    assert "Stopped." in covreg("summary fit.nc", status=130).err


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_standard_output_is_no_traceback(fit):
    with open("/dev/full", "w") as full:
        command = [sys.executable, "-m", "covreg_jax", "summary", "fit.nc", "-q"]
        buffered = os.environ | {"PYTHONUNBUFFERED": ""}
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, env=buffered)
    assert done.returncode == 2
    assert done.stderr.splitlines() == [
        "Error: Cannot use the output: No space left on device. "
        "Check the free space and the permissions."
    ]


def test_help_imports_neither_jax_nor_pandas():
    script = """
import contextlib, sys
from covreg_jax.cli import app, main
for words in [[], *([command.callback.__name__] for command in app.registered_commands)]:
    with contextlib.suppress(SystemExit):
        main([*words, "--help"])
assert not {"jax", "pandas"} & sys.modules.keys()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for name in ("demo", "check", "fit", "summary", "predict", "validate", "plot", "report"):
        assert f"covreg {name}" in done.stdout


def test_flags_reach_the_setup(covreg, monkeypatch):
    calls = []
    monkeypatch.setattr(cr, "setup", lambda **options: calls.append(options))
    for flags in ("", "--devices 3 --cache here", "--no-cache"):
        covreg(f"check stations.csv {flags}")
    found = [(call["cpu_devices"], call["cache"]) for call in calls]
    assert found == [(None, True), (3, Path("here")), (None, False)]


def test_a_terminal_gets_a_bar_and_the_results_stay_apart(fit, monkeypatch, capsys):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    with pytest.raises(SystemExit, match="0"):
        main(["predict", "fit.nc", "grid.csv"])
    assert "Predicting" in screen.getvalue() and "━" in screen.getvalue()
    assert capsys.readouterr().out.startswith("x,y,mean,sd")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_too_small_an_address_space_is_refused_at_once(fit):
    command = f"ulimit -v 2500000; '{sys.executable}' -m covreg_jax summary fit.nc"
    done = subprocess.run(["bash", "-c", command], capture_output=True, text=True, timeout=120)
    assert done.returncode == 2 and "ulimit -v" in done.stderr
