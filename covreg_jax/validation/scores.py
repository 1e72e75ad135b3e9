"""`cr.scores`: those of `cr.cross_validate`, for a fit that one has and a table of test rows."""

from typing import Any

import pandas as pd

from covreg_jax.errors import CovregError, with_notes
from covreg_jax.model.predictive import Predictive
from covreg_jax.runtime.scheduler import run
from covreg_jax.validation.folds import ALL_SCORES, MONTE_CARLO_ERRORS, score_rows


@with_notes
def scores(fit: Predictive, frame: Any, *, response: str | None = None) -> pd.Series:
    """Score a fit's predictions of new observations. docs/validation.md defines the scores.

    Args:
        fit: A `Fit` or a `Selection`.
        frame: A table of test rows, each with its response.
        response: Of several, the one to score. By default the model's own. The others' values in
            the test rows are not used.

    Returns:
        The scores of `cr.cross_validate` by name, with the mean `log_density` of a row, and then
        their Monte Carlo errors.

    Example:
        >>> cr.scores(fit, frame.head(5)).index[:4].tolist()
        ['mspe', 'mae', 'crps_per_draw', 'crps']
    """
    if not isinstance(fit, Predictive):
        raise CovregError(
            f"scores takes a fit and then a table, not a {type(fit).__name__}. To score a model, "
            "fit it first, or use cr.cross_validate."
        )
    fit = fit.about(response)
    rows = fit.new_rows(frame)
    if not len(rows):
        raise CovregError("The table has no rows to score. Give at least one.")
    found = run(score_rows(fit, rows, len(rows), pointwise=True)).scores
    return pd.Series(found, name=fit.training.encoder.response_name)[
        [name for name in (*ALL_SCORES, *MONTE_CARLO_ERRORS) if name in found]
    ]
