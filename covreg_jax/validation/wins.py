"""How often each model has the best score."""

import pandas as pd

from covreg_jax.errors import CovregError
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
