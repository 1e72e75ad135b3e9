"""What the stationary model's least weight costs cr.Select, and how much it protects."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import covreg_jax as cr


@dataclass
class Settings:
    seed: int
    data: str  # a folder of tables
    model: dict[str, Any]  # whose formulas are the candidates
    folds: int
    floors: list[float]
    loss: float  # in per cent of the stationary model's CRPS
    resamples: int


def row_scores(path: Path, config: Settings, checkpoint: Path) -> pd.DataFrame:
    """Each row's CRPS when it is held out: a column for the stationary model and for each floor."""
    model, frame = cr.Model.from_dict(config.model), cr.read_table(path)
    models = {f"{floor:g}": cr.Select(model, stationary_floor=floor) for floor in config.floors}
    scores, predictions = cr.cross_validate(
        {"stationary": model.stationary(), **models},
        frame,
        cr.KFold(config.folds),
        sampler=cr.MAP(),
        seed=config.seed,
        checkpoint=checkpoint,
        predictions=True,
    )
    if len(errors := scores["error"].dropna()):
        raise cr.CovregError(f"A fold of {path} has no scores: {errors.iloc[0]}")
    return predictions.pivot(columns="model", values="crps")


def against_stationary(crps: pd.DataFrame, config: Settings) -> pd.DataFrame:
    """Each floor's change in mean CRPS, and how often resampled rows show the loss, in per cent."""
    baseline, mixed = crps["stationary"].to_numpy(), crps.drop(columns="stationary")
    rows = np.random.default_rng(config.seed).integers(
        len(crps), size=(config.resamples, len(crps))
    )
    ratios = mixed.to_numpy()[rows].mean(axis=1) / baseline[rows].mean(axis=1, keepdims=True)
    return pd.DataFrame(
        {
            "floor": mixed.columns.astype(float),
            "change": 100 * (mixed.mean().to_numpy() / baseline.mean() - 1),
            "chance": 100 * (100 * (ratios - 1) > config.loss).mean(axis=0),
        }
    )


def summary(sets: pd.DataFrame, loss: float) -> pd.DataFrame:
    """Means over the data sets, and their paired differences from the default floor."""
    change, chance = (
        sets.pivot(index="data", columns="floor", values=v) for v in ("change", "chance")
    )
    columns = {"change": change.mean(), "best": change.min(), "worst": change.max()}
    columns |= {"sets_lost": (change > loss).sum(), "chance": chance.mean()}
    if cr.Select.stationary_floor in change:
        for name, table in (("change", change), ("chance", chance)):
            gaps = table.sub(table[cr.Select.stationary_floor], axis=0)
            columns |= {f"{name}_difference": gaps.mean(), f"{name}_difference_se": gaps.sem()}
    return pd.DataFrame(columns)


def study(config: Settings, folder: Path) -> None:
    if not (paths := sorted(Path(config.data).glob("*.csv"))):
        raise cr.CovregError(f"{config.data} has no tables. Run scripts/derive_floor_data.py.")
    tables = []
    for path in paths:
        crps = row_scores(path, config, folder / "checkpoints" / path.stem)
        tables.append(against_stationary(crps, config).assign(data=path.stem))
        cr.write_table(pd.concat(tables), folder / "sets.csv")
    table = summary(pd.concat(tables), config.loss)
    cr.write_table(table.reset_index(), folder / "floors.csv")
    print(table.round(2).to_string())


if __name__ == "__main__":
    cr.run_experiment(Settings, study)
