"""Responses that come as text: two labels, or numbers with marks of censoring."""

import numpy as np
import pandas as pd

from covreg_jax.design.columns import Columns
from covreg_jax.errors import CovregError
from covreg_jax.io import coercion
from covreg_jax.util.names import find_column, has_column, rows_text, values_text

_MARK = r"^\s*([<≤>≥])=?\s*(?=[-+]?\.?\d)"
_FLAGS = {"<": 1.0, "≤": 1.0, ">": 2.0, "≥": 2.0}


def learn_labels(frame: pd.DataFrame, columns: Columns) -> tuple[str, ...]:
    """The labels of a failure and a success: a Categorical's order, or else the alphabet's."""
    kind, left = columns.kind, columns.response
    if not (kind and kind.support == "successes" and left.is_column and not kind.trials):
        return ()
    column = find_column(frame, left.name).rename(left.name)
    if coercion.infer_kind(column, may_be_category=True) != "category":
        return ()
    clean = pd.Series(coercion.clean(column, "category", columns.missing_codes), frame.index)
    labels = coercion.levels_of(clean)
    if set(labels) <= {"0", "1"}:
        return ()
    if set(labels) <= {"False", "True"}:
        return ("False", "True")
    if len(labels) == 1:
        raise CovregError(
            f"The response {left.name} has only one class: it is {labels[0]!r} in every row. A "
            "binomial model needs rows of both classes."
        )
    if len(labels) > 2:
        rare = clean.notna() & ~clean.isin(clean.value_counts().index[:2])
        raise CovregError(
            f"A binomial response has two labels, but {left.name} has {len(labels)}: "
            f"{values_text(labels)}. The rarer ones are in {rows_text(frame.index[rare])}. Recode "
            "or empty those rows."
        )
    return labels if column.dtype == "category" else tuple(sorted(labels, key=str.casefold))


def as_numbers(frame: pd.DataFrame, columns: Columns, labels: tuple[str, ...]) -> pd.DataFrame:
    """The same table with labels as 0 and 1, and with censoring as a column of 0, 1 and 2."""
    if columns.kind is None:
        return frame
    frame, column = frame.copy(deep=False), find_column(frame, columns.response.variables[0])
    if labels and column.dtype.kind not in "iuf":
        clean = pd.Series(coercion.clean(column, "category", columns.missing_codes), frame.index)
        codes = coercion.level_codes(clean.rename(column.name), labels)
        frame[column.name] = np.where(codes < 0, np.nan, codes)
    if columns.flags is None:
        return frame
    name, flags = columns.flags, np.zeros(len(frame))
    if columns.kind.censored is not True or has_column(frame, name):
        given = find_column(frame, name)
        name, flags = given.name, _flags(given, columns)
    if columns.kind.censored is True and column.dtype.kind not in "iufb":
        text = column.astype(object).where(column.notna(), "").astype(str)
        marked = text.str.extract(_MARK)[0].map(_FLAGS).to_numpy(float)
        flags = np.where(np.isnan(marked), flags, marked)
        frame[column.name] = text.str.replace(_MARK, "", regex=True)
    frame[name] = flags
    return frame


def _flags(column: pd.Series, columns: Columns) -> np.ndarray:
    labels = pd.Series(coercion.clean(column, "category", columns.missing_codes), column.index)
    known = {"0": 0.0, "False": 0.0, "1": 1.0, "True": 1.0, "2": 2.0}
    flags = labels.astype(object).map(known).to_numpy(float)
    if (wrong := np.isnan(flags) & labels.notna().to_numpy()).any():
        raise CovregError(
            f"Column {column.name!r} says which rows are censored, but has "
            f"{values_text(list(labels[wrong].unique()))} in {rows_text(column.index[wrong])}. "
            "Write 0 or false for a measured value, 1 or true where the true value is at most the "
            "one given, and 2 where it is at least that."
        )
    return flags
