"""Whether leave-one-out predictions are as uncertain as they should be, group by group."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from covreg_jax.diagnostics.accessors import Fitted, training_of
from covreg_jax.diagnostics.strata import splits
from covreg_jax.errors import CovregError
from covreg_jax.model.back_transform import ResponseScale, response_scale
from covreg_jax.model.predictive import check_level

_NEEDED = {"observed", "mean", "sd", "crps", "pit"}
_BY_CHANCE = np.array([0.025, 0.975])


def calibration(
    fit: Fitted, by: Any = None, *, loo: pd.DataFrame | None = None, level: float = 0.95
) -> pd.DataFrame:
    """Whether leave-one-out errors are as large as their sds say, in each part of the data.

    Args:
        fit: A `Fit` or a `Selection`.
        by: How to split the rows into levels: by region, by a covariate or by a Series.
        loo: The result of `fit.loo()`, which saves computing it again.
        level: The probability of the intervals whose coverage is counted.

    Returns:
        A row for each level. With z = (observed − mean)/sd, `bias` is the mean of z and `spread`
        its root mean square. `coverage` is the share of rows within their interval. Each of the
        three has a `_lower` and an `_upper`, between which it would lie with 95% chance if the
        model were right and the errors independent. For a family other than the normal, z is the
        randomised quantile residual.

    Example:
        >>> "coverage" in cr.calibration(fit, loo=fit.loo(draws=20))
        True
    """
    check_level(level)
    groups, loo = splits(training_of(fit), by), checked_loo(fit, loo)
    rows = [
        {"by": name, "level": label, **summarise_errors(loo[np.asarray(levels == label)], level)}
        for name, levels in groups.items()
        for label in levels.remove_unused_categories().categories
    ]
    return pd.DataFrame(rows)


def is_outside(table: pd.DataFrame, measure: str) -> pd.Series:
    """Whether each level of a `calibration` table is beyond what chance gives."""
    return ~table[measure].between(table[f"{measure}_lower"], table[f"{measure}_upper"])


def checked_loo(fit: Fitted, loo: pd.DataFrame | None) -> pd.DataFrame:
    index = training_of(fit).frame.index
    loo = fit.loo() if loo is None else loo
    if not (isinstance(loo, pd.DataFrame) and _NEEDED.issubset(loo) and loo.index.equals(index)):
        raise CovregError("loo must be the whole table that this fit's loo() gave.")
    if loo["pit"].isna().all():
        raise CovregError("Residuals need new observations. Give register_family a `sample`.")
    return loo


def standardised_errors(loo: pd.DataFrame) -> np.ndarray:
    """Standard normal if the model holds. For a family, the randomised quantile residuals."""
    if "residual" in loo:
        return loo["residual"].to_numpy()
    return ((loo["observed"] - loo["mean"]) / loo["sd"]).to_numpy()


def error_label(loo: pd.DataFrame) -> str:
    return "Quantile residual" if "residual" in loo else "Error ÷ sd"


def summarise_errors(loo: pd.DataFrame, level: float = 0.95) -> dict[str, float]:
    count, z = len(loo), standardised_errors(loo)
    found = {
        "coverage": (
            ((loo["pit"] - 0.5).abs() <= level / 2).mean(),
            stats.binom.ppf(_BY_CHANCE, count, level) / count,
        ),
        "bias": (z.mean(), stats.norm.ppf(_BY_CHANCE) / np.sqrt(count)),
        "spread": (np.sqrt(np.mean(z**2)), np.sqrt(stats.chi2.ppf(_BY_CHANCE, count) / count)),
    }
    row = {"rows": count}
    for name, (value, (lower, upper)) in found.items():
        row |= {name: value, f"{name}_lower": lower, f"{name}_upper": upper}
    rmse = np.sqrt(((loo["observed"] - loo["mean"]) ** 2).mean())
    return row | {"rmse": rmse, "crps": loo["crps"].mean()}


def normal_quantiles(loo: pd.DataFrame, most: int = 2000) -> pd.DataFrame:
    """Each `observed` normal score of the PIT beside that `expected` at its rank, with a 95% band.

    Of many rows, the ranks kept are evenly spaced in score, which keeps both tails.
    """
    count = len(loo)
    ranks = np.arange(1, count + 1)
    expected = stats.norm.ppf(ranks / (count + 1))
    if count > most:
        even = np.linspace(expected[0], expected[-1], most)
        ranks = np.unique(np.searchsorted(expected, even) + 1)
    scores = stats.norm.ppf(loo["pit"].to_numpy())
    # Beyond about 8 sd the PIT rounds to 0 or 1.
    scores = np.sort(np.where(np.isfinite(scores), scores, standardised_errors(loo)))
    lower, upper = stats.norm.ppf(stats.beta.ppf(_BY_CHANCE[:, None], ranks, count + 1 - ranks))
    columns = {"expected": expected[ranks - 1], "observed": scores[ranks - 1]}
    return pd.DataFrame(columns | {"lower": lower, "upper": upper})


class Totals(NamedTuple):
    observed: float
    predicted: float
    error: float  # of their difference, were the rows' errors independent


def totals(fit: Fitted, loo: pd.DataFrame) -> Totals | None:
    """The rows' total in the response's own units, and that of their leave-one-out means.

    None where rows are censored, or the response has no mean.
    """
    training = training_of(fit)
    if training.model.distribution.censored or (response_scale(training) and not own_scale(fit)):
        return None
    observed, predicted = in_own_units(fit, loo)
    return Totals(observed.sum(), predicted.sum(), float(np.linalg.norm(observed - predicted)))


def in_own_units(fit: Fitted, loo: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The rows' values and their leave-one-out means, or medians where those have no mean."""
    training = training_of(fit)
    observed, predicted = loo["observed"].to_numpy(), loo["mean"].to_numpy()
    if (scale := response_scale(training)) is None:
        return observed, predicted
    exact = own_scale(fit) and not training.model.distribution.linked
    variances = loo["sd"].to_numpy() ** 2 if exact else np.zeros(len(loo))
    return scale.of(observed), scale.mean(np.ones(1), predicted[None], variances[None])


def own_scale(fit: Fitted) -> ResponseScale | None:
    """The exponential of Student's t has no mean."""
    training = training_of(fit)
    scale = response_scale(training)
    heavy = (kind := training.model.columns.kind) and kind.family == "student_t"
    return None if scale and heavy and not scale.straight else scale
