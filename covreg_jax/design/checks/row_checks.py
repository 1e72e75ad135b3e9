"""Deciding which training rows are used, and checking their values."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from covreg_jax.design.checks import support
from covreg_jax.design.columns import Columns
from covreg_jax.design.extract import numbers_of
from covreg_jax.design.formula import expressions
from covreg_jax.design.formula.parser import INTERCEPT
from covreg_jax.design.formula.transforms import require_finite
from covreg_jax.errors import CovregError, warn
from covreg_jax.io import coercion
from covreg_jax.util.names import count_text, rows_text, values_text

_ROUNDING = 1e-14
_COLLINEAR = 1e-8  # the share of a column's spread that the columns before it leave unexplained
_BLOCK_ROWS = 16_384

_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999)
_USUAL_CODES = np.array([*(-n for n in _NINES), *_NINES[3:], -32768, -32767, 32767, 65535])
# Among categories nothing stands apart, and 999 may well number a station.
_CODE_LABELS = [f"{code:g}" for code in _USUAL_CODES if code < 0]
_FILL_VALUE = 1e20  # and beyond: the fill values of NetCDF and of single-precision rasters


def is_constant(values: np.ndarray) -> np.ndarray:
    """Whether each column varies by no more than rounding."""
    low, high = values.min(axis=0), values.max(axis=0)
    return high - low <= _ROUNDING * np.maximum(np.abs(low), np.abs(high))


def check_rank(role: str, names: Sequence[str], design: np.ndarray) -> None:
    centred = INTERCEPT in names
    names, design = names[centred:], design[:, centred:]
    if not names:
        return
    constant = is_constant(design) if centred else ~design.any(axis=0)
    if constant.any():
        column = int(constant.argmax())
        raise CovregError(
            f"In the {role} formula, {names[column]!r} is constant: it is {design[0, column]:g} "
            "in every row that is used. Remove its term from the formula."
        )
    triangle = _triangle(design, design.mean(axis=0) if centred else np.zeros(len(names)))
    dependent = np.abs(np.diag(triangle)) < _COLLINEAR
    if dependent.any():
        column = int(dependent.argmax())
        weights = np.abs(np.linalg.solve(triangle[:column, :column], triangle[:column, column]))
        others = [names[i] for i in np.flatnonzero(weights > 1e-6 * weights.max()).tolist()]
        raise CovregError(
            f"In the {role} formula, {names[column]!r} is collinear with "
            f"{values_text(others, 10)}, so their effects cannot be told apart. Remove one of "
            "them. For powers or products of large numbers, use poly() or center()."
        )


def _triangle(design: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """R of the QR factorisation of the centred columns, each scaled to length 1."""
    reach = np.maximum(design.max(axis=0) - centre, centre - design.min(axis=0))
    triangle = np.empty((0, design.shape[1]))
    for start in range(0, len(design), _BLOCK_ROWS):
        block = (design[start : start + _BLOCK_ROWS] - centre) / reach
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, block]), mode="r"))
    return triangle / np.linalg.norm(triangle, axis=0)


class LeftOut(NamedTuple):
    """Training rows that are not used, by index label."""

    reason: str
    rows: pd.Index


def usable_rows(
    rows: pd.DataFrame, responses: Sequence[Columns]
) -> tuple[np.ndarray, list[LeftOut]]:
    """Which rows have some response and all that goes with it, and the others."""
    missing, columns = rows.isna(), responses[0]
    observed = [has_response(rows, each) for each in responses]
    dropped, left_out = ~np.any(observed, axis=0), []
    if dropped.any():
        reason = f"the response {values_text(columns.response.variables)} is missing"
        reason = reason if len(responses) == 1 else "every response is missing"
        left_out.append(LeftOut(reason, rows.index[dropped]))
    gaps = {}
    for name in rows:
        needed = [own for own, c in zip(observed, responses, strict=True) if name in c.names]
        if (gap := missing[name].to_numpy() & np.any(needed, axis=0)).any():
            gaps[name] = gap
    if gaps and not columns.drop_incomplete:
        places = [f"{name!r} is missing in {rows_text(rows.index[g])}" for name, g in gaps.items()]
        raise CovregError(
            f"Column {'; '.join(places)}. Fill in the values, or leave those rows out with "
            "drop_incomplete=True (--drop-incomplete)."
        )
    for name, gap in gaps.items():
        if (gap & ~dropped).any():
            left_out.append(LeftOut(f"{name!r} is missing", rows.index[gap & ~dropped]))
            dropped = dropped | gap
    for reason, labels in left_out:
        warn(f"Left out {count_text(len(labels), 'row')} where {reason}: {rows_text(labels)}.")
    return ~dropped, left_out


def has_response(rows: pd.DataFrame, columns: Columns) -> np.ndarray:
    """Which rows have every column of this response."""
    return rows[list(columns.response.variables)].notna().to_numpy().all(axis=1)


def rows_of(rows: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """Those rows, with the columns that go with that response."""
    observed = has_response(rows, columns)
    if observed.all() and tuple(rows) == columns.names:
        return rows
    return rows.loc[observed, list(columns.names)]


def check_row_count(rows: pd.DataFrame, coefficients: int, columns: Columns) -> None:
    if len(rows) <= coefficients:
        which = f" ({rows_text(rows.index)})" if len(rows) else ""
        raise CovregError(
            f"There are too few rows: {len(rows)} with a usable {columns.response.name}{which}, "
            f"and these formulas need at least {coefficients + 1}. Add rows or remove terms."
        )


def check_values(rows: pd.DataFrame, columns: Columns) -> None:
    numbers = numbers_of(rows)
    for name, column in numbers.items():
        if (infinite := np.isinf(column)).any():
            raise CovregError(
                f"Column {name!r} is infinite in {rows_text(rows.index[infinite])}. "
                "Correct the values, or leave them empty."
            )
    warn_of_codes(rows)
    check_error_sd(rows, columns)
    response_of(rows, columns)
    for factor in columns.offsets:
        require_finite(factor, np.isfinite(expressions.evaluate(factor.inputs[0], numbers)), rows)


def check_variation(rows: pd.DataFrame, columns: Columns) -> None:
    support.check_information(rows, response := response_of(rows, columns), columns)
    # Equal counts still differ as rates, but zeros do not.
    rates = (columns.trials or columns.offsets) and response.any()
    if is_constant(response) and not rates:
        raise CovregError(
            f"The response {columns.response.name} is constant: it is {response[0]:g} in every "
            "row, so there is nothing to model. Check that the formula names the right column."
        )
    if columns.time and is_constant(numbers_of(rows)[columns.time]):
        raise CovregError(
            f"The time {columns.time!r} is constant, so its range cannot be estimated. "
            "Leave out time."
        )


def response_of(rows: pd.DataFrame, columns: Columns) -> np.ndarray:
    """The left side, NaN where a column of it is missing."""
    factor = columns.response
    numbers = {name: coercion.as_numbers(rows[name]) for name in factor.variables}
    missing = np.isnan(list(numbers.values())).any(axis=0)
    response = expressions.evaluate(factor.inputs[0], numbers)
    require_finite(factor, np.isfinite(response) | missing, rows)
    response = np.where(missing, np.nan, response)
    if columns.kind and columns.kind.support in ("counts", "successes"):
        response = support.whole(response)
    support.check_support(rows, response, columns)
    return np.sign(response) if columns.is_presence else response


def falls(rows: pd.DataFrame, columns: Columns) -> np.ndarray:
    """Whether a left side of one column, such as 1/z, falls where that column rises."""
    (name,), node = columns.response.variables, columns.response.inputs[0]
    values = coercion.as_numbers(rows[name])
    higher = values + 1e-6 * np.where(values == 0, 1e-3, np.abs(values))
    return expressions.evaluate(node, {name: higher}) < expressions.evaluate(node, {name: values})


def check_error_sd(rows: pd.DataFrame, columns: Columns) -> None:
    if columns.error_sd in rows:
        column = rows[columns.error_sd]
        if len(wrong := column[(column < 0) | (column > 1e150)]):
            raise CovregError(
                f"Column {columns.error_sd!r} holds standard deviations, which must be finite and "
                f"not negative, but has {values_text(wrong.unique())} in "
                f"{rows_text(wrong.index)}. Correct them."
            )


def warn_of_codes(rows: pd.DataFrame) -> None:
    for name, column in rows.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            coded, use = column.isin(_CODE_LABELS).to_numpy(), "category"
        elif column.dtype.kind == "f":
            coded, use = _looks_coded(column.to_numpy()), "number"
        else:
            continue
        if coded.any():
            codes = np.unique(column.to_numpy()[coded])[:5].tolist()
            listed = ", ".join(str(code).removesuffix(".0") for code in codes)
            warn(
                f"Column {name!r} has {listed} in {rows_text(rows.index[coded])}, which looks "
                f"like a code for a missing value but is used as a {use}. If it is one, declare "
                f"it with missing_codes=[{listed}] (--missing-codes)."
            )


def _looks_coded(column: np.ndarray) -> np.ndarray:
    """A usual code that stands apart from the other values: 999 among elevations does not."""
    finite = np.isfinite(column)
    usual = np.isin(column, [*_USUAL_CODES, *_USUAL_CODES.astype(np.float32)])
    suspect = finite & (usual | (np.abs(column) >= _FILL_VALUE))
    others = column[finite & ~suspect]
    if not suspect.any() or not len(others):
        return np.zeros(len(column), bool)
    low, high = others.min(), others.max()
    margin = (high - low) / 2
    apart = (column < low - margin) | (column > high + margin)
    return suspect & (apart | ((column < 0) & (low >= 0)))
