"""A sweep gives the same scores wherever it runs, and however often it is stopped."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path

import pandas as pd
import pytest

from covreg_jax.runtime import distributed

pytestmark = pytest.mark.slow

SCRIPT = Path(__file__).with_name("sweep.py")


def start(folder, *flags, config=""):
    folder.mkdir(exist_ok=True)
    (folder / "config.toml").write_text(config)
    command = [sys.executable, SCRIPT, folder / "config.toml", "--out", folder, *map(str, flags)]
    environment = os.environ | {"XDG_CACHE_HOME": str(folder.parent)}
    return subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True)


def finish(process, status=0):
    try:
        errors = process.communicate(timeout=600)[1]
    finally:
        process.kill()
    assert process.returncode == status, errors
    return errors


def scores(folder, process=0):
    return pd.read_csv(folder / f"scores-{process}.csv")


def assert_same(found, expected):
    by_rank = ["min_ess", "max_r_hat"]  # which rounding changes where two draws nearly tie
    tables = (table.drop(columns=["steps", *by_rank]) for table in (found, expected))
    pd.testing.assert_frame_equal(*tables, rtol=1e-7)
    pd.testing.assert_frame_equal(found[by_rank], expected[by_rank], rtol=0.02)


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one")
    finish(start(folder, "--devices", 1, config=f"checkpoint = '{folder / 'steps'}'"))
    assert scores(folder)["crps"].between(0.03, 0.4).all()
    return scores(folder)


@pytest.mark.parametrize(("devices", "flags"), [(2, []), (3, ["--batched"])])
def test_devices(alone, tmp_path, devices, flags):
    finish(start(tmp_path, "--devices", devices, *flags))
    assert_same(scores(tmp_path), alone)
    record = json.loads((tmp_path / "run.json").read_text())
    assert len(record["devices"]) == devices
    assert record["config"]["seed"] == 0
    assert "jax" in record["versions"]


def as_one_of_two():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    return "--devices", 1, "--coordinator", address, "--processes", 2, "--process"


def test_sigterm_stops_a_process_and_its_peer_names_the_checkpoint(tmp_path):
    flags, config = as_one_of_two(), f"checkpoint = '{tmp_path / 'steps'}'\n"
    configs = (config, config + f"killed_after = 2\nsignal = {signal.SIGTERM.value}")
    first, second = (start(tmp_path / str(k), *flags, k, config=configs[k]) for k in range(2))
    try:
        said = first.communicate(timeout=600)[1]
        second.communicate(timeout=60)
    finally:
        first.kill()
        second.kill()
    assert second.returncode in (-signal.SIGTERM, 128 + signal.SIGTERM) and first.returncode > 0
    assert str(tmp_path / "steps") in said and "Traceback" not in said
    assert len(said.splitlines()) < 6


def test_two_processes_on_loopback(alone, tmp_path):
    flags = as_one_of_two()
    config = f"checkpoint = '{tmp_path / 'steps'}'"
    processes = [start(tmp_path / str(k), *flags, k, config=config) for k in range(2)]
    try:
        for process in processes:
            finish(process)
    finally:
        for process in processes:
            process.kill()
    tables = [scores(tmp_path / str(k), k) for k in range(2)]
    for table in tables:
        assert_same(table, alone)
    steps = [table["steps"][0] for table in tables]
    assert min(steps) > 0
    assert sum(steps) == alone["steps"][0]


def test_the_coordinator_outlasts_a_process_that_is_slow_to_leave(monkeypatch):
    here, there = socket.socketpair()
    monkeypatch.setattr(distributed, "_lines", [here])
    monkeypatch.setattr(distributed, "SERVICE_SCRIPT", "print(flush=True); open(0).read()")
    ending = threading.Thread(target=distributed.Service().shutdown)
    with here, there:
        ending.start()
        ending.join(0.3)
        assert ending.is_alive()
        there.close()
        ending.join()


def test_a_killed_sweep_goes_on_from_where_it_was(alone, tmp_path):
    config, half = f"checkpoint = '{tmp_path / 'steps'}'\n", alone["steps"][0] // 2
    killed = start(tmp_path, "--devices", 1, config=config + f"killed_after = {half}")
    finish(killed, -signal.SIGKILL)
    finish(start(tmp_path, "--devices", 2, config=config))
    assert_same(scores(tmp_path), alone)
    assert scores(tmp_path)["steps"][0] == alone["steps"][0] - half
    errors = finish(start(tmp_path, config=config + "seed = 1"), status=2)
    assert "was made with other seed (0, not 1)" in errors


def test_a_mistyped_key_lists_the_valid_ones(tmp_path):
    errors = finish(start(tmp_path, config="sead = 1"), status=2)
    assert "'sead'" in errors
    assert "checkpoint, killed_after, signal, seed" in errors
    assert "Traceback" not in errors
