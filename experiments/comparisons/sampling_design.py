"""Suggested sites against random ones, and against those of the largest sd."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import covreg_jax as cr
from covreg_jax.validation.stand_ins import read_data

JUDGING_DRAWS = 8


@dataclass
class Settings:
    data: str
    grid: str  # a file beside the data
    model: dict[str, Any]
    sites: int
    random_designs: int
    seed: int = 0


def study(settings: Settings, folder: Path) -> pd.DataFrame:
    jax.config.update("jax_enable_x64", True)
    frame = read_data(settings.data)
    grid = read_data(Path(settings.data).with_name(settings.grid)).reset_index(drop=True)
    fit = cr.Model.from_dict(settings.model).fit(frame, sampler=cr.MAP(), seed=settings.seed)
    cr.write_table(table := designs(fit, grid, settings), folder / "designs.csv")
    print(table.to_string(index=False))
    return table


def designs(fit: cr.Fit, grid: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """Each is judged by universal kriging in NumPy, under several draws of the parameters."""
    random, count = np.random.default_rng(settings.seed), settings.sites
    choices = [fit.suggest_sites(grid, count).index, fit.predict(grid)["sd"].nlargest(count).index]
    choices += [random.choice(len(grid), count, False) for _ in range(settings.random_designs)]
    rows = pd.concat([fit.data, grid.assign(zinc=1.0)], ignore_index=True)
    trend = np.column_stack([np.ones(len(rows)), np.sqrt(rows["dist"])])
    bound, old, new = (
        fit.model.bind(rows, solver=cr.Dense()),
        slice(len(fit.data)),
        slice(len(fit.data), None),
    )
    before, gains = 0.0, np.zeros(len(choices))
    for draw in range(JUDGING_DRAWS):
        params = fit.params(draw=draw)
        matrix = np.asarray(bound.covariance(params)) + 1e4 * trend @ trend.T
        noisy = matrix[new, new] - matrix[new, old] @ np.linalg.solve(
            matrix[old, old], matrix[old, new]
        )
        surface = noisy - float(params.tau2) * np.eye(len(grid))
        before += surface.diagonal().mean()
        for k, sites in enumerate(choices):
            cross = surface[sites]
            gains[k] += (cross * np.linalg.solve(noisy[np.ix_(sites, sites)], cross)).sum(0).mean()
    found = [gains[0], gains[1], gains[2:].max(), np.median(gains[2:])]
    names = ["suggested", "largest sd", "best random", "median random"]
    return pd.DataFrame({"design": names, "fall_in_mean_variance": np.array(found) / before})


if __name__ == "__main__":
    cr.run_experiment(Settings, study)
