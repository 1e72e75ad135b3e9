"""The default sampler for mid-sized data beside a long exact run, on some of the US stations."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import covreg_jax as cr
from covreg_jax.model.saving import scalars
from covreg_jax.validation.stand_ins import read_data


@dataclass
class Settings:
    data: str
    model: dict[str, Any]
    rows: int = 1000
    exact_draws: int = 1500  # for each of four chains
    seeds: int = 3  # of the default sampler, counted from `seed`
    seed: int = 0


def draws_of(fit: cr.Fit) -> dict[str, np.ndarray]:
    """By chain. Positive parameters come as they are and logged."""
    draws = dict(scalars(fit.posterior))
    positive = [
        n for n, x in draws.items() if n.startswith(("sigma2", "tau2", "psi")) and x.min() > 0
    ]
    return draws | {f"log {name}": np.log(draws[name]) for name in positive}


def study(config: Settings, folder: Path) -> pd.DataFrame:
    frame = read_data(config.data)
    frame = frame.sample(min(config.rows, len(frame)), random_state=0)
    model, sampler = cr.Model.from_dict(config.model), cr.Adaptive(draws=config.exact_draws)
    exact = draws_of(
        model.fit(frame, seed=config.seed, sampler=sampler, checkpoint=folder / "exact")
    )
    rows = []
    for seed in range(config.seed, config.seed + config.seeds):
        found = draws_of(model.fit(frame, seed=seed))
        for name, draws in exact.items():
            by_chain = draws.std(axis=1)
            rows.append(
                {
                    "parameter": name,
                    "seed": seed,
                    "shift": (found[name].mean() - draws.mean()) / draws.std(),
                    "sd_ratio": found[name].std() / draws.std(),
                    "ratio_between_exact_chains": by_chain.max() / by_chain.min(),
                }
            )
    cr.write_table(table := pd.DataFrame(rows), folder / "parameters.csv")
    print(table.pivot(index="parameter", columns="seed").round(2).to_string())
    return table


if __name__ == "__main__":
    cr.run_experiment(Settings, study)
