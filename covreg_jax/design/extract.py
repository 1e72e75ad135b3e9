"""Taking a model's columns out of a frame, under the model's names and with clean values."""

from collections.abc import Iterable, Sequence

import msgspec
import pandas as pd

from covreg_jax.design.columns import Columns
from covreg_jax.errors import CovregError
from covreg_jax.io import coercion
from covreg_jax.util import limits
from covreg_jax.util.names import column_position, find_column, name_key


class Variable(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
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


def learn_variables(columns: Columns, frame: pd.DataFrame) -> dict[str, Variable]:
    check_frame(frame)
    positions = _positions(frame, columns.names)
    keys = [name_key(str(column)) for column in frame.columns]
    computed = [f for f in columns.factors if not f.is_column and f.basis != "C"]
    numeric = {name for factor in computed for name in factor.variables} | {columns.time}
    plain = {factor.name for factor in columns.factors if factor.is_column}
    variables = {}
    for name, position in positions.items():
        kind: coercion.Kind = "category"
        if name in columns.numbers:
            kind = "number"
        elif name in numeric | plain:
            column = frame.iloc[:, position].rename(name)
            kind = coercion.infer_kind(column, may_be_category=name not in numeric)
        variables[name] = Variable(kind, exact_name=keys.count(name_key(name)) > 1)
    return variables


def _positions(frame: pd.DataFrame, names: Iterable[str]) -> dict[str, int]:
    """Where each name is. A missing response `Y` must not be read from the coordinate `y`."""
    block_index: dict[int, str] = {}
    for name in names:
        position = column_position(frame, name)
        if (other := block_index.setdefault(position, name)) != name:
            raise CovregError(
                f"{other!r} and {name!r} both match the column {frame.columns[position]!r}. "
                "Spell it one way throughout the model, or add the column that is lacking."
            )
    return {name: position for position, name in block_index.items()}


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
