"""Answers with intervals: joint draws of the response, reduced over regions or over time."""

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from covreg_jax.design.grids import system_of
from covreg_jax.errors import CovregError, warn
from covreg_jax.families.family import Moments
from covreg_jax.io.coercion import clean
from covreg_jax.io.coordinates import coordinates
from covreg_jax.io.crs import is_angular
from covreg_jax.io.shapes import Shapes
from covreg_jax.io.times import CALENDAR, as_times, calendar_period
from covreg_jax.model.back_transform import (
    left_thresholds,
    linked_thresholds,
    response_scale,
    sums_own_units,
)
from covreg_jax.model.derived import projected_unit
from covreg_jax.model.expected_response import expected_response
from covreg_jax.model.training import Training
from covreg_jax.prediction.regions import Regions, intervals, keys_of
from covreg_jax.runtime.jobs import Progress
from covreg_jax.util.codes import row_codes
from covreg_jax.util.names import count_text, find_column, has_column, rows_text

if TYPE_CHECKING:
    from covreg_jax.model.predictive import Predictive

_MOST_NUMBERS = 200_000_000  # draws × rows, of which a few arrays are held at once


def thresholds_of(exceed: Any) -> list[float]:
    values = list(exceed) if pd.api.types.is_list_like(exceed) else [exceed]
    if not all(isinstance(value, Real) and np.isfinite(float(value)) for value in values):
        raise CovregError(f"exceed takes finite numbers, not {exceed!r}.")
    return values


class Answers:
    """What both kinds of answer share: the thresholds, and how the draws are made."""

    def __init__(
        self,
        fit: "Predictive",
        exceed: Any,
        nugget: bool,
        level: float,
        draws: int,
        random: np.random.Generator,
        progress: Progress | None,
    ) -> None:
        self.fit, self.training, self.draws = fit, fit.training, fit.draws_to_mix(draws)
        self.nugget, self.level, self.random, self.progress = nugget, level, random, progress
        self.exceed = [float(value) for value in thresholds_of(exceed)]
        if self.training.model.distribution.linked:  # each refuses what has no meaning
            linked_thresholds(self.training, self.exceed)
        else:
            left_thresholds(self.training, response_scale(self.training), self.exceed)

    def average(
        self, frame: Any, by: Any, regions: Any, weights: Any, total: bool, cells: bool
    ) -> pd.DataFrame:
        fit, model, fitted = self.fit, self.training.model, self.training.frame
        frame, layer = fit.new_rows(frame, check=False), None
        own_units = total and sums_own_units(self.training)
        crs = system_of(fitted, model.coords, model.lonlat) or frame.attrs.get("crs")
        if regions is not None:
            layer = Shapes.of(regions).near(*coordinates(fitted, model.coords), crs)
        for key in keys_of(by, frame):
            if _is_calendar(key, frame) and not (layer and has_column(layer.attributes, key)):
                frame = frame.assign(**{key: calendar_period(self._times(frame, None), key)})
        found = Regions.of(frame, model.coords, crs, by, layer, weights, total, bool(self.exceed))
        region = found.of_rows() if cells else None
        rows = fit.new_rows(frame.iloc[found.rows])
        surfaces = self._surfaces(frame, rows, False)
        values = {"": surfaces.means.T}
        expected = expected_response(fit.components, rows, surfaces, fit.tie, self.random)
        if expected is not None:
            values["response_"] = expected
        if own_units:
            values[""] = values["response_"]
        known = np.isfinite(surfaces.means).all(axis=0)
        table = found.summarise(values, known, self.level, total=total)
        if self.exceed:
            surfaces = self._surfaces(frame, rows, True) if self.nugget else surfaces
            drawn = self._response_draws(surfaces).T
            for value in self.exceed:
                table = table.assign(
                    **found.above(drawn > value, known, self.level, f"{value:.15g}")
                )
        names = list(table.index.names)
        if region is not None:
            places = frame.iloc[found.rows][[find_column(frame, n).name for n in model.coords]]
            own = table.iloc[region].reset_index(allow_duplicates=True).set_axis(places.index)
            table = pd.concat([places, own.drop(columns=list(places), errors="ignore")], axis=1)
            table = table[~places.assign(**{"its region": region}).duplicated().to_numpy()]
            table.attrs = dict(frame.attrs)
        unit = "km" if is_angular(crs) else projected_unit(self.training)
        timing = {*CALENDAR, *(find_column(frame, n).name for n in _time_names(self.training))}
        time = next((name for name in names if name in timing), None)
        area_unit = f"{unit}²" if unit and weights is None else None
        return self._described(table, "average", names, time, total=total, area_unit=area_unit)

    def over_time(self, frame: Any, per: str | None, time: str | None) -> pd.DataFrame:
        model, frame = self.training.model, self.fit.new_rows(frame)
        times, names = self._times(frame, time), [find_column(frame, n).name for n in model.coords]
        keys = pd.DataFrame({n: clean(frame[n], "number", model.missing_codes) for n in names})
        placed = keys.notna().all(axis=1).to_numpy() & times.notna().to_numpy()
        if per is not None:
            if not isinstance(per, str):
                raise CovregError(f"per takes a column's name, or one of {', '.join(CALENDAR)}.")
            calendar = _is_calendar(per, frame)
            period = calendar_period(times, per) if calendar else find_column(frame, per)
            if period.name in names:
                raise CovregError(f"per is for periods, and {per!r} is a coordinate. Leave it out.")
            keys[per := period.name], placed = period.array, placed & period.notna().to_numpy()
        others = [find_column(frame, name).array for name in _time_names(self.training)]
        moments = pd.DataFrame(dict(enumerate([times.array, *others])))
        if (again := keys.join(moments).duplicated().to_numpy() & placed).any():
            raise CovregError(
                f"A cell has the same {times.name} more than once, as in "
                f"{rows_text(frame.index[again])}, so that time would count twice. Keep one row "
                "for each cell and time."
            )
        if not placed.any():
            raise CovregError("No row has its coordinates and its time. Give a table that has.")
        if not placed.all():
            lacking = rows_text(frame.index[~placed])
            warn(f"A coordinate, the time or the period is missing in {lacking}: left out.")
        group = row_codes(keys[placed])
        order = np.argsort(group, kind="stable")
        rows, starts = (
            np.flatnonzero(placed)[order],
            np.flatnonzero(np.diff(group[order], prepend=-1)),
        )
        if len(starts) == len(rows) > 1:
            warn(
                "Each cell has just one time in a period, so there is nothing to sum over. Give "
                "every cell at every time, as cr.grid does with times= (--times)."
            )
        drawn = self._response_draws(self._surfaces(frame, frame.iloc[rows], self.nugget)).T
        known = ~np.isnan(drawn).any(axis=1)
        count = np.add.reduceat(known, starts, dtype=int)
        table = keys.iloc[rows[starts]].reset_index(drop=True).assign(times=count)
        _warn_of_gaps(table, per)
        drawn[~known], some = np.nan, np.where(count > 0, 1.0, np.nan)[:, None]
        columns = intervals("max_", np.fmax.reduceat(drawn, starts), self.level)
        for value in self.exceed:
            above = some * np.add.reduceat(drawn > value, starts, dtype=np.int32)
            columns |= intervals(f"times_above_{value:.15g}_", above, self.level, whole=True)
        drawn[~known] = 0.0
        means = np.add.reduceat(drawn, starts) / (some * count[:, None])
        table = table.assign(**intervals("", means, self.level) | columns)
        table.attrs = dict(frame.attrs)
        fitted = self.training.frame
        own = find_column(fitted, times.name) if has_column(fitted, times.name) else None
        whole = own is not None and {*own.astype(str)} == {*times.dropna().astype(str)}
        return self._described(table, "over_time", [per] if per else [], per, whole=whole)

    def _surfaces(self, frame: pd.DataFrame, rows: pd.DataFrame, nugget: bool) -> Moments:
        if len(rows) * self.draws > _MOST_NUMBERS:
            raise CovregError(
                f"{self.draws:,} joint draws at {len(rows):,} rows are too large to hold: the "
                f"limit is {_MOST_NUMBERS:,} numbers. Choose larger cells or fewer times, ask for "
                "fewer draws, or answer for one region or period at a time."
            )
        return self.fit.given(frame)._surfaces(rows, self.draws, nugget, self.random, self.progress)

    def _response_draws(self, surfaces: Moments) -> np.ndarray:
        """By draw and row, in the response's units: what `predict` compares with a threshold."""
        family, scale = self.training.model.distribution, response_scale(self.training)
        if self.nugget and family.support != "successes":
            values = family.drawn(surfaces.observations(), surfaces.means, self.random)
        else:
            values = family.expected(surfaces)
        return scale.of(values) if scale else values

    def _times(self, frame: pd.DataFrame, name: str | None) -> pd.Series:
        if (name := name or next(iter(_time_names(self.training)), None)) is None:
            raise CovregError(
                "A summary over time needs a time, and the model has none. Fit it with time= or "
                "replicate=. If a covariate holds the times, name it with time=."
            )
        fitted = self.training.frame
        dates = has_column(fitted, name) and find_column(fitted, name).dtype.kind == "M"
        return as_times(find_column(frame, name), dates=dates)

    def _described(
        self, table: pd.DataFrame, kind: str, by: Sequence[Any], time: Any, **more: Any
    ) -> pd.DataFrame:
        asked = {"exceed": self.exceed, "nugget": self.nugget, "level": self.level}
        about = {"kind": kind, "by": list(by), "time": time, "total": False, "area_unit": None}
        table.attrs["answer"] = about | asked | more
        return table


def _time_names(training: Training) -> list[str]:
    model = training.model
    return [name for name in (model.time, model.replicate, model.period) if name]


def _is_calendar(key: Any, frame: pd.DataFrame) -> bool:
    is_word = isinstance(key, str) and key in CALENDAR
    return is_word and not (has_column(frame, key) or key in frame.index.names)


def _warn_of_gaps(table: pd.DataFrame, per: str | None) -> None:
    counts = table["times"]
    most = counts.groupby(table[per], observed=True).transform("max") if per else counts.max()
    if fewer := int(((counts > 0) & (counts < most)).sum()):
        warn(
            f"In {count_text(fewer, 'row')} of the result, a cell has fewer times than others do, "
            "so its maximum and its counts are lower than they would be. The column times has "
            "their number. Give every cell at every time, with its covariates."
        )
