"""Binary rows under Vecchia's approximation: its accuracy beside the dense solver, and its cost.

Each size is fitted with the defaults in a process of its own, so times include compiling.
"""

import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

import covreg_jax as cr
from covreg_jax.runtime.environment import peak_memory_mb

MODEL = cr.Model("z ~ 1", ["x", "y"], family="binomial")


@dataclass
class Settings:
    sizes: list[int]
    compared_rows: int = 3000  # none if 0
    share_of_ones: float = 0.07
    seed: int = 0


def presences(rows: int, reach: float, config: Settings) -> pd.DataFrame:
    """From a field in the unit square with the variance 1 and this range."""
    random = np.random.default_rng(config.seed)
    frame = pd.DataFrame(random.uniform(size=(rows, 2)), columns=["x", "y"])
    truth = cr.Params(beta=[0.0], sigma2=1.0, psi=reach**2 * np.eye(2))
    field = MODEL.simulate(frame, truth, nugget=False, seed=config.seed)
    level = brentq(lambda level: expit(level + field).mean() - config.share_of_ones, -20, 20)
    return frame.assign(z=1.0 * (random.random(rows) < expit(level + field)))


def accuracy(config: Settings) -> dict[str, float]:
    """Both solvers at the mode of the default fit."""
    frame = presences(config.compared_rows, 0.5, config)
    fit = MODEL.fit(frame)
    ours, dense = (each.predict(frame, draws=1) for each in (fit, replace(fit, solver=cr.Dense())))
    return {
        "rows": len(frame),
        "ones": frame["z"].mean(),
        "range": fit.ranges()["median"]["range"],
        "rms_of_means": np.sqrt(np.mean((ours["mean"] - dense["mean"]) ** 2)),
        "rms_of_relative_sds": np.sqrt(np.mean((ours["sd"] / dense["sd"] - 1) ** 2)),
    }


def cost(frame: pd.DataFrame) -> dict[str, float]:
    warnings.simplefilter("ignore", cr.CovregWarning)
    start, cpu = time.perf_counter(), time.process_time()
    fit = MODEL.fit(frame)
    fitted = time.perf_counter()
    fit.predict(frame[: len(frame) // 10])
    return {
        "rows": len(frame),
        "fit_seconds": fitted - start,
        "predict_seconds": time.perf_counter() - fitted,
        "cpu_seconds": time.process_time() - cpu,
        "peak_mb": peak_memory_mb(),
        "sigma2": float(fit.mode.sigma2),
        "range": fit.ranges()["median"]["range"],
    }


def study(config: Settings, folder: Path) -> pd.DataFrame:
    warnings.simplefilter("ignore", cr.CovregWarning)
    accuracies = [accuracy(config)] if config.compared_rows else []
    if accuracies:
        print(table := pd.DataFrame(accuracies).to_string(index=False), flush=True)
        (folder / "accuracy.txt").write_text(table + "\n")
    rows = []
    for size in config.sizes:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows.append(pool.submit(cost, presences(size, 0.1, config)).result())
        print(pd.DataFrame(rows[-1:]).to_string(index=False), flush=True)
        cr.write_table(pd.DataFrame(rows), folder / "cost.csv")
    return pd.DataFrame([*accuracies, *rows])


if __name__ == "__main__":
    cr.run_experiment(Settings, study, cache=False)
