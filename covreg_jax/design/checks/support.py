"""Holding responses to the values that their family can give."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from covreg_jax.design.columns import Columns
from covreg_jax.errors import CovregError, warn
from covreg_jax.util.names import count_text, rows_text, values_text

Rule = tuple[str, Callable[[np.ndarray], np.ndarray], str]  # the fault, its test, and the remedy
_NEWTON_STEPS = 25
_ROUNDING = 1e-6
_ROUND = "If they were worked out from rounded shares or rates, round them. "


def whole(values: np.ndarray) -> np.ndarray:
    """Those within the rounding of single precision of a whole number become that number."""
    with np.errstate(invalid="ignore"):
        rounded = np.round(values) + 0.0
        near = np.abs(values - rounded) <= (_ROUNDING * np.abs(values)).clip(_ROUNDING, 0.01)
    return np.where(near, rounded, values)


def _is_fraction(values: np.ndarray) -> np.ndarray:
    return np.abs(values - np.round(values)) > 0


def _where(rows: pd.DataFrame, values: np.ndarray, wrong: np.ndarray) -> str:
    return f"{rows_text(rows.index[wrong])} ({values_text(np.unique(values[wrong]).tolist())})"


_NEGATIVE: Rule = (
    "negative",
    lambda z: z < 0,
    "If that is a code for a missing value, declare it with missing_codes (--missing-codes).",
)
RULES: dict[str, tuple[Rule, ...]] = {
    "real": (),
    "counts": (
        _NEGATIVE,
        (
            "fractional",
            _is_fraction,
            f"Counts are whole numbers. {_ROUND}For a rate, fit the count with "
            'offset(log(exposure)); for an amount with zeros, use family="delta_gamma" or '
            '"tweedie".',
        ),
    ),
    "successes": (
        _NEGATIVE,
        (
            "fractional",
            _is_fraction,
            "Give the whole number of successes, and their trials with trials= (--trials). "
            f'{_ROUND}For a proportion with no trials, use family="beta".',
        ),
    ),
    "positive": (
        _NEGATIVE,
        (
            "zero",
            lambda z: z == 0,
            'It must be positive. For amounts with exact zeros, use family="delta_gamma" or '
            '"tweedie"; for values below a detection limit, give the limit, with censored=.',
        ),
    ),
    "amounts": (_NEGATIVE,),
    "hurdle": (_NEGATIVE,),  # a delta model's amount
    "presence": (_NEGATIVE,),  # and whether that is above zero
    "proportions": (
        (
            "not strictly between 0 and 1",
            lambda z: (z <= 0) | (z >= 1),
            'Divide a percentage by 100. For successes in trials, use family="binomial"; for '
            "exact zeros and ones, move them inward, as by (z * (n - 1) + 0.5) / n for n rows.",
        ),
    ),
}


def check_support(rows: pd.DataFrame, response: np.ndarray, columns: Columns) -> None:
    """Missing values pass."""
    if (kind := columns.kind) is None:
        return
    boxcox, name = columns.formula("mean").boxcox, columns.response.name
    under = "boxcox()" if boxcox else f"the {kind.family} family"
    for fault, test, remedy in RULES["positive" if boxcox else kind.support]:
        if (wrong := test(response)).any():
            raise CovregError(
                f"The response {name} is {fault} in {_where(rows, response, wrong)}, which "
                f"{under} cannot give. {remedy}"
            )
    if kind.support == "successes" and (wrong := response > trials_of(rows, columns)).any():
        remedy = (
            f"Check {kind.trials!r} there."
            if kind.trials
            else "Without trials= (--trials), a binomial response is 0 or 1, or two labels."
        )
        raise CovregError(
            f"The response {name} has more successes than trials in "
            f"{_where(rows, response, wrong)}. {remedy}"
        )


def trials_of(rows: pd.DataFrame, columns: Columns) -> np.ndarray:
    """One, where the table has no such column."""
    if columns.trials not in rows:
        return np.ones(len(rows))
    trials = whole(rows[columns.trials].to_numpy())
    if (wrong := (trials < 0) | (trials > 2**53) | _is_fraction(trials.clip(0, 2**53))).any():
        raise CovregError(
            f"Column {columns.trials!r} holds numbers of trials, which are whole numbers from 0, "
            f"but not in {_where(rows, trials, wrong)}. Correct them."
        )
    return trials


def check_information(rows: pd.DataFrame, response: np.ndarray, columns: Columns) -> None:
    """Refuse responses that only ever bound the linear predictor from one side."""
    name = columns.response.name
    if columns.kind and columns.kind.support == "successes":
        trials = trials_of(rows, columns)
        if not response.any() or (response == trials).all():
            raise CovregError(
                f"The response {name} has only one class: every trial in "
                f"{rows_text(rows.index)} is a {'success' if response.any() else 'failure'}. A "
                "binomial model needs both. Check that the formula names the right column."
            )
    if columns.kind and columns.kind.support == "hurdle":
        _check_hurdle(response, name, columns.kind.family)
    if columns.flags and rows[columns.flags].all():
        raise CovregError(
            f"Every row of {name} is censored, so its scale cannot be estimated. Check the flags, "
            'or fit whether it is above a limit, with family="binomial".'
        )


def _check_hurdle(response: np.ndarray, name: str, family: str) -> None:
    amounts = response[response > 0]
    if not len(amounts):
        raise CovregError(
            f"The response {name} has only zeros, so the {family} family has no amount to fit. "
            "Check that the formula names the right column."
        )
    if len(amounts) == len(response):
        alone = 'family="gamma"' if family == "delta_gamma" else f"log({name}) with no family"
        raise CovregError(
            f"The response {name} has no zeros, so the {family} family has no absence to fit. "
            f"Use {alone}. If the empty samples are blank or were left out, enter them as 0."
        )
    if np.ptp(amounts) == 0:
        raise CovregError(
            f"The response {name} is {amounts[0]:g} wherever it is above zero, in "
            f"{count_text(len(amounts), 'row')}, so the {family} family has no spread of amounts "
            f'to fit. For presence alone, give a column of 0 and 1, with family="binomial".'
        )


def warn_of_separation(
    rows: pd.DataFrame, response: np.ndarray, columns: Columns, design: np.ndarray
) -> None:
    """Where the mean alone can predict rows perfectly, Newton's method never settles on them."""
    from scipy.special import expit  # slow to import

    assert columns.kind is not None
    if columns.kind.support not in ("successes", "presence", "counts") or not design.shape[1]:
        return
    trials, successes = trials_of(rows, columns), response
    if columns.kind.support == "counts":  # only zeros can be fitted perfectly
        trials, successes = np.full(len(rows), 2.0), np.where(response > 0, 1.0, 0.0)
    basis, eta = np.linalg.qr(design)[0], np.zeros(len(rows))
    for _ in range(_NEWTON_STEPS):
        weights = trials * expit(eta) * expit(-eta)
        residual = successes * expit(-eta) - (trials - successes) * expit(eta)
        step = basis @ np.linalg.lstsq(basis.T * weights @ basis, basis.T @ residual, 1e-15)[0]
        if not (moving := np.abs(step) > 0.01).any():
            return
        eta += step
    moving &= trials > 0
    warn(
        f"The mean's covariates separate the response {columns.response.name} perfectly in "
        f"{count_text(moving.sum(), 'row')} ({rows_text(rows.index[moving])}). The fit is finite, "
        "but the data only bound some coefficients, whose size is then their prior's. Merge rare "
        "categories, drop a term, or state a prior for beta."
    )
