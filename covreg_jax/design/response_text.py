"""Responses that are not plain numbers: two labels, successes and failures, or non-detects."""

import re

import numpy as np
import pandas as pd

from covreg_jax.design import censoring
from covreg_jax.design.columns import Columns
from covreg_jax.design.formula import expressions
from covreg_jax.errors import CovregError
from covreg_jax.io import coercion
from covreg_jax.util.names import find_column, has_column, rows_text, values_text

_NEGATIVE = re.compile(
    r"(?:no|not|non|none|never|nil|null|without|zero|below|under)\b.*|.*\b(?:free|not|no)\b.*"
    r"|(?:non|not|un)\w+ed\b.*|non\w+|absen\w*|neg(?:ativ\w*)?|n|nd|n d|bdl|<.*|-|- ?ve|0|false"
    r"|healthy|control|clean|empty|vacant|nein|nee|nej|nie|não|ausen\w+|abwesend"
)
_NEGATIONS = ("non", "not", "no", "un", "in", "im", "dis", "a")


def learn_labels(frame: pd.DataFrame, columns: Columns) -> tuple[str, ...]:
    """The labels of a failure and a success."""
    kind, left = columns.kind, columns.response
    if not (kind and kind.support == "successes" and left.is_column and not kind.trials):
        return ()
    column = find_column(frame, left.name).rename(left.name)
    if coercion.infer_kind(column, may_be_category=True) != "category":
        return ()
    clean = pd.Series(coercion.clean(column, "category", columns.missing_codes), frame.index)
    labels = coercion.levels_of(clean)
    if len(labels) > 2:  # Yes and yes are one
        labels = tuple({coercion.without_case(label): label for label in labels}.values())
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
    alphabetical = tuple(sorted(labels, key=str.casefold))
    is_declared = column.dtype == "category"
    if is_declared and labels not in (alphabetical, tuple(sorted(labels))):  # so it was chosen
        return labels
    order = labels if is_declared else alphabetical
    return order[::-1] if _is_negative(*order[::-1]) and not _is_negative(*order) else order


def _is_negative(label: str, other: str) -> bool:
    """Whether it says that something is not there, by itself or as the other's negation."""
    words, others = (" ".join(re.split(r"[\s_.]+", x.casefold())).strip() for x in (label, other))
    is_negation = re.sub("[ -]", "", words) in (
        no + re.sub("[ -]", "", others) for no in _NEGATIONS
    )
    return is_negation or bool(_NEGATIVE.fullmatch(words))


def as_numbers(
    frame: pd.DataFrame,
    columns: Columns,
    labels: tuple[str, ...],
    detected: bool,
    *,
    training: bool = False,
) -> pd.DataFrame:
    """The same table with labels as 0 and 1, and with columns of trials and of flags."""
    if columns.kind is None:
        return frame
    frame, column = frame.copy(deep=False), find_column(frame, columns.response.variables[0])
    if labels and column.dtype.kind not in "iuf":
        clean = pd.Series(coercion.clean(column, "category", columns.missing_codes), frame.index)
        codes = coercion.level_codes(clean.rename(column.name), labels)
        frame[column.name] = np.where(codes < 0, np.nan, codes)
    if columns.flags:
        return censoring.with_flags(frame, columns, detected, training=training)
    return with_trials(frame, columns, needed=True)


def with_trials(frame: pd.DataFrame, columns: Columns, *, needed: bool = False) -> pd.DataFrame:
    """With the sum of cbind(successes, failures), where the formula names no column for it."""
    failures, name = columns.formula("mean").failures, columns.trials
    if failures is None or name is None or has_column(frame, name):
        return frame
    names = (*columns.response.variables, *failures.variables)
    if not (needed or all(has_column(frame, each) for each in names)):
        return frame
    numbers = {
        n: coercion.clean(find_column(frame, n), "number", columns.missing_codes) for n in names
    }
    parts = (expressions.evaluate(part.inputs[0], numbers) for part in (columns.response, failures))
    return frame.assign(**{name: sum(parts)})
