"""Recover the intercept of log concentrations with many non-detects, beside half the limit."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import covreg_jax as cr

TRUTH = cr.Params(beta=[1.0, 0.5], sigma2=2.0, tau2=1.0, psi=0.05**2 * np.eye(2))


@dataclass
class Settings:
    rows: int = 150
    tables: int = 30
    share_censored: float = 0.4
    seed: int = 0


def study(config: Settings, folder: Path) -> None:
    warnings.simplefilter("ignore", cr.CovregWarning)
    random, model = np.random.default_rng(config.seed), cr.Model("log(z) ~ c", ["x", "y"])
    tables: dict[str, list[pd.DataFrame]] = {"complete": [], "censored": [], "half the limit": []}
    for number in range(config.tables):
        frame = pd.DataFrame(random.uniform(size=(config.rows, 2)), columns=["x", "y"])
        frame["c"] = random.normal(size=config.rows)
        z = np.exp(model.simulate(frame, TRUTH, seed=number))
        below = z < (limit := z.quantile(config.share_censored))
        tables["complete"].append(frame.assign(z=z))
        tables["censored"].append(frame.assign(z=z.clip(lower=limit), below=below))
        tables["half the limit"].append(frame.assign(z=z.where(~below, limit / 2)))
    rows = []
    for name, frames in tables.items():
        fits = model.replace(censored="below" if name == "censored" else None).fit_many(
            frames, sampler=cr.MAP()
        )
        found = pd.DataFrame([fit.summary().loc["beta[Intercept]"] for fit in fits])
        error = found["mean"] - TRUTH.beta[0]
        covered = (found["lower"] < TRUTH.beta[0]) & (TRUTH.beta[0] < found["upper"])
        rows.append((name, error.mean(), error.sem(), covered.mean()))
    table = pd.DataFrame(rows, columns=["rows", "bias", "se", "coverage"])
    print(table.to_string(index=False, float_format="{:.3f}".format))
    cr.write_table(table, folder / "intercept.csv")


if __name__ == "__main__":
    cr.run_experiment(Settings, study)
