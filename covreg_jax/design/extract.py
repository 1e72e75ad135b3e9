"""Taking a model's columns out of a frame, under the model's names and with clean values."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from covreg_jax.design.columns import Columns
from covreg_jax.design.formula.factors import LEARNED
from covreg_jax.errors import CovregError, warn
from covreg_jax.io import coercion
from covreg_jax.io.crs import WGS84, east_north, is_geographic
from covreg_jax.io.read import as_frame
from covreg_jax.util import limits
from covreg_jax.util.lonlat import wrap_near
from covreg_jax.util.names import (
    column_position,
    find_column,
    has_column,
    name_key,
    named_as_degrees,
    values_text,
)


@dataclass(frozen=True)
class Variable:
    """How to read one column."""

    kind: coercion.Kind
    # With both `t` and `T` in the training table, neither may stand in for the other.
    exact_name: bool


def check_frame(frame: pd.DataFrame) -> None:
    if not isinstance(frame, pd.DataFrame):
        raise CovregError(
            f"The data must be a pandas DataFrame, not {type(frame).__name__}. "
            "Convert it with pandas.DataFrame(...)."
        )
    limits.check_rows(len(frame))


def learn_variables(
    responses: Sequence[Columns], frame: pd.DataFrame, names: Iterable[str] | None = None
) -> dict[str, Variable]:
    """By default for every column that training needs."""
    check_frame(frame)
    positions = _positions(frame, names or (name for each in responses for name in each.names))
    columns = responses[0]
    keys = [name_key(str(column)) for column in frame.columns]
    factors = [factor for each in responses for factor in each.factors]
    computed = [f for f in factors if not f.is_column and f.basis != "C"]
    numeric = {name for factor in computed for name in factor.variables} | {columns.time}
    plain = {factor.name for factor in factors if factor.is_column}
    variables = {}
    for name, position in positions.items():
        kind: coercion.Kind = "category"
        if any(name in each.numbers for each in responses):
            kind = "number"
        elif name in numeric | plain:
            column = frame.iloc[:, position].rename(name)
            smooth = next((f for f in factors if f.basis in LEARNED and name in f.variables), None)
            kind = coercion.infer_kind(column, may_be_category=bool(smooth) or name not in numeric)
            if smooth and kind == "category":
                raise CovregError(
                    f"{smooth.label} needs numbers, and column {name!r} holds categories. Write "
                    f"{name} alone, or (1 | {name}) in the mean."
                )
            if name == columns.time and kind == "number" and _holds_dates(column, columns):
                kind = "date"
        merged = frame.attrs.get("merged", {}).get(frame.columns[position])
        if merged and kind == "category" and frame.iloc[:, position].dtype.kind == "f":
            warn(
                f"Column {name!r} has {merged[0]} and {merged[1]}, which were read as one number "
                f"and so are one level. If they are two, read it with text=[{name!r}] (--text)."
            )
        variables[name] = Variable(kind, exact_name=keys.count(name_key(name)) > 1)
    return variables


def _holds_dates(column: pd.Series, columns: Columns) -> bool:
    """Whether a time holds dates such as 20231231, which as a number is 8,870 before the next."""
    numbers = coercion.clean(column, "number", columns.missing_codes)
    known = pd.unique(numbers[~np.isnan(numbers)])
    if not len(known) or np.isnat(dates := coercion.packed_dates(known)).any():
        return False
    warn(
        f"The time {column.name!r} holds numbers such as {known[0]:.0f}, which are read as dates: "
        f"{np.datetime_as_string(dates[0], 'auto')}. Write dates in that form to confirm it. If "
        "they are plain numbers, subtract the first from all."
    )
    return True


def like_training(data: Any, training: pd.DataFrame, columns: Columns) -> pd.DataFrame:
    """Any kind of table in the training rows' system, with longitudes counted as theirs are."""
    crs = training.attrs.get("crs") or (WGS84 if columns.lonlat else None)
    codes = text_columns(training, columns)
    frame = as_frame(data, columns.coords, crs, list(codes))
    for name, labels in codes.items():
        column = find_column(frame, name) if has_column(frame, name) else pd.Series()
        if column.dtype.kind == "f" and len(unclear := labels[labels.astype(float).isin(column)]):
            raise CovregError(
                f"Column {name!r} holds numbers, which cannot tell the fitted levels "
                f"{values_text(list(unclear))} apart. Read it as text, as with "
                f"cr.read_table(..., text=[{name!r}])."
            )
    if len(columns.coords) < 2:
        return frame
    east, north = columns.coords if columns.lonlat else east_north(columns.coords)
    crs = crs or frame.attrs.get("crs")
    in_degrees = is_geographic(crs) if crs else named_as_degrees(east, north)
    if not (in_degrees and has_column(frame, east) and training[north].abs().max() <= 90):
        return frame
    column = find_column(frame, east)
    given = coercion.clean(column, "number", columns.missing_codes)
    wrapped = wrap_near(given, (training[east].min() + training[east].max()) / 2)
    # What is no longitude stays, for the checks to name.
    if (moved := (np.abs(wrapped - given) > 0) & (np.abs(given) <= 360)).any():
        frame = frame.copy(deep=False)
        frame[column.name] = np.where(moved, wrapped, given)
    return frame


def text_columns(training: pd.DataFrame, columns: Columns) -> dict[str, pd.Index]:
    """The columns with codes such as 1.1 and 1.10, which are one number; and those codes."""
    found = {}
    for name in columns.labels:
        labels = pd.Index(coercion.levels_of(training[name]), dtype=object)
        labels = labels[labels.str.fullmatch(r"-?\d+\.\d+")]
        if len(alike := labels[labels.astype(float).duplicated(keep=False)]):
            found[name] = alike[np.argsort(alike.astype(float), kind="stable")]
    return found


def _positions(frame: pd.DataFrame, names: Iterable[str]) -> dict[str, int]:
    """Where each name is. A missing response `Y` must not be read from the coordinate `y`."""
    name_at: dict[int, str] = {}
    for name in names:
        position = column_position(frame, name)
        if (other := name_at.setdefault(position, name)) != name:
            raise CovregError(
                f"{other!r} and {name!r} both match the column {frame.columns[position]!r}. "
                "Spell it one way throughout the model, or add the column that is lacking."
            )
    return {name: position for position, name in name_at.items()}


def read(
    frame: pd.DataFrame,
    names: Iterable[str],
    variables: dict[str, Variable],
    missing_codes: Sequence[float],
) -> pd.DataFrame:
    """The named columns. They may share memory with `frame`, so nothing writes to them."""
    check_frame(frame)
    cleaned = {}
    for name in names:
        column = find_column(frame, name)
        if variables[name].exact_name and str(column.name) != name:
            raise CovregError(
                f"There is no column {name!r}, which the model tells apart from {column.name!r}. "
                "Add it under exactly that name."
            )
        cleaned[name] = coercion.clean(column.rename(name), variables[name].kind, missing_codes)
    return pd.DataFrame(cleaned, index=frame.index, copy=False)


def numbers_of(rows: pd.DataFrame) -> dict:
    """The columns of clean rows that arithmetic can use, as float64 arrays."""
    return {
        name: coercion.as_numbers(column)
        for name, column in rows.items()
        if not isinstance(column.dtype, pd.CategoricalDtype)
    }
