"""Give each column of text cells its type: number, date, truth value or label."""

from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from covreg_jax.errors import warn
from covreg_jax.io.source import Options
from covreg_jax.io.tables import numerals
from covreg_jax.io.tables.cells import (
    MISSING_LABELS,
    MISSING_NUMBERS,
    PLAIN,
    all_match,
    as_cells,
    blank,
    count,
    matches,
    tidy_column,
)
from covreg_jax.io.tables.dates import DATE, read_dates, warn_of_serial_dates

Kind = Literal["number", "date", "category"]
NUMBER = f"{numerals.pattern('.')}|{numerals.pattern(',')}"

_MOST_CATEGORIES = 200
# Such as the station 007026, and whatever has more digits than an integer holds.
_IDENTIFIER = r"0\d+|\d{19,}"


def infer_kind(cells: pa.Array) -> Kind:
    """What most cells hold. This one vote types the text of files and of DataFrames alike."""
    values = len(cells) - cells.null_count
    if 2 * count(matches(cells, NUMBER)) >= values:
        return "number"
    return "date" if 2 * count(matches(cells, DATE)) > values else "category"


def typed_frame(
    columns: dict[str, pa.Array],
    lines: np.ndarray,
    options: Options,
    notes: list[str],
    usual_decimal: str | None,
) -> pd.DataFrame:
    """The table, indexed by line. `columns` is emptied on the way, to free its memory."""
    names, typed, numeric = list(columns), {}, []
    for name in names:
        cells = blank(tidy_column(columns.pop(name)), map(str, options.missing))
        known = blank(cells, MISSING_NUMBERS, any_case=True)
        if all_match(known, PLAIN):
            numeric.append(numerals.survey(name, known, plain=True))
        elif infer_kind(known := numerals.bare(name, known, notes)) == "number":
            numeric.append(numerals.survey(name, known, plain=False))
        else:
            typed[name] = _other(name, blank(cells, MISSING_LABELS), lines, options)
    with_comma = []
    for column in numeric:
        mark = options.decimal or numerals.settle(column, numeric, lines, usual_decimal)
        if "," in column.marks or (mark == "," and count(column.open)):
            with_comma.append(column.name)
        typed[column.name] = _numbers(column, mark)
    if with_comma:
        notes.append(f"The decimal mark is a comma in {', '.join(with_comma)}.")
    frame = pd.DataFrame({name: typed[name] for name in names}, copy=False)
    frame.index = pd.Index(lines, name="line")
    return frame


def with_typed_text(frame: pd.DataFrame, options: Options, notes: list[str]) -> pd.DataFrame:
    """A layer made from a spreadsheet often keeps its numbers and dates in fields of text."""
    texts = {
        name: as_cells(column)
        for name, column in frame.items()
        if pd.api.types.infer_dtype(column) in ("string", "mixed", "mixed-integer")
    }
    typed = typed_frame(texts, frame.index.to_numpy(), options, notes, ".")
    for name, column in typed.items():
        frame[name] = column.array
    return frame


def _numbers(column: numerals.Spelling, mark: str | None) -> Any:
    """Numbers, or text for identifiers, or if any value is not a number: a model will name it."""
    cells = numerals.plain_numbers(column, mark)
    if not column.plain and not all_match(cells, PLAIN):
        return cells.to_pandas()
    digits = column.plain and pc.all(pc.ascii_is_decimal(cells)).as_py()
    if digits and count(matches(cells, _IDENTIFIER)):
        return cells.to_pandas()
    whole = len(cells) and count(matches(cells, r"-?\d{1,18}")) == len(cells)
    values = cells.cast(pa.int64() if whole else pa.float64())
    numbers = values.to_numpy(zero_copy_only=False, writable=True)
    if len(numbers):
        warn_of_serial_dates(column.name, numbers)
    return numbers


def _other(name: str, cells: pa.Array, lines: np.ndarray, options: Options) -> Any:
    if all_match(cells, "(?i)true|false"):
        truths = pc.equal(pc.ascii_lower(cells), "true").to_pandas()
        return truths.astype("boolean" if cells.null_count else bool)
    dates = read_dates(name, cells, lines, options.dates)
    if dates is not None:
        return dates
    _warn_of_near_labels(name, cells, lines)
    return cells.to_pandas()


def _warn_of_near_labels(name: str, cells: pa.Array, lines: np.ndarray) -> None:
    """'Clay' and 'clay.' are probably one category, but soil codes 'Ah' and 'AH' may be two."""
    labels = cells.drop_null().unique()
    if len(labels) > _MOST_CATEGORIES:
        return
    seen: dict[str, str] = {}
    for label in labels.to_pylist():
        earlier = seen.setdefault(label.casefold().rstrip("."), label)
        if earlier != label:
            one, other = (lines[pc.index(cells, text).as_py()] for text in (earlier, label))
            warn(
                f"Column {name!r} has {earlier!r} on line {one} and {label!r} on line {other}. "
                "They count as two categories. If they are one, spell them alike."
            )
            return
