"""Run by test_sharing.py: a fit whose blocks are divided among devices and processes."""

import json
import sys

import jax
import numpy as np
import pandas as pd

import covreg_jax as cr
from covreg_jax.model.training import Training
from covreg_jax.solvers.vecchia import system

MODEL = cr.Model("z ~ 1", coords=["x"])
ROWS = 9500  # enough for the start from a subsample


def outcome():
    random = np.random.default_rng(0)
    x = random.uniform(0, 2000, ROWS)
    frame = pd.DataFrame({"x": x, "z": np.sin(x) + np.sin(x / 7) + random.normal(0, 0.3, ROWS)})
    fit = MODEL.fit(frame, sampler=cr.MAP(draws=4), solver=cr.Vecchia(3))
    training = Training.learn(MODEL, frame)
    whole, fold = (
        training.problem(fit.solver, None, group_sizes).posterior.system
        for group_sizes in (None, training.group_sizes)
    )
    return {
        "answer": [fit.statistics["log_posterior"], float(fit.mode.tau2), float(fit.mode.sigma2)],
        "shards": [whole.layout.shards, fold.layout.shards],
    }


if __name__ == "__main__":
    port, process = map(int, sys.argv[1:])
    cr.setup(
        cpu_devices=2, cache=False, coordinator=f"127.0.0.1:{port}", processes=2, process=process
    )
    system.SHARDED_FROM = ROWS
    print(json.dumps(outcome() | {"devices": jax.device_count()}))
