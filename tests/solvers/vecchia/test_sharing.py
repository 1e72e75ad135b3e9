"""Dividing the blocks among cores, devices and processes changes no answer."""

import json
import socket
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from solvers.vecchia import spread_fit

import covreg_jax as cr
from covreg_jax.solvers.vecchia import system


@pytest.mark.slow
def test_two_processes_of_two_devices_find_the_mode_that_one_finds():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, spread_fit.__file__, str(port)]
    children = [subprocess.Popen([*command, k], stdout=subprocess.PIPE, text=True) for k in "01"]
    try:
        alone = spread_fit.outcome()
        outputs = [child.communicate(timeout=600)[0] for child in children]
    finally:
        for child in children:
            child.kill()
    assert [child.returncode for child in children] == [0, 0] and alone["shards"] == [1, 1]
    for output in outputs:
        (shared,) = (json.loads(line) for line in output.splitlines() if line.startswith("{"))
        assert shared["devices"] == 4 and shared["shards"] == [4, 1]
        assert shared["answer"] == pytest.approx(alone["answer"], rel=1e-6)


def test_shards_in_one_process_give_the_same_likelihood_and_gradient(monkeypatch):
    frame = pd.DataFrame(np.random.default_rng(0).random((1500, 2)), columns=["x", "z"])
    params = cr.Params(beta=np.ones(1), sigma2=1.0, tau2=0.2, psi=np.eye(1))
    bounds = [spread_fit.MODEL.bind(frame, solver=cr.Vecchia(3))]
    monkeypatch.setattr(system, "SHARDED_FROM", 1)
    monkeypatch.setattr(system, "cores", lambda: 2)
    bounds.append(spread_fit.MODEL.bind(frame, solver=cr.Vecchia(3)))
    assert [bound.system.shards is not None for bound in bounds] == [False, True]
    whole, divided = (jax.jit(jax.value_and_grad(b.log_likelihood))(params) for b in bounds)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), whole, divided)
