"""Compare the posterior under Vecchia's approximation with the exact one."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

import covreg_jax as cr
from covreg_jax.util.names import file_names
from covreg_jax.validation.stand_ins import read_data


@dataclass
class Settings:
    data: str
    model: dict[str, Any]
    variants: dict[str, dict[str, Any]]  # changes to the model
    neighbors: list[int]
    sampler: str | dict[str, Any] = "map"
    seed: int = 0


def study(config: Settings, folder: Path) -> pd.DataFrame:
    frame, base = read_data(config.data), cr.Model.from_dict(config.model)
    models = {name: base.replace(**changes) for name, changes in config.variants.items()}
    tables, stems = {}, file_names(models)
    for name, model in models.items():
        exact, *approximate = (
            model.fit(frame, sampler=config.sampler, solver=solver, seed=config.seed).summary()
            for solver in (cr.Dense(), *map(cr.Vecchia, config.neighbors))
        )
        table = tables[name] = exact[["mean", "sd"]].copy()
        for count, summary in zip(config.neighbors, approximate, strict=True):
            table[f"shift_{count}"] = (summary["mean"] - exact["mean"]) / exact["sd"]
        cr.write_table(table.reset_index(), folder / f"{stems[name]}.csv")
        print(f"{name}: the exact posterior, and shifts in its sds", table.round(3), sep="\n")
    return pd.concat(tables, names=["variant"])


if __name__ == "__main__":
    cr.run_experiment(Settings, study)
