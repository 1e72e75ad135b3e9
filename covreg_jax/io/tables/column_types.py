"""Give each column of text cells its type: number, date, truth value or label."""

import re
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
    first,
    matches,
    tidy_column,
)
from covreg_jax.util.names import name_key

_TIME = r"(?:[ T]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M)?(?:Z| UTC|[+-]\d\d:?\d\d)?)?"
_YEAR_FIRST = r"\d{4}[-/.]\d\d?[-/.]\d\d?"
_MONTH_NAMED = r"\d\d?[- ][A-Za-z]{3,9}[- ]\d{4}|[A-Za-z]{3,9} \d\d?,? \d{4}"
_YEAR_LAST = r"(\d\d?)([-/.])(\d\d?)[-/.](\d{4})"
_SHORT_YEAR = r"\d\d?[-/.](?:\d\d?|[A-Za-z]{3})[-/.]\d\d"
DATE = f"(?:{_YEAR_FIRST}|{_MONTH_NAMED}|{_YEAR_LAST}){_TIME}"

Kind = Literal["number", "date", "category"]
NUMBER = f"{numerals.pattern('.')}|{numerals.pattern(',')}"

_MOST_CATEGORIES = 200
_MOST_DISTINCT = 0.75  # of a column of codes
# Such as the station 007026, and whatever has more digits than an integer holds.
_IDENTIFIER = r"0\d+|\d{19,}"


def read_dates(
    name: str, cells: pa.Array, lines: np.ndarray, order: str | None
) -> np.ndarray | None:
    """The column as dates, or None unless each value is one. Times with a zone become UTC."""
    encoded = cells.dictionary_encode()
    distinct = encoded.dictionary
    if all_match(distinct, f"(?:{_YEAR_FIRST}|{_MONTH_NAMED}){_TIME}"):
        dates = _parse(distinct.to_pandas())
    elif all_match(distinct, _YEAR_LAST + _TIME):
        line = lines[np.argmax(np.asarray(cells.is_valid()))]
        dates = _year_last(distinct.to_pandas(), order, f"Line {line}, column {name!r}")
    else:
        if all_match(distinct, _SHORT_YEAR + _TIME):
            warn(
                f"Column {name!r} has dates such as {distinct[0]}, whose year is in doubt, so it "
                "stays text. Save dates as 2024-01-31."
            )
        return None
    if dates is None:
        return None
    return np.append(dates, np.array("NaT", dates.dtype))[np.asarray(encoded.indices.fill_null(-1))]


def warn_of_serial_dates(name: str, values: np.ndarray) -> None:
    """Spreadsheets and astronomers both count days, from different origins, so none is assumed."""
    named = re.fullmatch(r"(?i)date|datum|fecha", name)
    if named and ((values > 10_000) & (values < 80_000)).all():
        warn(
            f"Column {name!r} holds numbers such as {values[0]:g}, which may be a spreadsheet's "
            "serial dates. They stay numbers. For dates, save the column as 2024-01-31."
        )


def _year_last(texts: pd.Series, order: str | None, where: str) -> np.ndarray | None:
    if order is None and "." in texts.iloc[0][:3]:  # Nobody writes month.day.year.
        order = "dmy"
    layouts = {"dmy": r"\4-\3-\1", "mdy": r"\4-\1-\3"}
    readings = [
        _parse(texts.str.replace(f"^{_YEAR_LAST}", layouts[choice], regex=True))
        for choice in ([order] if order else layouts)
    ]
    possible = [dates for dates in readings if dates is not None]
    if len(possible) == 2 and not (possible[0] == possible[1]).all():
        warn(
            f"{where}: in the date {texts.iloc[0]}, the day or the month may come first, so the "
            "column stays text. Set dates to 'dmy' or 'mdy'."
        )
        return None
    return possible[0] if possible else None


def _parse(texts: pd.Series) -> np.ndarray | None:
    # Only ISO 8601 is strict about the order; the general parser would swap a month of 13.
    with_month_name = texts.str.contains(r"^.{0,3}[A-Za-z]{3}").any()
    twelve_hours = texts.str.endswith(("AM", "PM", "UTC")).any()
    if not with_month_name and texts.str.contains(r"^\d{4}[-/.](?:1[3-9]|[2-9]\d)").any():
        return None
    layout = "mixed" if with_month_name or twelve_hours else "ISO8601"
    dates = pd.to_datetime(texts, format=layout, errors="coerce", utc=True)
    return None if dates.isna().any() else dates.dt.tz_localize(None).to_numpy("datetime64[us]")


def majority_kind(cells: pa.Array) -> Kind:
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
    merged: dict[str, list[str]] = {}
    marks: dict[str, numerals.Marks] = {}
    for name in names:
        cells = blank(tidy_column(columns.pop(name)), map(str, options.missing))
        known = blank(cells, MISSING_NUMBERS, any_case=True)
        if all_match(known, PLAIN):
            numeric.append(numerals.survey(name, known, plain=True))
            continue
        known, around = numerals.without_marks(known)
        if majority_kind(known := numerals.bare(name, known, notes)) == "number":
            numeric.append(numerals.survey(name, known, plain=False))
            marks |= {name: around} if around else {}
        else:
            typed[name] = _other(name, blank(cells, MISSING_LABELS), lines, options)
    with_comma = []
    for column in numeric:
        mark = options.decimal or numerals.settle(column, numeric, lines, usual_decimal)
        if "," in column.marks or (mark == "," and count(column.open)):
            with_comma.append(column.name)
        cells = numerals.plain_numbers(column, mark)
        if column.name in marks:
            before, after = marks[column.name]
            typed[column.name] = pc.binary_join_element_wise(before, cells, after, "").to_pandas()
            continue
        alike = _one_number(cells)
        is_text = name_key(column.name) in map(name_key, options.text)
        if is_text or (alike and _are_codes(cells)):
            typed[column.name] = cells.to_pandas()
        else:
            typed[column.name] = _numbers(column, cells)
            merged |= {column.name: alike} if alike else {}
    if with_comma:
        notes.append(f"The decimal mark is a comma in {', '.join(with_comma)}.")
    frame = pd.DataFrame({name: typed[name] for name in names}, copy=False)
    frame.index = pd.Index(lines, name="line")
    frame.attrs = {"merged": merged} if merged else {}  # which matters only if they are categories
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
    frame.attrs |= typed.attrs
    return frame


def _one_number(cells: pa.Array) -> list[str]:
    """Two spellings that differ in their last zeros, such as 1.1 and 1.10, if there are any."""
    padded = cells.filter(pc.ends_with(cells, "0")).unique()
    padded = padded.filter(matches(padded, r"\d+\.\d*[1-9]0+"))
    if not len(padded):
        return []
    short = pc.ascii_rtrim(padded, "0")
    if not count(found := pc.is_in(short, cells.filter(pc.is_in(cells, short)))):
        return []
    return [short[first(found)].as_py(), padded[first(found)].as_py()]


def _are_codes(cells: pa.Array) -> bool:
    """Codes recur, and count from 1 after the point. Measurements soon have a 2.0 or a 2.05."""
    recur = pc.count_distinct(cells).as_py() <= _MOST_DISTINCT * len(cells)
    return recur and all_match(cells, r"\d+(?:\.[1-9]\d*)?")


def _numbers(column: numerals.Spelling, cells: pa.Array) -> Any:
    """Numbers, or text for identifiers, or if any value is not a number: a model will name it."""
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
