"""Places at the fitted times, and the steps in which to show a course in time."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from covreg_jax.design.cubes import at_times
from covreg_jax.diagnostics.accessors import column_of, occasion_columns
from covreg_jax.io.raster.grid import Lattice, infer_lattice
from covreg_jax.model.training import Training
from covreg_jax.util.codes import row_codes
from covreg_jax.util.names import has_column

_MOST_TIMES, _MOST_IRREGULAR, _FEWEST_AT_A_TIME = 2000, 40, 3


def lacking_occasions(training: Training, frame: pd.DataFrame) -> list[str]:
    return [name for name in occasion_columns(training.model) if not has_column(frame, name)]


def at_occasions(
    training: Training, frame: pd.DataFrame, at: Mapping[str, Any] | None = None, most: int = 0
) -> tuple[pd.DataFrame, str]:
    """Places with no time, at those of `at` or else at up to `most` fitted ones. With a note."""
    if asked := {n: at[n] for n in lacking_occasions(training, frame) if at and n in at}:
        frame = at_times(frame, asked, training.frame)
    if not (names := lacking_occasions(training, frame)):
        return frame, ""
    known = training.frame[names].drop_duplicates().sort_values(names)
    regular = len(training.frame) >= _FEWEST_AT_A_TIME * len(known)
    most = most or (_MOST_TIMES if regular else _MOST_IRREGULAR)
    cube = known.iloc[evenly(len(known), most)].merge(frame, how="cross")
    cube.attrs = dict(frame.attrs)
    return cube, some_note(most, len(known), names)


def evenly(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def some_note(most: int, count: int, names: list[str]) -> str:
    which = " and ".join(names)
    return f"This shows {most} of the {count:,} values of {which}." if count > most else ""


def places_of(training: Training, frame: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame({n: column_of(training, frame, n).array for n in training.model.coords})


def thin(count: int, lattice: Lattice | None, most: int) -> tuple[np.ndarray, str]:
    if lattice is not None:
        step = math.ceil(math.sqrt(count / most))
        kept = np.flatnonzero((lattice.row % step == 0) & (lattice.column % step == 0))
        if len(kept) > most / 20:  # a regular pattern of holes can leave next to nothing
            return kept, f"The grid is thinned to one cell in {step} along each axis."
    kept = np.sort(np.random.default_rng(0).choice(count, most, replace=False))
    return kept, f"A random {most:,} of {count:,} places are used."


def fewer_places(training: Training, frame: pd.DataFrame, share: float) -> tuple[pd.DataFrame, str]:
    """About this share of the places, each with all its rows. With a note."""
    if share >= 1:
        return frame, ""
    places = places_of(training, frame)
    _, first, place = np.unique(row_codes(places), return_index=True, return_inverse=True)
    points = places.to_numpy()[first]
    flat = points.shape[1] == 2 and np.isfinite(points).all()
    lattice = infer_lattice(*points.T) if flat else None
    kept, note = thin(len(first), lattice, math.ceil(share * len(first)))
    return frame[np.isin(place, kept)], note


def at_most(
    training: Training, frame: pd.DataFrame, rows: float, at: Mapping[str, Any] | None = None
) -> tuple[pd.DataFrame, list[str]]:
    """The places at all their times, in about so many rows. With notes on what was left out."""
    times = len(at_occasions(training, frame.iloc[:1], at)[0])
    frame, of_places = fewer_places(training, frame, rows / max(len(frame) * times, 1))
    cube, of_times = at_occasions(training, frame, at)
    return cube, list(filter(None, [of_places, of_times]))


def course_steps(training: Training, frame: pd.DataFrame) -> list[Any]:
    """Keys for `fit.average`. Times that have few rows each are gathered into equal spans."""
    model = training.model
    names = [name for name in (model.replicate, model.time) if name] or occasion_columns(model)
    steps: list[Any] = [name for name in names if column_of(training, frame, name).nunique() > 1]
    if model.time and model.time in steps:
        times = column_of(training, frame, model.time).set_axis(frame.index)
        if times.nunique() > max(_MOST_IRREGULAR, len(frame) / _FEWEST_AT_A_TIME):
            steps[-1] = times.groupby(pd.cut(times, _MOST_IRREGULAR).array).transform("mean")
    return steps


def observed_places(training: Training) -> pd.DataFrame:
    """Stations once each, if they can be had at every time. Otherwise the fitted rows."""
    frame, when = training.frame, occasion_columns(training.model)
    if not when:
        return frame
    model = training.model
    needed = [n for n in (*model.columns.predictors, *model.columns.grouping) if n not in when]
    stations = frame[list(dict.fromkeys(needed))].drop_duplicates()
    steady = not stations.duplicated(list(model.coords)).any()
    dense = len(stations) * len(frame[when].drop_duplicates()) <= 4 * len(frame)
    return stations if steady and dense else frame
