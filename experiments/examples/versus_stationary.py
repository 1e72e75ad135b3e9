"""A worked example: a model's summary and figures, and its scores beside the stationary model's."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

import covreg_jax as cr
from covreg_jax.validation.stand_ins import read_data

SCORES = ["mspe", "crps", "log_score", "coverage"]


@dataclass
class Settings:
    data: str
    model: dict[str, Any]
    sampler: dict[str, Any]
    solver: dict[str, Any]
    figures: list[str]  # names of functions in cr.plot
    grid: str | None = None  # a file beside the data; by default the figures show the data's sites
    holdouts: int = 5
    seed: int = 0

    def __post_init__(self) -> None:
        if unknown := [name for name in self.figures if not hasattr(cr.plot, name)]:
            raise ValueError(f"cr.plot has no figure {unknown[0]!r}")


def study(settings: Settings, folder: Path) -> pd.DataFrame:
    frame, model = read_data(settings.data), cr.Model.from_dict(settings.model)
    where = {}
    if settings.grid:
        where["grid"] = read_data(Path(settings.data).with_name(settings.grid))
    method = {"sampler": settings.sampler, "solver": settings.solver, "seed": settings.seed}

    fit = model.fit(frame, **method)
    cr.write_table(fit.summary().reset_index(), folder / "summary.csv")
    print(fit.summary().to_string(float_format="{:.4g}".format))
    for name in settings.figures:
        cr.plot.save(getattr(cr.plot, name)(fit, **where), folder / f"{name}.png", dpi=100)

    models = {"nonstationary": model, "stationary": model.stationary()}
    scores = cr.cross_validate(models, frame, cr.Holdout(n=settings.holdouts), **method)
    differences = cr.paired_differences(scores)
    cr.write_table(scores, folder / "scores.csv")
    cr.write_table(differences, folder / "differences.csv")
    print(scores.groupby("model")[SCORES].mean().to_string(), differences.to_string(), sep="\n")
    return scores.groupby("model")[SCORES].mean()


if __name__ == "__main__":
    cr.run_experiment(Settings, study)
