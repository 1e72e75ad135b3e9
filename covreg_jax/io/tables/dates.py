"""Recognise a column of dates, without guessing whether the day or the month comes first."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from covreg_jax.errors import warn
from covreg_jax.io.tables.cells import all_match

_TIME = r"(?:[ T]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M)?(?:Z| UTC|[+-]\d\d:?\d\d)?)?"
_YEAR_FIRST = r"\d{4}[-/.]\d\d?[-/.]\d\d?"
_MONTH_NAMED = r"\d\d?[- ][A-Za-z]{3,9}[- ]\d{4}|[A-Za-z]{3,9} \d\d?,? \d{4}"
_YEAR_LAST = r"(\d\d?)([-/.])(\d\d?)[-/.](\d{4})"
_SHORT_YEAR = r"\d\d?[-/.](?:\d\d?|[A-Za-z]{3})[-/.]\d\d"
DATE = f"(?:{_YEAR_FIRST}|{_MONTH_NAMED}|{_YEAR_LAST}){_TIME}"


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
    return np.append(dates, np.datetime64("NaT"))[np.asarray(encoded.indices.fill_null(-1))]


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
