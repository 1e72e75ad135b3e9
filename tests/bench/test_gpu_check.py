"""The batched path gives the CPU path's answers: on GPUs if there are any, and on CPU devices."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from support.cuda import measured_and_lowered

from covreg_jax.bench import gpu_check, public_jobs
from covreg_jax.bench.public_jobs import JOBS, Answer, Sizes

SCRIPT = Path(__file__).parents[2] / "scripts" / "check-gpu"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fits")


@pytest.mark.skipif(jax.default_backend() == "cpu", reason="needs a GPU")
@pytest.mark.parametrize("name", JOBS)
def test_a_job_on_the_gpus_agrees_with_the_cpu(name, folder):
    row = gpu_check.compare(name, Sizes(), folder, rehearse=False)
    assert row.get("agrees"), row


@pytest.mark.slow
def test_every_job_agrees_on_four_cpu_devices_and_lowers_for_cuda(folder, monkeypatch):
    """One process for each path, since a process costs more than these small jobs."""
    monkeypatch.setenv("XLA_FLAGS", os.environ["XLA_FLAGS"].replace("level=1", "level=0"))
    arguments = (public_jobs.SMALL, folder)
    serial = gpu_check.in_child(gpu_check.measure_all, *arguments, on_cores=1)
    batched, on_host = gpu_check.in_child(measured_and_lowered, *arguments, **gpu_check.REHEARSAL)
    assert len(on_host) > len(JOBS) and not any(on_host), on_host
    gaps = {name: serial[name].answer.gap(batched[name].answer) for name in JOBS}
    assert max(gaps.values()) <= public_jobs.LARGEST_GAP, gaps
    counts = batched["sweep"].counts
    assert counts["padded_lanes"] < 0.5 * counts["lanes"]  # its programs are all small
    assert counts["least_device_share"] > 0.125


@pytest.mark.slow
def test_the_command_survives_a_failing_job_and_needs_no_package_for_files(tmp_path, monkeypatch):
    for name in ("msgspec", "netCDF4", "h5netcdf", "python_calamine"):
        (tmp_path / f"{name}.py").write_text(f"raise ModuleNotFoundError(name={name!r})")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    jobs = ["--jobs", "prediction", "likelihood"]  # prediction lacks its fit
    command = [sys.executable, SCRIPT, "--rehearse", "--small", *jobs, "--out", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    record = json.loads((tmp_path / "gpu.json").read_text())
    assert done.returncode == 1 and len(record["machine"]["devices"]) == 4
    assert [row.get("agrees") for row in record["jobs"]] == [True, None]
    assert "prediction failed" in done.stdout and record["machine"]["processor"] in done.stdout


def test_answers_that_differ_or_are_not_whole_do_not_agree():
    answer = Answer.exact([1.0, 2.0])
    others = ([1.0, 2.00001], [1.0, np.nan], [1.0])
    assert all(answer.gap(Answer.exact(other)) > public_jobs.LARGEST_GAP for other in others)
    assert answer.gap(Answer.exact([1.0, 2 + 1e-12])) < 1
