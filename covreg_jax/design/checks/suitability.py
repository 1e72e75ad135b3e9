"""Warning of stray sites, gross outliers, and responses that a normal model does not suit."""

import ast
import re
from typing import Any

import numpy as np
import pandas as pd

from covreg_jax.design.checks.row_checks import response_of
from covreg_jax.design.checks.support import warn_of_separation
from covreg_jax.design.columns import Columns
from covreg_jax.design.extract import numbers_of
from covreg_jax.design.formula import expressions
from covreg_jax.errors import CovregError, warn
from covreg_jax.util.lonlat import on_unit_sphere
from covreg_jax.util.names import rows_text, values_text

LOG_LINKED = ("counts", "amounts", "hurdle", "positive")
_WIDEST, _LARGEST = 30.0, 50.0  # of an offset, as the log of an exposure
_CLEARLY_BETTER = 10.0  # in deviance, over the dispersion
_STEPS = 25
_TAIL, _TAIL_STEPS, _FACTORS, _LEAST_COUNT = 15, 3.5, (4.0, 10.0), 10

_APART = 3.0  # times as far from the middle as all the rest
_FEWEST = 10  # values, below which nothing can be said to stand apart
_MANY_ZEROS = 0.3
_SMALL_COUNT = 5
_SAMPLE_ROWS = 20_000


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


def warn_of_strays(rows: pd.DataFrame, columns: Columns) -> None:
    # A third coordinate is often a depth, in other units.
    for names in filter(None, (list(columns.coords[:2]), list(columns.coords[2:]))):
        places = (
            on_unit_sphere(rows[names].to_numpy()) if columns.lonlat else rows[names].to_numpy()
        )
        distances = np.linalg.norm(places - np.median(places, axis=0), axis=1)
        if (stray := distances > _limit(np.unique(distances), most=10)).any():
            where = " and ".join(f"{n!r} is {values_text(rows[n][stray].unique())}" for n in names)
            warn(
                f"A stray site lies far from all the others, in {rows_text(rows.index[stray])}, "
                f"where {where}. Check for a mistyped, swapped or unsigned coordinate."
            )


def warn_of_response(rows: pd.DataFrame, columns: Columns, design: np.ndarray) -> None:
    """`design` is the mean's, so that what the covariates explain is not called an outlier."""
    left, response = columns.response, response_of(rows, columns)
    if _adds_columns(left.inputs[0]):
        warn(
            f"The left side {left.name} is computed as one response, a sum. For two responses, "
            "give a list of two formulas. If the sum is meant, write it inside I()."
        )
    offset = sum(offsets_of(rows, columns).values())
    if columns.kind is not None:
        if columns.kind.support in LOG_LINKED and response.any():
            check_offsets(rows, response, columns, design)
        if columns.kind.support == "counts" and len(rows) >= _FEWEST:
            expected = _typical_counts(response, offset, design)
            warn_of_mistyped(rows, response, expected, left.name)
        return warn_of_separation(rows, response, columns, design)
    name, raw = left.name, response
    if len(left.variables) == 1:
        name, raw = left.variables[0], rows[left.variables[0]].to_numpy()
    if len(rows) < _FEWEST:
        return
    if np.isin(raw, (raw.min(), raw.max())).all():
        return warn(
            f"The response {name} is only ever {raw.min():g} or {raw.max():g}, like a 0/1 (binary) "
            "response, but is fitted as normal. The mean, with nugget=False, is then indicator "
            "kriging and may leave that range; intervals and exceed= do not hold. For those, use "
            'family="binomial" (--family).'
        )
    zeros = np.mean(raw == 0)
    if left.is_column and _are_small_counts(raw):
        warn(
            f"The response {name} looks like counts ({zeros:.0%} are zeros), whose variance grows "
            "with their mean, but is fitted as normal, and predictions may be negative. Use "
            f'family="poisson" or "negative_binomial" (--family), or fit sqrt({name}).'
        )
    elif zeros >= _MANY_ZEROS and raw.min() == 0:
        warn(
            f"The response {name} is zero in {zeros:.0%} of the rows, but is fitted as normal, so "
            'its intervals do not hold. Use family="delta_gamma" or "tweedie" (--family). If the '
            "zeros are below a detection limit, give that limit, with censored=."
        )
    residuals = _residuals(response - offset, design)
    sizes = np.abs(residuals - np.median(residuals))
    limit = max(_limit(np.sort(sizes), most=len(rows)), 1e-6 * np.ptp(response))
    if (far := sizes > limit).any():
        warn(
            f"The response {name} has a gross outlier: {values_text(raw[far])} in "
            f"{rows_text(rows.index[far])}, while the others run from {raw[~far].min():.6g} to "
            f"{raw[~far].max():.6g}. It distorts the whole map. Correct or remove it, or, if it "
            'is real, fit a log or a root of the response, or use family="student_t".'
        )


def _limit(ordered: np.ndarray, most: int) -> float:
    """The size beyond which a few of these rising sizes, 5% at most, stand apart from the rest."""
    top = ordered[-min(max(len(ordered) // 20, 1), most) - 1 :]
    gaps = np.flatnonzero((top[1:] > _APART * top[:-1]) & (top[:-1] > 1e-9 * top[1:]))
    return top[gaps[0]] if len(gaps) and len(ordered) >= _FEWEST else np.inf


def _residuals(response: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Of least squares. Evenly spaced rows are enough to find the trend in a long table."""
    some = slice(None, None, len(response) // _SAMPLE_ROWS + 1)
    centre, scale = design[some].mean(axis=0), design[some].std(axis=0)
    scale[scale == 0] = np.inf
    slopes = np.linalg.lstsq(
        (design[some] - centre) / scale, response[some] - response[some].mean()
    )
    return response - design @ (slopes[0] / scale)


def _typical_counts(response: np.ndarray, offset: Any, design: np.ndarray) -> np.ndarray:
    """By least squares on the log scale, which one count cannot pull far."""
    logs = np.log(response + 0.5)
    residuals = _residuals(logs - offset, design)
    return np.exp(logs - residuals + residuals.mean())


def _are_small_counts(values: np.ndarray) -> bool:
    whole = values.min() >= 0 and (values == values.round()).all()
    return bool(whole and np.quantile(values, 0.1) <= _SMALL_COUNT)


def _adds_columns(left: ast.expr) -> bool:
    """As in a + b ~ x, which in some packages asks for two responses."""
    adds = isinstance(left, ast.BinOp) and isinstance(left.op, ast.Add)
    return adds and len(expressions.variables(left)) > 1
