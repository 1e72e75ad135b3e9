"""A column of times, however it came: its values, its calendar periods, and ranges in text."""

from typing import Any

import numpy as np
import pandas as pd

from covreg_jax.errors import CovregError
from covreg_jax.io.coercion import clean, infer_kind

MAX_TIMES = 1_000_000
# Seasons begin in December, March, June and September, and weeks on Monday.
CALENDAR = {"year": "Y", "season": "Q-NOV", "month": "M", "week": "W", "day": "D"}


def as_times(column: pd.Series, *, dates: bool = False) -> pd.Series:
    """Dates, which keep any zone; or numbers, as integers if they are whole; or else labels."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(np.asarray(column), column.index, name=column.name)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    kind = "date" if dates else infer_kind(column, may_be_category=True)
    if column.dtype.kind == "M" or kind == "category":
        return column
    values = clean(column, kind, ())
    if kind == "number" and (values == values.round()).all() and (np.abs(values) < 2**53).all():
        values = values.astype(np.int64)
    return pd.Series(values, column.index, name=column.name)


def calendar_period(times: pd.Series, period: str) -> pd.Series:
    """Each date's year, or its period's first day, by the clock of the dates' own zone."""
    if times.dtype.kind != "M":
        raise CovregError(
            f"{times.name!r} does not hold dates, so it has no {period}. Add a column that names "
            "each row's period, and give that."
        )
    if period == "year":
        return times.dt.year.rename(period)
    return times.dt.tz_localize(None).dt.to_period(CALENDAR[period]).dt.start_time.rename(period)


def time_range(text: str, name: str, *, dates: bool = False) -> pd.Series:
    """FIRST..LAST, or FIRST..LAST..STEP. A step is a number, of days for dates, or a frequency."""
    first, last, step = (*(part.strip() for part in text.split("..", 2)), "1")[:3]
    ends = as_times(pd.Series([first, last], name=name), dates=dates)
    try:
        start, stop = ends
        size: Any = pd.to_numeric(step, errors="coerce")
        if ends.dtype.kind == "M":
            offset = pd.tseries.frequencies.to_offset(step) if np.isnan(size) else None
            if offset is None:
                size = pd.Timedelta(days=size)
            elif isinstance(offset, pd.offsets.Tick):
                size = pd.Timedelta(offset)
            elif len(found := pd.date_range(start, stop, freq=offset)):
                return pd.Series(found, name=name)
        with np.errstate(all="ignore"):
            count = int((stop - start) / size + 1 + 1e-9) if stop >= start else 0
    except (ValueError, TypeError, ArithmeticError):
        count = 0
    if count < 1:
        raise CovregError(
            f"{text!r} is no range of times. Write FIRST..LAST or FIRST..LAST..STEP, in rising "
            "order, as in 2003..2017..2 or 1987-06-01..1987-08-31..7. For dates a step is in days, "
            "or is a frequency such as 6h, or MS for each month's start."
        )
    if count > MAX_TIMES:
        raise CovregError(f"{text!r} holds {count:,} times, too many to hold. Take longer steps.")
    values = pd.Series(np.arange(count), name=name) * size + start
    return values.round(12) if values.dtype.kind == "f" else values
