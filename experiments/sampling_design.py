"""Suggested sites against two rivals, and block kriging against joint draws on a fine grid."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import covreg_jax as cr

JUDGING_DRAWS = 8


@dataclass
class Settings:
    data: str
    grid: str  # a file beside the data
    model: dict[str, Any]
    sites: int
    random_designs: int
    block: float
    blocks: int
    fine: int  # cells along a block's side
    draws: int
    seed: int = 0


def study(settings: Settings, folder: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    frame = cr.read_table(settings.data)
    grid = cr.read_table(Path(settings.data).with_name(settings.grid)).reset_index(drop=True)
    fit = cr.Model.from_dict(settings.model).fit(frame, sampler=cr.MAP(), seed=settings.seed)
    for name, measure in (("designs", designs), ("blocks", blocks)):
        table = measure(fit, grid, settings)
        cr.write_table(table, folder / f"{name}.csv")
        print(table.to_string(index=False))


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


def blocks(fit: cr.Fit, grid: pd.DataFrame, settings: Settings) -> pd.DataFrame:
    """The gaps are in Monte Carlo standard errors of the joint draws."""
    centres = grid.sample(settings.blocks, random_state=settings.seed)
    table = fit.predict(centres, block=settings.block, draws=settings.draws)[["mean", "sd"]]
    steps = ((np.arange(settings.fine) + 0.5) / settings.fine - 0.5) * settings.block
    east, north = (axis.ravel() for axis in np.meshgrid(steps, steps))
    for seed, (label, centre) in enumerate(centres.iterrows()):
        cells = pd.DataFrame(
            {"x": centre["x"] + east, "y": centre["y"] + north, "dist": centre["dist"]}
        )
        averages = fit.simulate(cells, settings.draws, seed=seed).mean()
        table.loc[label, ["drawn_mean", "drawn_sd"]] = averages.mean(), averages.std()
    error = table["drawn_sd"] / np.sqrt(settings.draws)
    return table.assign(
        mean_gap=(table["mean"] - table["drawn_mean"]) / error,
        sd_gap=(table["sd"] - table["drawn_sd"]) / error * np.sqrt(2),
    )


if __name__ == "__main__":
    cr.run_experiment(Settings, study)
