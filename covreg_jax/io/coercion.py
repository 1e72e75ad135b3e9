"""Turning a column, as it comes, into numbers, dates or categories."""

import contextlib
import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from covreg_jax.errors import CovregError, warn
from covreg_jax.util.names import rows_text, values_text

Kind = Literal["number", "date", "category"]

_BLANK = ("", "na", "nan")
_ISO_DATE = r"\d{4}-\d\d-\d\d(?:[T ]\d.*)?"
_NUMBER_WITH_COMMAS = r"[+-]?\d[\d.,]*"
_OTHER_DATE = r"\d{1,4}([-/.]\d\d?[-/.]\d{1,4}|[-/]\d\d)(?:[T ].*)?"
_DATE_REMEDY = "Write dates as 1987-06-03 or 1987-06-03T14:30."
_MICROSECONDS_A_DAY = 86_400e6


def infer_kind(column: pd.Series, *, may_be_category: bool) -> Kind:
    """What most of the column's values are. `clean` then refuses the others."""
    if pd.api.types.is_datetime64_any_dtype(column):
        return "date"
    is_declared = isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind == "b"
    if may_be_category and is_declared:
        return "category"
    if column.dtype.kind in "iufcm":
        return "number"
    codes, text = _distinct_text(column)
    counts = np.bincount(codes[codes >= 0], minlength=len(text)) * ~_is_blank(text)
    if 2 * counts[text.str.fullmatch(_ISO_DATE).to_numpy(bool)].sum() > counts.sum():
        return "date"
    numeric = ~np.isnan(_parse_numbers(text)) | text.str.fullmatch(_NUMBER_WITH_COMMAS)
    numbers = counts[numeric.to_numpy(bool)].sum()
    if not may_be_category or 2 * numbers >= counts.sum():
        return "number"
    if numbers:
        warn(
            f"Column {column.name!r} is mostly text, so its numbers "
            f"({values_text(text[numeric].tolist())}) are taken as categories too. "
            f"If that is right, write C({column.name}); if not, correct the text."
        )
    return "category"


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
    positions = pd.Index(levels, dtype=object).get_indexer(labels.categories)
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
        if (unread := np.isnan(parsed) & ~_is_blank(text)).any():
            raise _unreadable(column, codes, unread, "a number", _number_remedy(text[unread]))
        numbers = np.append(parsed, np.nan)[codes]
    if not missing_codes:
        return numbers
    # Rasters store their code in single precision, where -9999.9 is another number.
    with np.errstate(over="ignore"):
        rounded = np.array(missing_codes).astype(np.float32)
    is_code = np.isin(numbers, [*missing_codes, *rounded[np.isfinite(rounded)]])
    return np.where(is_code, np.nan, numbers)


def _number_remedy(unread: pd.Series) -> str:
    if unread.str.fullmatch(_ISO_DATE).all():
        return "A number is needed here, not a date."
    if unread.str.fullmatch(_OTHER_DATE).all():
        return _DATE_REMEDY
    if unread.str.fullmatch(_NUMBER_WITH_COMMAS).all():
        return "Write numbers with a decimal point and no separator of thousands."
    return "Correct it or leave it empty. For a covariate of categories, write C(name)."


def _dates(column: pd.Series, missing_codes: Sequence[float]) -> np.ndarray:
    if pd.api.types.is_datetime64_any_dtype(column):
        return _in_utc(column)
    codes, text = _distinct_text(column)
    dates = _in_utc(text.where(text.str.fullmatch(_ISO_DATE)))
    is_missing = _is_blank(text) | text.isin([_label(code) for code in missing_codes]).to_numpy()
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


def _distinct_text(column: pd.Series) -> tuple[np.ndarray, pd.Series]:
    codes, distinct = _factorize(column)
    return codes, pd.Series([str(value).strip() for value in distinct.tolist()], dtype=object)


def _is_blank(text: pd.Series) -> np.ndarray:
    return text.str.lower().isin(_BLANK).to_numpy()


def _parse_numbers(text: pd.Series) -> np.ndarray:
    # pandas finds the numbers, but only Python's float rounds every one correctly.
    readable = pd.to_numeric(text, errors="coerce").notna().to_numpy()
    numbers = np.full(len(text), np.nan)
    numbers[readable] = [float("".join(item.split())) for item in text[readable]]
    return numbers


def _unreadable(
    column: pd.Series, codes: np.ndarray, is_unread: np.ndarray, wanted: str, remedy: str
) -> CovregError:
    rows = column[np.append(is_unread, False)[codes]]
    return CovregError(
        f"Column {column.name!r} has a value that is not {wanted}: "
        f"{values_text(rows.unique().tolist())} in {rows_text(rows.index)}. {remedy}"
    )
