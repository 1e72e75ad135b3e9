"""Score the stationary model of each family on public data, beside the scores of other packages.

The score is the mean of −log p(z) over held-out rows, so lower is better. A row's fold is its
number modulo 5. `reference` is a table of the data sets, their models and the peers' scores.
"""

import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import covreg_jax as cr

FOLDS = 5


@dataclass
class Settings:
    data: str  # a folder
    reference: str
    rows: list[int] = field(default_factory=list)  # of the reference, from 0; by default all
    one_fold_from: int = 10_000  # rows, from which only fold 0 is held out
    time_gpboost: bool = False  # on such large data, which must be presences
    # By row of the reference: a sampler that is not the default, and covariates in the covariance.
    samplers: dict[str, dict[str, Any]] = field(default_factory=dict)
    nonstationary: dict[str, dict[str, Any]] = field(default_factory=dict)


def held_out(model: cr.Model, frame: pd.DataFrame, folds: int, sampler: Any) -> pd.Series:
    fold = np.arange(len(frame)) % FOLDS
    fits = model.fit_many([frame[fold != k] for k in range(folds)], sampler=sampler)
    return -pd.concat([fit.log_density(frame[fold == k]) for k, fit in enumerate(fits)])


def gpboost(model: cr.Model, frame: pd.DataFrame) -> pd.Series:
    """Fold 0, by its Vecchia-Laplace approximation with its defaults."""
    import gpboost

    test, z = np.arange(len(frame)) % FOLDS == 0, frame[model.columns.response.name].to_numpy()
    design = np.column_stack([np.ones(len(frame)), frame[list(model.columns.covariates)]])
    coords = frame[list(model.coords)].to_numpy()
    peer = gpboost.GPModel(
        gp_coords=coords[~test],
        cov_function="exponential",
        likelihood="bernoulli_logit",
        gp_approx="vecchia",
    )
    peer.fit(y=z[~test], X=design[~test])
    found = peer.predict(
        gp_coords_pred=coords[test], X_pred=design[test], predict_var=True, predict_response=False
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    eta = found["mu"] + np.sqrt(found["var"]) * nodes[:, None]
    chance = weights @ expit((2 * z[test] - 1) * eta) / weights.sum()
    return pd.Series(-np.log(chance), frame.index[test])


def timed(function: Any, *arguments: Any) -> tuple[pd.Series, dict[str, float]]:
    start, cpu = time.perf_counter(), time.process_time()
    scores = function(*arguments)
    return scores, {
        "seconds": time.perf_counter() - start,
        "cpu_seconds": time.process_time() - cpu,
    }


def study(config: Settings, folder: Path) -> None:
    warnings.simplefilter("ignore", cr.CovregWarning)
    reference, results = pd.read_csv(config.reference), []
    for number in config.rows or reference.index:
        row = reference.loc[number]
        frame = pd.read_csv(Path(config.data) / row["file"])
        trials = None if pd.isna(row["trials"]) else row["trials"]
        model = cr.Model(row["formula"], row["coords"].split(), family=row["family"], trials=trials)
        folds = FOLDS if len(frame) < config.one_fold_from else 1
        sampler = config.samplers.get(str(number))
        scores, cost = timed(held_out, model, frame, folds, sampler)
        result = row[["file", "family", "gpboost", "other_peer"]].to_dict()
        result |= {"ours": scores.mean(), "ratio": scores.mean() / row["gpboost"], **cost}
        if folds == 1 and config.time_gpboost:
            theirs, cost = timed(gpboost, model, frame)
            result |= {f"gpboost_{name}": x for name, x in (cost | {"now": theirs.mean()}).items()}
            result["se_of_difference"] = (scores - theirs).sem()
        if changes := config.nonstationary.get(str(number)):
            gaps = held_out(model.replace(**changes), frame, folds, sampler) - scores
            result |= {"nonstationary_less_ours": gaps.mean(), "its_se": gaps.sem()}
        results.append(result)
        print(
            pd.DataFrame([result]).to_string(index=False, float_format="{:.4g}".format), flush=True
        )
    cr.write_table(pd.DataFrame(results), folder / "scores.csv")


if __name__ == "__main__":
    cr.run_experiment(Settings, study, cache=False)
