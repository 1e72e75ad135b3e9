"""Choices that are made for a GPU, tried with stand-ins for one."""

import os
import subprocess
from pathlib import Path

import jax
import pytest

from covreg_jax.runtime import machine

SCRIPT = Path(__file__).parents[2] / "scripts" / "environment.sh"


@pytest.mark.parametrize(
    ("cards", "extra"),
    [
        ("580.65.06, 9.0", "cuda13"),
        ("580.65.06, 12.0\n580.65.06, 7.5", "cuda13"),
        ("580.65.06, 7.0", "cuda12"),
        ("580.65.06, 8.0\n580.65.06, 6.0", "cuda12"),
        ("575.51.03, 9.0", "cuda12"),
        ("520.61.05, 8.0", ""),
        ("No devices were found", ""),
    ],
)
def test_the_cuda_build_suits_the_driver_and_the_oldest_card(cards, extra):
    functions = SCRIPT.read_text().removesuffix("prepare_environment >&2\n")
    script = (
        f'set -euo pipefail; root=.\n{functions}\nnvidia-smi() {{ echo "{cards}"; }}; cuda_extra'
    )
    done = subprocess.run(["bash", "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == extra


@pytest.mark.parametrize(("given", "seen"), [(None, "false"), ("true", "true")])
def test_a_gpu_s_memory_is_taken_as_needed_unless_the_user_chose(monkeypatch, given, seen):
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    monkeypatch.setattr(os, "environ", {name: given} if given else {})
    found = []
    monkeypatch.setattr(jax, "devices", lambda: found.append(os.environ.get(name)))
    machine._start.__wrapped__()
    assert (found, os.environ.get(name)) == ([seen], given)
