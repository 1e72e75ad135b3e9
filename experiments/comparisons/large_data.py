"""Fit a large training set and score a test set, beside GPBoost: MODIS, BCEF and Argo."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

import covreg_jax as cr
from covreg_jax.runtime.environment import has_peer
from covreg_jax.util.names import file_names
from covreg_jax.validation.stand_ins import read_data


@dataclass
class Baseline:
    """GPBoost's exponential Vecchia model with its defaults, and a linear mean."""

    mean: list[str]
    run: bool = True


@dataclass
class Choice:
    """Candidates are changes to the model. They are scored on held-out blocks of training rows."""

    candidates: dict[str, dict[str, Any]]
    block_size: float
    folds: int = 4  # of which the first is held out
    neighbors: int = 7  # few, to be quick; predictions keep their usual surroundings


@dataclass
class Settings:
    data: str
    model: dict[str, Any]
    test: str | None = None  # if there is none, a random `test_share` of the data is held out
    test_share: float = 0.2
    rows: int | None = None  # use only so many, at random, for a trial
    neighbors: int = 30
    seed: int = 0
    gpboost: Baseline | None = None
    choice: Choice | None = None
    alternatives: dict[str, dict[str, Any]] = field(default_factory=dict)  # fitted as they are


def study(config: Settings, folder: Path) -> pd.DataFrame:
    train, test = read(config)
    base = cr.Model.from_dict(config.model)
    observed = test[base.formula.partition("~")[0].strip()]
    names = [
        "stationary",
        *config.alternatives,
        *(config.choice.candidates if config.choice else ()),
    ]
    results, stems = {}, file_names(dict.fromkeys(names), taken=["scores", "choice", "run"])

    def record(name: str, start: float, prediction: pd.DataFrame) -> None:
        results[name] = {"seconds": time.perf_counter() - start, **scores(prediction, observed)}
        cr.write_table(pd.DataFrame(results).T.reset_index(names="model"), folder / "scores.csv")
        print(name, pd.Series(results[name]).round(3).to_dict(), flush=True)

    def fit_and_predict(name: str, changes: dict[str, Any]) -> None:
        start, solver = time.perf_counter(), cr.Vecchia(config.neighbors)
        fit = base.replace(**changes).fit(train, sampler=cr.MAP(), solver=solver, seed=config.seed)
        record(name, start, fit.predict(test))
        cr.write_table(fit.summary().reset_index(), folder / f"{stems[name]}.csv")
        print(*fit.notes, fit.statistics, sep="\n")

    for name, changes in ({"stationary": {}} | config.alternatives).items():
        fit_and_predict(name, changes)
    if config.choice:
        start = time.perf_counter()
        table = compare(base, train, config.choice, config)
        cr.write_table(table.reset_index(names="model"), folder / "choice.csv")
        print(table.round(3), f"Choosing took {time.perf_counter() - start:.0f} s.", sep="\n")
        chosen = table["crps"].idxmin()
        fit_and_predict(chosen, config.choice.candidates[chosen])
    if config.gpboost and config.gpboost.run and has_peer("gpboost"):
        start = time.perf_counter()
        record("gpboost", start, baseline(base, config.gpboost.mean, train, observed.name, test))
    return pd.DataFrame(results).T.rename_axis("model")


def read(config: Settings) -> tuple[pd.DataFrame, pd.DataFrame]:
    train = read_data(config.data)
    if config.test is None:
        test = train.sample(frac=config.test_share, random_state=config.seed)
        train = train.drop(test.index)
    else:
        test = read_data(Path(config.data).parent / config.test)
    if config.rows is not None:
        train, test = (
            part.sample(min(config.rows, len(part)), random_state=config.seed)
            for part in (train, test)
        )
    return train, test


def compare(base: cr.Model, train: pd.DataFrame, choice: Choice, config: Settings) -> pd.DataFrame:
    """Each candidate's scores. The test set has no part in this."""
    blocks, random = cr.Blocks(choice.folds, choice.block_size), np.random.default_rng(config.seed)
    held_out = blocks.held_out(train, train[list(base.coords)].to_numpy(), random)[0]
    observed = train.loc[held_out, base.formula.partition("~")[0].strip()]
    solver, table = cr.Vecchia(choice.neighbors, surroundings=2 * config.neighbors), {}
    for name, changes in choice.candidates.items():
        model = base.replace(**changes)
        fit = model.fit(train[~held_out], sampler=cr.MAP(), solver=solver, seed=config.seed)
        table[name] = scores(fit.predict(train[held_out], draws=1), observed)
    return pd.DataFrame(table).T


def baseline(
    model: cr.Model, mean: list[str], train: pd.DataFrame, response: str, test: pd.DataFrame
) -> pd.DataFrame:
    import gpboost

    def design(frame: pd.DataFrame) -> np.ndarray:
        return np.column_stack([np.ones(len(frame)), frame[mean]])

    here, there = (frame[list(model.coords)].to_numpy() for frame in (train, test))
    process = gpboost.GPModel(gp_coords=here, cov_function="exponential", gp_approx="vecchia")
    process.fit(y=train[response].to_numpy(), X=design(train))
    found = process.predict(gp_coords_pred=there, X_pred=design(test), predict_var=True)
    centre, sd = found["mu"], np.sqrt(found["var"])
    lower, upper = norm.interval(0.95, centre, sd)
    return pd.DataFrame({"mean": centre, "sd": sd, "lower": lower, "upper": upper}, test.index)


def scores(prediction: pd.DataFrame, observed: pd.Series) -> dict[str, float]:
    """As in the competition of Heaton et al., CRPS is that of a normal with this mean and sd."""
    error, lower, upper = observed - prediction["mean"], prediction["lower"], prediction["upper"]
    z = error / prediction["sd"]
    missed = (lower - observed).clip(lower=0) + (observed - upper).clip(lower=0)
    by_site = {
        "mae": error.abs(),
        "rmse": error**2,
        "crps": prediction["sd"] * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5),
        "interval": upper - lower + 40 * missed,
        "coverage": observed.between(lower, upper),
    }
    means = {name: float(values.mean(skipna=False)) for name, values in by_site.items()}
    return means | {"rmse": means["rmse"] ** 0.5}


if __name__ == "__main__":
    cr.run_experiment(Settings, study, cache=False)
