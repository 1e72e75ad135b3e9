"""The study of Risser and Calder: three models of Colorado's precipitation, and 20 holdouts."""

import json
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import covreg_jax as cr
from covreg_jax.diagnostics.accessors import is_stationary
from covreg_jax.model.training import Training
from covreg_jax.util.names import file_names, find_column, has_column, values_text
from covreg_jax.validation import stand_ins


@dataclass
class Settings:
    shared: dict[str, Any]  # the options that the models have in common
    models: dict[str, dict[str, Any]]
    sampler: dict[str, Any]  # for the fits to all stations
    holdout_sampler: dict[str, Any]
    data: str | None = None  # the paper's COprecip1981.csv; by default the shipped stations
    holdouts: int = 20
    stationary: str | None = None  # the two models that the figures show; by default the first
    nonstationary: str | None = None  # of each kind
    figures: bool = True
    seed: int = 0

    def __post_init__(self) -> None:
        if not self.models or self.holdouts < 1:
            raise ValueError("give at least one model and one holdout")
        for name in (self.stationary, self.nonstationary):
            if name is not None and name not in self.models:
                raise ValueError(f"{name!r} is none of the models {values_text(list(self.models))}")


def tables(settings: Settings) -> tuple[pd.DataFrame, pd.DataFrame, cr.Holdout]:
    """The stations and the grid, in the columns of the paper's file, and the holdouts."""
    stations, grid = stand_ins.colorado()
    if settings.data is None:
        return stations, grid, cr.Holdout(n=settings.holdouts, fraction=0.1)
    stations = cr.read_table(settings.data)
    for name, raw in stand_ins.STANDARDISED.items():
        line = np.polyfit(find_column(stations, raw), find_column(stations, name), 1)
        grid[name] = np.polyval(line, grid[raw])
    marks = [f"holdout_ind.{number + 1}" for number in range(settings.holdouts)]
    return stations, grid, cr.Holdout(columns=marks)


def checked_models(settings: Settings, stations: pd.DataFrame) -> dict[str, cr.Model]:
    """Whatever the fits to all stations would refuse is refused now, before the holdouts."""
    models = {}
    for name, own in settings.models.items():
        try:
            models[name] = cr.Model.from_dict(settings.shared | own)
            Training.learn(models[name], stations).plan(None, settings.sampler)
        except cr.CovregError as error:
            raise cr.CovregError(f"In the model {name!r}: {error}") from None
    return models


def shown(settings: Settings, models: dict[str, cr.Model], grid: pd.DataFrame) -> list[str]:
    """The model that the figures show, after the one that they set beside it if there is one."""
    flat = [name for name, model in models.items() if is_stationary(model)]
    main = settings.nonstationary or [*(name for name in models if name not in flat), *flat][0]
    beside = [settings.stationary] if settings.stationary else flat[:1]
    names = list(dict.fromkeys([*beside, main]))
    for name in names:
        lacking = [c for c in models[name].columns.predictors if not has_column(grid, c)]
        if lacking or len(models[name].coords) != 2:
            need = f"{values_text(lacking)}, which the grid lacks" if lacking else "two coordinates"
            raise cr.CovregError(
                f"The maps of {name!r} need {need}. Name other models as `stationary` and "
                "`nonstationary`, or set figures=false."
            )
    return names


def draw(fits: dict[str, cr.Fit], grid: pd.DataFrame, scores: pd.DataFrame, folder: Path) -> None:
    *others, main = fits.values()
    beside = {"stationary": others[0], "names": list(fits)} if others else {"stationary": False}
    figures = {
        "cone": cr.plot.cone(main, grid),
        "data": cr.plot.overview(main, grid),
        "variance": cr.plot.variance(main, grid),
        "correlation": cr.plot.correlation(main, grid, **beside),
        "scores": cr.plot.scores(scores, ("mspe", "crps_per_draw", "crps", "log_score")),
        "traces": cr.plot.traces(main),
    }
    for name, figure in figures.items():
        cr.plot.save(figure, folder / f"{name}.png")


def show(stage: str, done: float, total: float) -> None:
    print(f"{stage}: {done:.0f} of {total:.0f} fits", end="\r", file=sys.stderr)


def study(settings: Settings, folder: Path) -> pd.DataFrame | None:
    stations, grid, split = tables(settings)
    models = checked_models(settings, stations)
    mapped = shown(settings, models, grid) if settings.figures else []
    start = time.perf_counter()
    scores = cr.cross_validate(
        models,
        stations,
        split,
        sampler=settings.holdout_sampler,
        seed=settings.seed,
        checkpoint=folder / "checkpoint-holdouts",
        progress=show,
    )
    if jax.process_index() > 0:
        return None
    (folder / "holdout_seconds.json").write_text(json.dumps(time.perf_counter() - start) + "\n")
    cr.write_table(scores, folder / "holdouts.csv")
    cr.write_table(cr.paired_differences(scores), folder / "differences.csv")
    means = scores.groupby("model", sort=False).mean(numeric_only=True)
    means["min_ess"] = scores.groupby("model")["min_ess"].min()
    means = means.drop(columns=["holdout", "held_out", "max_r_hat", "error"], errors="ignore")
    print(means.round(4).to_string())

    fits, stems = {}, file_names(models, taken=["holdouts"])
    for name, model in models.items():
        options = {"sampler": settings.sampler, "checkpoint": folder / f"checkpoint-{stems[name]}"}
        fits[name] = model.fit(stations, seed=settings.seed, **options)
        fits[name].save(folder / f"{stems[name]}.nc")
    posteriors = pd.concat({name: fit.summary() for name, fit in fits.items()}, names=["model"])
    cr.write_table(posteriors.reset_index(), folder / "posteriors.csv")
    print(posteriors.round(3).to_string())
    if settings.figures:
        draw({name: fits[name] for name in mapped}, grid, scores, folder)
    return means


if __name__ == "__main__":
    cr.run_experiment(Settings, study)
