"""Scoring models on held-out rows, with all the folds sharing the devices."""

import hashlib
from collections.abc import Mapping
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from covreg_jax.design.splits import SPLITS, Forecast, Holdout
from covreg_jax.errors import CovregError, warn
from covreg_jax.io.read import as_frame
from covreg_jax.model import methods
from covreg_jax.model.fitting import FitOptions
from covreg_jax.model.methods import SamplerLike, SolverLike
from covreg_jax.model.predictive import check_hide
from covreg_jax.model.responses import find_response
from covreg_jax.model.training import Training
from covreg_jax.runtime.jobs import Progress
from covreg_jax.storage.checkpoint import Checkpoint, digest_of_frame
from covreg_jax.util.names import values_text
from covreg_jax.validation.folds import (
    ACCURACY,
    ALL_SCORES,
    MONTE_CARLO_ERRORS,
    SCORES,
    Fold,
    hidden_values,
    restricted,
)
from covreg_jax.validation.forecasts import Origins
from covreg_jax.validation.sweep import run_folds


def cross_validate(
    models: Any,
    frame: Any,
    split: Any = None,
    *,
    sampler: SamplerLike = None,
    solver: SolverLike = None,
    seed: int = 0,
    checkpoint: str | Path | None = None,
    predictions: bool = False,
    response: str | None = None,
    hide: str = "site",
    progress: Progress | None = None,
) -> Any:
    """Fit each model without each holdout, and score its predictions there.

    Args:
        models: By name, each a `cr.Model` or a `cr.Select`.
        frame: A table.
        split: A `cr.Holdout` (the default), `cr.KFold`, `cr.Blocks` or `cr.Forecast`.
        sampler: As for `Model.fit`. Chains of no set length stop once their scores are accurate.
            Under a plain `cr.Adaptive()`, the default for small data, the folds share their work.
        solver: As for `Model.fit`.
        seed: For the splits and the fits.
        checkpoint: A folder. A sweep that was stopped goes on from what it holds.
        predictions: Whether to return a second table, of every held-out row's prediction. Those
            of forecasts have a `lead`, for `cr.scores_by_lead`.
        response: Of several, the one that is held out and scored. By default each model's own.
        hide: With several responses, "site" also holds out the others that were measured with a
            held-out value, as on a map. "response" keeps them, as where only one is missing.
        progress: As for `Model.fit`.

    Returns:
        A row for each model and holdout, with scores and their Monte Carlo errors. One whose fit
        failed has no scores, and says why in `error`.

    Example:
        >>> len(cr.cross_validate({"mine": model}, frame, cr.KFold(2), sampler=cr.MAP()))
        2
    """
    models, hide = _about(_named(models), response), check_hide(hide)
    split = methods.resolve(Holdout() if split is None else split, SPLITS, "split")
    frame, numbered, trainings = _usable(models, frame)
    origins = None
    if isinstance(split, Forecast):
        origins = Origins.of(split, trainings.values(), numbered)
        masks = origins.held_out
    else:
        position = next(iter(trainings.values())).sites.position
        masks = split.held_out(frame, position, methods.generator(seed))
    _check_masks(masks)

    def holdouts(training: Training) -> list[tuple[Training, np.ndarray]]:
        return origins.holdouts(training) if origins else [(training, mask) for mask in masks]

    pointwise = any(training.model.distribution.pointwise for training in trainings.values())
    folds = [
        fold._replace(pointwise=pointwise)
        for name, model in models.items()
        for fold in _folds(name, model, holdouts(trainings[name]), seed, sampler, solver, hide)
    ]
    journal = None
    if checkpoint is not None:
        described = {name: model.to_dict() for name, model in models.items()}
        settings = FitOptions(seed=seed, sampler=sampler, solver=solver).settings() | {
            "model": described,
            "data": [digest_of_frame(training.table) for training in trainings.values()],
            "order of models": list(models),
            "holdouts": hashlib.sha256(masks.tobytes()).hexdigest(),
        }
        settings |= {"hide": hide} if any(t.is_several for t in trainings.values()) else {}
        journal = Checkpoint(checkpoint, settings, [t.coding for t in trainings.values()])
    results, usage = run_folds(folds, journal, progress)
    scores = pd.DataFrame(
        [
            {"model": f.name, "holdout": f.holdout, **r["row"]}
            for f, r in zip(folds, results, strict=True)
        ],
        columns=[
            "model",
            "holdout",
            *(ALL_SCORES if pointwise else SCORES),
            "held_out",
            "min_ess",
            "max_r_hat",
            "error",
            *MONTE_CARLO_ERRORS,
        ],
    ).astype(dict.fromkeys(["min_ess", "max_r_hat", *MONTE_CARLO_ERRORS], float))
    scores.attrs["statistics"] = usage.statistics()
    _report(scores, results)
    return (
        (scores, _predictions(folds, results, frame.index, masks, origins))
        if predictions
        else scores
    )


def paired_differences(scores: pd.DataFrame) -> pd.DataFrame:
    """For each pair of models and each score, the mean of `model` − `other` over the holdouts.

    Args:
        scores: From `cr.cross_validate`.

    Returns:
        The differences, with their standard errors `se`. Random holdouts overlap, so those
        understate the uncertainty about new data. They tell whether more would change the order.

    Example:
        >>> scores = cr.cross_validate({"a": model, "b": model}, frame, cr.KFold(2), sampler="map")
        >>> set(cr.paired_differences(scores)["other"])
        {'a'}
    """
    rows = []
    for score in filter(scores.__contains__, ALL_SCORES):
        table = scores.pivot(index="holdout", columns="model", values=score)
        for other, model in combinations(scores["model"].unique(), 2):
            gaps = (table[model] - table[other]).dropna()
            rows.append((model, other, score, gaps.mean(), gaps.sem(), len(gaps)))
    return pd.DataFrame(rows, columns=["model", "other", "score", "difference", "se", "holdouts"])


def _named(models: Any) -> dict[str, Any]:
    models = {"model": models} if hasattr(models, "fit_job") else models
    if not (isinstance(models, Mapping) and models) or not all(
        isinstance(name, str) and hasattr(model, "fit_job") for name, model in models.items()
    ):
        raise CovregError('Give the models by name, as in {"stationary": model, "other": other}.')
    return dict(models)


def _about(models: dict[str, Any], response: str | None) -> dict[str, Any]:
    if response is None:
        return models
    for model in models.values():
        find_response(getattr(model, "model", model).formulas, response)
    return {
        name: model.replace(response=response) if hasattr(model, "replace") else model
        for name, model in models.items()
    }


def _usable(
    models: dict[str, Any], data: Any
) -> tuple[pd.DataFrame, pd.DataFrame, dict[str, Training]]:
    """The rows that every model can use, and all under the trainings' index.

    Only their checks are kept: each fold learns anew.
    """
    widest = {name: getattr(model, "model", model) for name, model in models.items()}
    frame = as_frame(data, next(iter(widest.values())).coords)
    numbered = frame if frame.index.is_unique else frame.reset_index(drop=True)
    trainings = {
        name: Training.learn(model, numbered, review=k == 0)
        for k, (name, model) in enumerate(widest.items())
    }
    if len(responses := {t.encoder.response_name for t in trainings.values()}) > 1:
        warn(f"The models predict {values_text(sorted(responses))}, whose scores do not compare.")
    usable = np.all([numbered.index.isin(t.frame.index) for t in trainings.values()], axis=0)
    kept = numbered.index[usable]
    trainings = {n: restricted(t, t.frame.index.isin(kept)) for n, t in trainings.items()}
    return frame[usable], numbered, trainings


def _check_masks(masks: np.ndarray) -> None:
    for number, mask in enumerate(masks, start=1):
        if mask.all() or not mask.any():
            raise CovregError(
                f"Holdout {number} holds out {'every' if mask.any() else 'no'} usable row. "
                "Each needs rows to fit and rows to score."
            )


def _folds(
    name: str,
    model: Any,
    holdouts: list[tuple[Training, np.ndarray]],
    seed: int,
    sampler: SamplerLike,
    solver: SolverLike,
    hide: str,
) -> list[Fold]:
    """Folds of one shape, whatever their sizes, so that they share their compiled programs."""
    count = (last := holdouts[-1][0]).observed.sites.group.max() + 1
    staying = (t.observed.sites.group[~hidden_values(t, mask, hide)] for t, mask in holdouts)
    group_sizes = np.max([np.bincount(g, minlength=count) for g in staying], axis=0)
    plan = last.plan(solver, sampler, group_sizes)  # which refuses a bad sampler early
    plan.solver.check(group_sizes)
    shared = {"sampler": sampler, "solver": solver, "group_sizes": group_sizes}
    largest = max(int(mask.sum()) for _, mask in holdouts)
    return [
        Fold(
            name,
            number,
            model,
            training,
            mask,
            largest,
            shared | {"seed": (seed, number)},
            plan,
            hide,
        )
        for number, (training, mask) in enumerate(holdouts, start=1)
    ]


def _report(scores: pd.DataFrame, results: list[dict]) -> None:
    if len(failed := scores[scores["error"].notna()]):
        which = [f"{row.model} {row.holdout}" for row in failed.itertuples()]
        warn(
            f"{len(failed)} of {len(scores)} fits failed and have no scores: {values_text(which)}. "
            f"The column 'error' has each cause. The first: {failed['error'].iloc[0]}"
        )
    if inaccurate := sum(result.get("inaccurate", False) for result in results):
        warn(
            f"In {inaccurate} of {len(scores)} fits the chains are too short for scores that are "
            f"accurate to {ACCURACY:.0%}. See the '_mcse' columns, and allow more draws."
        )
    if doubtful := sum(result.get("doubtful", False) for result in results):
        warn(
            f"{doubtful} of {len(scores)} fits have not clearly converged. Fit the model to all "
            "the rows to see the cause."
        )


def _predictions(
    folds: list[Fold],
    results: list[dict],
    index: pd.Index,
    masks: np.ndarray,
    origins: Origins | None,
) -> pd.DataFrame:
    tables = []
    for fold, result in zip(folds, results, strict=True):
        if "predictions" in result:
            columns = {"model": fold.name, "holdout": fold.holdout}
            columns |= {"lead": origins.leads(fold.holdout - 1)} if origins else {}
            rows = index[masks[fold.holdout - 1]]
            tables.append(pd.DataFrame(columns | result["predictions"], rows))
    return pd.concat(tables) if tables else pd.DataFrame()
