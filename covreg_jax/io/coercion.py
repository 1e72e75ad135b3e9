"""Turning a column, as it comes, into numbers, dates or categories.

Text must be in plain form here: regional spellings are settled when a whole file is read.
"""

import contextlib
import datetime
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from covreg_jax.errors import CovregError, warn
from covreg_jax.io.tables.cells import MISSING_NUMBERS, PLAIN, blank, count, matches, tidy_column
from covreg_jax.io.tables.column_types import NUMBER, Kind, majority_kind
from covreg_jax.util.names import rows_text, values_text

_ISO_DATE = r"\d{4}-\d\d-\d\d(?:[T ]\d.*)?"
_DECIMAL = r"-?\d+\.\d+"
_DATE_REMEDY = "Write dates as 1987-06-03 or 1987-06-03T14:30."
_MICROSECONDS_A_DAY = 86_400e6
_PACKED_DATES = {
    6: "%Y%m",
    7: "%Y%j",
    8: "%Y%m%d",
    10: "%Y%m%d%H",
    12: "%Y%m%d%H%M",
    14: "%Y%m%d%H%M%S",
}
_NON_DETECT = (
    r"(?i)[<>≤≥].*|[\d.,]+ ?(?:uj?|<)|(?:n\.?[dq]|b\.?[dq]\.?l|[bl]?lo[dqr]|[lm]?dl|lt|u|t|tr)\.?"
    r"|trace|(?:non?|not|un)[ -]?detect.*|(?:below|less than|lt|nd) ?[ (<\d].*"
)
_NON_DETECT_REMEDY = (
    "Such values lie beyond a detection limit, and leaving them out would bias the map. In the "
    "response, write each as its limit, such as <0.5, and fit with censored=True (--censored "
    "true). In a covariate, write a number for each, and see whether another changes the fit."
)
_ANGLE = (
    r"(?i)[nsew] ?\d[\d.,]*(?:[°º ].*)?|[-+]?\d[\d.,]* ?(?:[nsew]|[°º].*|d ?\d.*)"
    r"|[-+]?\d{1,3}(?:[ :-][0-5]?\d){1,2}(?:\.\d+)? ?[nsew]?"
)
# The first pattern that fits all of the unread values gives the advice.
_REMEDIES = {
    _ISO_DATE: "A number is needed here, not a date.",
    r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}(?:[T ].*)?|\d{4}[-/]\d\d|\d\d?/\d\d": _DATE_REMEDY,
    rf"{NUMBER}|[+-]?\d[\d.,]*": "Write them with a decimal point and no mark between thousands.",
    _ANGLE: "If these are angles, write them as decimal degrees, negative to the west and south: "
    "7°30'W is -7.5.",
    r"\D*|#.*": "If that marks a missing value, name it on reading, as in missing=[{words}] "
    "(--missing). For a covariate of categories, write C({name}).",
}


def infer_kind(column: pd.Series, *, may_be_category: bool) -> Kind:
    """The column's type, or what most of its text holds. `clean` then refuses the rest."""
    if pd.api.types.is_datetime64_any_dtype(column):
        return "date"
    if may_be_category and (column.dtype == "category" or column.dtype.kind == "b"):
        return "category"
    if column.dtype.kind in "iufcm":
        return "number"
    codes, text = _distinct_text(column)
    kind = majority_kind(text.take(codes[codes >= 0]))
    if kind == "category" and not may_be_category:
        return "number"
    if kind == "category" and (numbers := text.filter(matches(text, NUMBER)).to_pylist()):
        remedy = _NON_DETECT_REMEDY if count(matches(text, _NON_DETECT)) else ""
        warn(
            f"Column {column.name!r} is mostly text, so its numbers ({values_text(numbers)}) are "
            f"taken as categories too. If that is right, write C({column.name}); if not, correct "
            f"the text. {remedy}".strip()
        )
    return kind


def packed_dates(numbers: np.ndarray) -> np.ndarray:
    """Numbers such as 20240131 as dates, and NaT for those that are none from 1800 to 2199."""
    codes, distinct = pd.factorize(numbers)
    dates = np.full(len(distinct) + 1, np.datetime64("NaT", "us"))
    for digits, layout in _PACKED_DATES.items():
        year = distinct / 10 ** (digits - 4)
        fits = np.flatnonzero((year >= 1800) & (year < 2200) & (distinct == distinct.round()))
        text = pd.Index(distinct[fits].astype(np.int64).astype(str))
        found = pd.to_datetime(text, format=layout, errors="coerce")
        dates[fits] = found.where(found.strftime(layout) == text).to_numpy("datetime64[us]")
    return dates[codes]


def clean(column: pd.Series, kind: Kind, missing_codes: Sequence[float]) -> Any:
    """The column's values as float64, datetime64 in UTC, or a Categorical of text."""
    if kind == "date":
        return _dates(column, missing_codes)
    if kind == "number":
        return _numbers(column, missing_codes)
    labels = as_labels(column)
    coded = labels.categories.intersection([_label(code) for code in missing_codes])
    return labels.remove_categories(coded) if len(coded) else labels


def as_numbers(column: pd.Series) -> np.ndarray:
    """A clean column of numbers or dates in float64, with dates as days since 1970."""
    values = column.to_numpy()
    if values.dtype.kind != "M":
        return values
    return np.where(np.isnat(values), np.nan, values.view(np.int64) / _MICROSECONDS_A_DAY)


def as_labels(column: pd.Series) -> pd.Categorical:
    """Categories that are spelled alike whether they came as 1, 1.0 or "1"."""
    is_declared = isinstance(column.dtype, pd.CategoricalDtype)
    codes, distinct = (
        (column.cat.codes.to_numpy(), column.cat.categories) if is_declared else _factorize(column)
    )
    labels = [_label(value) for value in distinct.to_numpy()]
    levels = [label for label in dict.fromkeys(labels) if label]
    index = pd.Index(levels if is_declared else sorted(levels, key=_numbers_first), dtype=object)
    return pd.Categorical.from_codes(np.append(index.get_indexer(labels), -1)[codes], index)


def levels_of(column: pd.Series) -> tuple[str, ...]:
    labels = as_labels(column)
    return tuple(labels.categories[np.unique(labels.codes[labels.codes >= 0])])


def level_codes(column: pd.Series, levels: Sequence[str], *, allow_new: bool = False) -> np.ndarray:
    """Positions in `levels`, or -1 where missing. New levels, if allowed, follow the others."""
    labels = as_labels(column)
    positions = _matched(labels.categories, levels)
    is_new = positions < 0
    positions[is_new] = len(levels) + np.arange(is_new.sum())
    codes = np.append(positions, -1).astype(np.int32)[labels.codes]
    if not allow_new and (unseen := codes >= len(levels)).any():
        raise CovregError(
            f"Column {column.name!r} has a category that the training rows do not: "
            f"{values_text(list(labels[unseen].unique()))} in {rows_text(column.index[unseen])}. "
            f"Recode or remove those rows. The known categories are {values_text(levels, 20)}."
        )
    return codes


def without_case(label: str) -> str:
    return label.casefold().rstrip(".")


def _matched(labels: Sequence[str], levels: Sequence[str]) -> np.ndarray:
    """Each label's level: itself, or else the only one that is the same but for case or zeros.

    Station 007 is 7 in a table that has been through a spreadsheet, and the other way round.
    """
    places = {level: k for k, level in enumerate(levels)}
    found = np.array([places.get(label, -1) for label in labels], np.int64)
    if not (found < 0).any():
        return found
    counts, given = Counter(map(_loosely, levels)), set(labels)
    known = {key: k for k, v in enumerate(levels) if counts[key := _loosely(v)] == 1}
    for place in np.flatnonzero(found < 0).tolist():
        k = known.get(_loosely(label := labels[place]), -1)
        # Beside 1.1, the label 1.10 is another code.
        is_other = k >= 0 and levels[k] in given and re.fullmatch(_DECIMAL, label)
        found[place] = -1 if is_other else k
    return found


def _loosely(label: str) -> str:
    if label.isdecimal():
        return label.lstrip("0") or "0"
    return label.rstrip("0") if re.fullmatch(_DECIMAL, label) else without_case(label)


def _label(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return str(int(value)) if float(value).is_integer() else str(value)
    if isinstance(value, datetime.date | np.datetime64):
        return _date_label(pd.Timestamp(value))
    text = unicodedata.normalize("NFC", str(value)).strip()
    if text.lower() in ("true", "false"):
        return text.capitalize()
    if re.fullmatch(_ISO_DATE, text):
        with contextlib.suppress(ValueError):
            return _date_label(pd.Timestamp(datetime.datetime.fromisoformat(text)))
    return text.partition(".")[0] if re.fullmatch(r"-?\d+\.0*", text) else text


def _date_label(moment: pd.Timestamp) -> str:
    utc = moment.tz_convert(None) if moment.tzinfo else moment
    return utc.isoformat().removesuffix("T00:00:00")


def _numbers_first(label: str) -> tuple[float, str]:
    return (float(label) if re.fullmatch(r"-?\d+(\.\d+)?", label) else np.inf, label)


def _numbers(column: pd.Series, missing_codes: Sequence[float]) -> np.ndarray:
    if column.dtype.kind == "m":
        column = column / pd.Timedelta(days=1)
    if column.dtype.kind in "iufb":
        numbers = column.to_numpy(dtype=np.float64, na_value=np.nan)
    else:
        codes, text = _distinct_text(column)
        parsed = _parse_numbers(text)
        if (unread := np.isnan(parsed) & np.asarray(text.is_valid())).any():
            remedy = _number_remedy(column.name, text.filter(unread))
            raise _unreadable(column, codes, unread, "a number", remedy)
        numbers = np.append(parsed, np.nan)[codes]
    if not missing_codes:
        return numbers
    # Rasters store their code in single precision, where -9999.9 is another number.
    with np.errstate(over="ignore"):
        rounded = np.array(missing_codes).astype(np.float32)
    is_code = np.isin(numbers, [*missing_codes, *rounded[np.isfinite(rounded)]])
    return np.where(is_code, np.nan, numbers)


def _number_remedy(name: str, unread: pa.Array) -> str:
    if count(matches(unread, _NON_DETECT)):
        return _NON_DETECT_REMEDY
    for pattern, remedy in _REMEDIES.items():
        if count(matches(unread, pattern)) == len(unread):
            return remedy.format(name=name, words=values_text(unread[:5].to_pylist()))
    return f"Write each as a plain number. For a covariate of categories, write C({name})."


def _dates(column: pd.Series, missing_codes: Sequence[float]) -> np.ndarray:
    if pd.api.types.is_datetime64_any_dtype(column):
        return _in_utc(column)
    codes, text = _distinct_text(column)
    numbers = _parse_numbers(text)
    dates = _in_utc(text.to_pandas().where(np.asarray(matches(text, _ISO_DATE))))
    dates = np.where(np.isnat(dates), packed_dates(numbers), dates)
    is_missing = np.asarray(text.is_null()) | np.isin(numbers, missing_codes)
    if (unread := np.isnat(dates) & ~is_missing).any():
        raise _unreadable(column, codes, unread, "a date", _DATE_REMEDY)
    return np.append(dates, np.datetime64("NaT", "us"))[codes]


def _in_utc(column: pd.Series) -> np.ndarray:
    moments = pd.to_datetime(column, format="ISO8601", utc=True, errors="coerce")
    return moments.dt.tz_convert(None).to_numpy().astype("datetime64[us]")


def _factorize(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    try:
        return pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise CovregError(
            f"Column {column.name!r} holds lists or other collections. Give one value in each row."
        ) from None


def _distinct_text(column: pd.Series) -> tuple[np.ndarray, pa.Array]:
    codes, distinct = _factorize(column)
    text = tidy_column(pa.array(map(str, distinct.tolist()), pa.string()))
    return codes, blank(text, MISSING_NUMBERS, any_case=True)


def _parse_numbers(text: pa.Array) -> np.ndarray:
    numbers, plain = np.full(len(text), np.nan), np.asarray(matches(text, PLAIN))
    numbers[plain] = text.filter(plain).cast(pa.float64())
    return numbers


def _unreadable(
    column: pd.Series, codes: np.ndarray, is_unread: np.ndarray, wanted: str, remedy: str
) -> CovregError:
    rows = column[np.append(is_unread, False)[codes]]
    return CovregError(
        f"Column {column.name!r} has a value that is not {wanted}: "
        f"{values_text(rows.unique().tolist())} in {rows_text(rows.index)}. {remedy}"
    )
