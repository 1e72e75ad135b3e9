"""`cr.compare` and `cr.win_counts`: models ranked by how they predict rows that were left out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from covreg_jax.errors import CovregError
from covreg_jax.inference.pareto import LARGEST_K
from covreg_jax.model.predictive import Predictive
from covreg_jax.validation.folds import ALL_SCORES


def win_counts(scores: pd.DataFrame) -> pd.DataFrame:
    """By model and score, the number of holdouts in which it is the best.

    Args:
        scores: From `cr.cross_validate`.

    Returns:
        A row for each model. Only holdouts that every model has a score for count. A tie is shared.

    Example:
        >>> scores = cr.cross_validate({"a": model, "b": model}, frame, cr.KFold(2), sampler="map")
        >>> float(cr.win_counts(scores)["crps"].sum())
        2.0
    """
    has_keys = isinstance(scores, pd.DataFrame) and {"model", "holdout"} <= set(scores.columns)
    if not has_keys or scores.duplicated(["model", "holdout"]).any():
        raise CovregError(
            "Give the table of scores from cr.cross_validate, which has one row for each "
            "'model' and 'holdout'."
        )
    wins = {}
    for score in filter(scores.__contains__, ALL_SCORES):
        table = scores.pivot(index="holdout", columns="model", values=score).dropna()
        if score == "coverage":
            table = (table - 0.95).abs().round(12)
        best = table.eq(
            table.max(axis=1) if score.startswith("log_") else table.min(axis=1), axis=0
        )
        wins[score] = best.div(best.sum(axis=1), axis=0).sum()
    return pd.DataFrame(wins, pd.Index(scores["model"].unique(), name="model"), dtype=float)


def compare(fits: Any, *, blocks: Any = None, draws: int | None = None) -> pd.DataFrame:
    """Leave-one-out scores of fits to the same rows.

    Args:
        fits: By name, each a `Fit` or a `Selection`.
        blocks: As for `Fit.loo`. The standard errors then take the blocks as the independent units.
        draws: As for `Fit.loo`.

    Returns:
        A row for each, best first by `elpd`, the sum of the log densities. `crps` is a mean. Each
        `_difference` is from the best fit, row by row, and each `_se` is a standard error.

    Example:
        >>> float(cr.compare({"a": fit, "b": fit}, draws=20)["elpd_difference"].max())
        0.0
    """
    tables = {name: fit.loo(blocks, draws=draws) for name, fit in _named(fits).items()}
    order = sorted(tables, key=lambda name: -tables[name]["log_density"].sum())
    best, rows = tables[order[0]], []
    count = len(best)
    unit = best["block"].to_numpy() if "block" in best else np.arange(count)
    for table in map(tables.__getitem__, order):
        row = {}
        for name, column, scale in (("elpd", "log_density", count), ("crps", "crps", 1)):
            own = table[column].to_numpy()
            for label, values in ((name, own), (f"{name}_difference", own - best[column].values)):
                row[label], row[f"{label}_se"] = scale * values.mean(), scale * _se(values, unit)
        row["rmse"] = np.sqrt(np.mean((table["observed"] - table["mean"]) ** 2))
        row["coverage"] = table["pit"].between(0.025, 0.975).mean()
        rows.append(row | {"large_k": int((table["pareto_k"] > LARGEST_K).sum())})
    return pd.DataFrame(rows, pd.Index(order, name="model"))


def _se(values: np.ndarray, unit: np.ndarray) -> float:
    """Of the mean, where only different units are independent."""
    totals = np.bincount(unit, values - values.mean())
    return float(np.sqrt(len(totals)) * totals.std(ddof=1) / len(values))


def _named(fits: Any) -> dict[str, Predictive]:
    if isinstance(fits, list | tuple):
        fits = {f"fit {number}": fit for number, fit in enumerate(fits, start=1)}
    if not (isinstance(fits, Mapping) and fits) or not all(
        isinstance(fit, Predictive) for fit in fits.values()
    ):
        raise CovregError(
            'Give fits by name, as in {"stationary": fit, "other": other}. For models that are '
            "not fitted yet, use cr.cross_validate."
        )
    (first, reference), *others = ((name, fit.training) for name, fit in fits.items())
    for name, training in others:
        if not training.frame.index.equals(reference.frame.index):
            raise CovregError(
                f"{name!r} and {first!r} were fitted to different rows, so their scores do not "
                "compare. Fit them to the same rows, in the same order."
            )
        if training.model.columns.flags != reference.model.columns.flags or not np.allclose(
            training.response, reference.response, rtol=1e-9, atol=0
        ):
            raise CovregError(
                f"{name!r} and {first!r} have different responses, so their scores do not "
                "compare. Give their formulas the same left side, and the same data and censoring."
            )
    return dict(fits)
