"""Validation by rolling origin: which rows each fit may see, and the scores by lead time."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from covreg_jax.design.splits import Forecast
from covreg_jax.errors import CovregError
from covreg_jax.io.coercion import as_numbers
from covreg_jax.model.training import Training

_MOST_LEADS = 60


class Origins(NamedTuple):
    time: pd.Series  # of every row of the table, as a number
    scored: np.ndarray  # of the rows that every model can be scored on
    windows: list[tuple[float, float]]

    @classmethod
    def of(cls, split: Forecast, trainings: Collection[Training], table: pd.DataFrame) -> "Origins":
        """Models with no time of their own go by the others'."""
        timed = {each.model.time: each for each in trainings if each.model.time}
        if len(timed) != 1:
            raise CovregError(
                "Forecasts need one column of times, and the models have "
                f"{' and '.join(map(repr, timed)) or 'none'}. Name it with time=."
            )
        ((name, training),) = timed.items()
        time = pd.Series(as_numbers(training.encoder.read(table, [name])[name]), table.index)
        scored = time[training.frame.index].to_numpy()
        return cls(time, scored, split.windows(scored))

    @property
    def held_out(self) -> np.ndarray:
        return np.array(
            [(self.scored > start) & (self.scored <= end) for start, end in self.windows]
        )

    def leads(self, number: int) -> np.ndarray:
        return self.scored[self.held_out[number]] - self.windows[number][0]

    def holdouts(self, training: Training) -> list[tuple[Training, np.ndarray]]:
        """Each with the rows up to its origin, and those to forecast. No response has any later."""
        time, found = self.time[training.table.index], []
        for start, end in self.windows:
            is_scored = (time <= end) & time.index.isin(training.frame.index)
            own = replace(training, table=training.table[(time <= start) | is_scored])
            found.append((own, time[own.frame.index].to_numpy() > start))
        return found


def scores_by_lead(predictions: pd.DataFrame) -> pd.DataFrame:
    """How the scores of forecasts change with the time since their origin.

    Leads are rounded to the data's step, so that months of 28 and 31 days count as one. More than
    60 are put into 10 classes.

    Args:
        predictions: From `cr.cross_validate`, with a `cr.Forecast` and `predictions=True`.

    Returns:
        A row for each model and `lead`, with `mspe`, `mae`, `crps`, the `coverage` of the mean
        ± 1.96 sd, and the number `held_out`.

    Example:
        >>> table = pd.DataFrame({"model": "a", "holdout": 1, "lead": [1, 2], "observed": [1, 3]})
        >>> cr.scores_by_lead(table.assign(mean=0, sd=1, crps=0.5))["mspe"].tolist()
        [1.0, 9.0]
    """
    if "lead" not in getattr(predictions, "columns", ()):
        raise CovregError(
            "Scores by lead need the second table of cr.cross_validate(models, frame, "
            "cr.Forecast(horizon), predictions=True)."
        )
    table = predictions.reset_index(drop=True)
    lead, error = table["lead"], (table["observed"] - table["mean"]).abs()
    step = np.median(
        [np.median(np.diff(np.unique(x), prepend=0)) for _, x in lead.groupby(table["holdout"])]
    )
    many = lead.max() / step > _MOST_LEADS
    classes = np.ceil(10 * lead / lead.max()) if many else (lead / step).round()
    found = table[["model"]].assign(
        lead=lead.groupby(classes).transform("median"),
        mspe=error**2,
        mae=error,
        crps=table["crps"],
        coverage=error <= ndtri(0.975) * table["sd"],
    )
    groups = found.sort_values("lead", kind="stable").groupby(["model", "lead"], sort=False)
    scores = groups.mean().assign(held_out=groups.size())
    return scores.loc[table["model"].unique()].reset_index()
