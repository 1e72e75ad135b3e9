"""Score the stationary model of each family on public data, beside the scores of other packages.

The score is the mean of −log p(z) over held-out rows, so lower is better. A row's fold is its
number modulo 5.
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
from covreg_jax.runtime.environment import has_peer
from covreg_jax.validation.stand_ins import read_data

FOLDS = 5


@dataclass
class Case:
    file: str  # in the folder `data`
    model: dict[str, Any]
    folds: int = FOLDS  # that are held out, from fold 0
    sampler: dict[str, Any] | None = None
    nonstationary: dict[str, Any] | None = None  # changes to the model, which is scored again
    time_gpboost: bool = False  # on fold 0, for presences


@dataclass
class Settings:
    data: str
    cases: dict[str, Case]
    reference: str = ""  # a table of the peers' scores on the real data, by `file` and `family`
    only: list[str] = field(default_factory=list)  # of the cases; by default all
    seed: int = 0

    def __post_init__(self) -> None:
        if not set(self.only) <= set(self.cases):
            raise ValueError(f"only is chosen from {', '.join(self.cases)}")


def held_out(model: cr.Model, frame: pd.DataFrame, case: Case, seed: int) -> pd.Series:
    fold = np.arange(len(frame)) % FOLDS
    frames = [frame[fold != k] for k in range(case.folds)]
    fits = model.fit_many(frames, sampler=case.sampler, seed=seed)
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


def earlier_scores(path: str) -> dict[tuple[str, str], dict[str, float]]:
    if not Path(path).is_file():
        print(f"The peers' earlier scores are left out: reference = {path!r} is no file.")
        return {}
    return read_data(path).set_index(["file", "family"])[["gpboost", "other_peer"]].to_dict("index")


def study(config: Settings, folder: Path) -> pd.DataFrame:
    warnings.simplefilter("ignore", cr.CovregWarning)
    cases = {name: config.cases[name] for name in config.only or config.cases}
    frames = {name: read_data(Path(config.data, case.file)) for name, case in cases.items()}
    peers, results = earlier_scores(config.reference), []
    for name, case in cases.items():
        frame, model = frames[name], cr.Model.from_dict(case.model)
        scores, cost = timed(held_out, model, frame, case, config.seed)
        result = {"case": name, "rows": len(frame), "ours": scores.mean(), **cost}
        if earlier := peers.get((case.file, model.family)):
            result |= earlier | {"ratio": scores.mean() / earlier["gpboost"]}
        if case.time_gpboost and has_peer("gpboost"):
            theirs, cost = timed(gpboost, model, frame)
            result |= {f"gpboost_{key}": x for key, x in (cost | {"now": theirs.mean()}).items()}
            result["se_of_difference"] = (scores - theirs).sem()
        if case.nonstationary:
            gaps = held_out(model.replace(**case.nonstationary), frame, case, config.seed) - scores
            result |= {"nonstationary_less_ours": gaps.mean(), "its_se": gaps.sem()}
        results.append(result)
        print(
            pd.DataFrame([result]).to_string(index=False, float_format="{:.4g}".format), flush=True
        )
        cr.write_table(pd.DataFrame(results), folder / "scores.csv")
    return pd.DataFrame(results)


if __name__ == "__main__":
    cr.run_experiment(Settings, study, cache=False)
