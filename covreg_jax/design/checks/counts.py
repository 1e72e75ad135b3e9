"""Slips that the responses themselves show: an offset with no log, and a mistyped count."""

import re

import numpy as np
import pandas as pd

from covreg_jax.design.columns import Columns
from covreg_jax.design.extract import numbers_of
from covreg_jax.design.formula import expressions
from covreg_jax.errors import CovregError, warn
from covreg_jax.util.names import rows_text, values_text

LOG_LINKED = ("counts", "amounts", "positive")
_WIDEST, _LARGEST = 30.0, 50.0  # of an offset, as the log of an exposure
_CLEARLY_BETTER = 10.0  # in deviance, over the dispersion
_STEPS = 25
_TAIL, _TAIL_STEPS, _FACTORS, _LEAST_COUNT = 15, 3.5, (4.0, 10.0), 10


def check_offsets(
    rows: pd.DataFrame, response: np.ndarray, columns: Columns, design: np.ndarray
) -> None:
    """Under a log link an offset is the log of an exposure. One may have been logged already."""
    offsets = offsets_of(rows, columns)
    for label, values in offsets.items():
        inner = label.removeprefix("offset")
        text = (
            f"{label} runs from {values.min():.4g} to {values.max():.4g}, and under a log link it "
            f"multiplies the expected {columns.response.name} by exp{inner}."
        )
        remedy = f"For an exposure or an effort, write offset(log{inner})."
        if np.ptp(values) > _WIDEST:
            raise CovregError(f"{text} No data vary so much. {remedy}")
        if values.min() <= 0 or re.search(r"(?i)log|(?<![a-z])ln", label):
            continue
        others = sum(offsets.values()) - values
        (plain, _), (logged, dispersion) = (
            _poisson(response, design, others + own) for own in (values, np.log(values))
        )
        if values.max() > _LARGEST or plain - logged > _CLEARLY_BETTER * dispersion:
            warn(f"{text} The data do not bear that out. {remedy}")


def offsets_of(rows: pd.DataFrame, columns: Columns) -> dict[str, np.ndarray]:
    numbers = numbers_of(rows)
    return {each.label: expressions.evaluate(each.inputs[0], numbers) for each in columns.offsets}


def far_above(counts: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Which few counts exceed their expectation by far more than the others' tail leads up to.

    With the log ratios in falling order, i times the i-th gap has one mean in a tail as heavy as
    Pareto's (Rényi), and the next 15 give that mean. A factor of 10 is always far, and 4 never.
    """
    ratios = np.log1p(counts) - np.log1p(expected)
    most = min(max(len(counts) // 20, 1), 3)
    top = np.sort(ratios)[::-1][: most + _TAIL + 1]
    gaps = -np.diff(top)
    for k in range(most):
        below = gaps[k + 1 :][:_TAIL]
        usual = (below * np.arange(k + 2, k + 2 + len(below))).mean()
        if gaps[k] > np.clip(_TAIL_STEPS * usual, *np.log(_FACTORS)):
            return (ratios >= top[k]) & (counts >= _LEAST_COUNT)
    return np.zeros(len(counts), bool)


def warn_of_mistyped(
    rows: pd.DataFrame, counts: np.ndarray, expected: np.ndarray, name: str
) -> None:
    if (far := far_above(counts, expected)).any():
        warn(
            f"The response {name} has a gross outlier: {values_text(counts[far].astype(int))} in "
            f"{rows_text(rows.index[far])}, while the others run from {counts[~far].min():.0f} to "
            f"{counts[~far].max():.0f}. It distorts the map and any total. Check whether it was "
            "mistyped, and correct or remove it if so."
        )


def _poisson(response: np.ndarray, design: np.ndarray, offset: np.ndarray) -> tuple[float, float]:
    """The deviance and Pearson's dispersion of a log-linear fit, by reweighted least squares."""
    basis, eta = np.linalg.qr(design)[0], np.log(response + response.mean() / 10)
    for _ in range(_STEPS):
        mean = np.exp(eta)
        working = mean * (eta - offset) + response - mean
        fitted = basis @ np.linalg.lstsq(basis.T * mean @ basis, basis.T @ working)[0]
        eta = (offset + fitted).clip(-100, 100)
    mean = np.exp(eta)
    deviance = 2 * (response * (np.log(response.clip(1e-300)) - eta) - response + mean).sum()
    return deviance, ((response - mean) ** 2 / mean).mean()
