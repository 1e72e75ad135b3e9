"""`cr.at_times`: every place at every time."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from covreg_jax.errors import CovregError
from covreg_jax.io.coercion import packed_dates
from covreg_jax.io.raster.grid import MAX_LATTICE_CELLS
from covreg_jax.io.read import as_frame
from covreg_jax.io.times import MAX_TIMES, as_times, time_range
from covreg_jax.util.limits import MAX_CELLS
from covreg_jax.util.names import count_text, find_column, has_column, values_text

Times = str | Mapping[str, Any]


def at_times(places: Any, times: Times, like: Any = None) -> pd.DataFrame:
    """Every row of a table at every time, as for a grid of one's own or a site's series.

    Args:
        places: A table of cells or sites.
        times: For each new column, its dates, numbers or labels, each of which is taken once. Text
            may be a range, as in "1987-06-01..1987-08-31" or "2003..2017..2". `None`, or a
            column's name alone, stands for the times that `like` has.
        like: The data, whose columns say what kind of times to expect, and in which zone.

    Returns:
        All the places at the first time, then at the second, and so on, with their `attrs`.

    Example:
        >>> cr.at_times(frame[:2], {"year": "2020..2022"})["year"].tolist()
        [2020, 2020, 2021, 2021, 2022, 2022]
    """
    places, like = as_frame(places), None if like is None else as_frame(like)
    times = {times: None} if isinstance(times, str) else times
    if not (isinstance(times, Mapping) and times and all(isinstance(n, str) for n in times)):
        raise CovregError(
            'times takes a column\'s name with its values, as in times={"date": dates}, or the '
            "name alone for the times of the data."
        )
    for name in filter(lambda name: has_column(places, name), times):
        raise CovregError(
            f"The places have a column {name!r} already. Remove it, or leave it out of the times."
        )
    axes = [_axis(name, values, like) for name, values in times.items()]
    count = math.prod(map(len, axes))
    most = min(MAX_LATTICE_CELLS, MAX_CELLS // (places.shape[1] + len(axes)))
    if len(places) * count > most:
        raise CovregError(
            f"{count_text(len(places), 'cell')} at {count_text(count, 'time')} make a cube of "
            f"{len(places) * count:,} rows, which is too large to hold: the limit is {most:,}. "
            "Choose larger cells, a smaller area or fewer times, or work in parts."
        )
    *when, where = np.indices((*map(len, axes), len(places))).reshape(len(axes) + 1, -1)
    cube = places.take(where).reset_index(drop=True)
    cube.index.name = "cell" if places.index.name == "cell" else None
    return cube.assign(
        **{str(axis.name): axis.array[k] for axis, k in zip(axes, when, strict=True)}
    )


def _axis(name: str, values: Any, like: pd.DataFrame | None) -> pd.Series:
    known = None
    if like is not None and (values is None or has_column(like, name)):
        known = as_times(find_column(like, name).dropna().drop_duplicates().rename(name))
    if values is None:
        if known is None or known.empty:
            raise CovregError(f"There are no data to take the times {name!r} from. Give them.")
        return known.sort_values()
    dates = known is not None and known.dtype.kind == "M"
    listed = pd.api.types.is_list_like(values)
    if np.ndim(values) > 1 or isinstance(values, Mapping):
        raise CovregError(f"The times {name!r} must be one list of dates, numbers or labels.")
    if isinstance(values, range) and len(values) > MAX_TIMES:
        raise CovregError(f"The {len(values):,} times are too many to hold. Take longer steps.")
    axis = pd.Series(
        sorted(values) if isinstance(values, set) else values if listed else [values], name=name
    )
    if axis.empty or axis.isna().any():
        raise CovregError(f"The times {name!r} are empty or have a missing value. Give each one.")
    if axis.dtype.kind == "O" and any(isinstance(each, str) and ".." in each for each in axis):
        parts = [
            time_range(each, name, dates=dates) if ".." in str(each) else pd.Series([each])
            for each in axis
        ]
        axis = pd.concat(parts).rename(name)
    axis = as_times(axis.reset_index(drop=True))
    return _like(axis, known).drop_duplicates()


def _like(axis: pd.Series, known: pd.Series | None) -> pd.Series:
    """Dates with no zone are in that of the data."""
    if axis.isna().any() or (axis.dtype.kind == "f" and np.isinf(axis).any()):
        raise CovregError(f"The times {axis.name!r} have a missing or infinite value. Remove it.")
    if known is None or known.empty:
        return axis
    kinds = [_kind(each) for each in (axis, known)]
    if kinds[0] != kinds[1] and kinds[1] != "labels":
        raise CovregError(
            f"The data's {axis.name!r} holds {kinds[1]}, such as {known.iloc[0]}, and the times "
            f"are {kinds[0]}: {values_text(list(axis[:4]), 3)}. Give {kinds[1]}."
        )
    if isinstance(known.dtype, pd.DatetimeTZDtype) and axis.dtype.kind == "M" and not axis.dt.tz:
        earlier = np.ones(len(axis), bool)
        return axis.dt.tz_localize(known.dtype.tz, earlier, "shift_forward")
    return axis


def _kind(times: pd.Series) -> str:
    if times.dtype.kind in "iuf":
        return "numbers" if np.isnat(packed_dates(times.to_numpy(float))).any() else "dates"
    return "dates" if times.dtype.kind == "M" else "labels"
