"""What a report or a figure is asked, and the tables that answer it from one set of draws."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from covreg_jax.diagnostics import occasions
from covreg_jax.diagnostics.accessors import Fitted, occasion_columns
from covreg_jax.errors import CovregError, with_notes
from covreg_jax.families.family import Moments
from covreg_jax.io.times import CALENDAR
from covreg_jax.model.answers import Answers, thresholds_of
from covreg_jax.plot.maps.facets import At
from covreg_jax.util.names import name_key

_DRAWS = 200
_MOST_ROWS, _MOST_FOR_THRESHOLDS = 20_000, 120_000


class _Shared(Answers):
    """Answers about the rows of one table, which is drawn once."""

    def __init__(self, fit: Fitted, cells: pd.DataFrame, exceed: list[float]) -> None:
        super().__init__(fit, exceed, False, 0.95, _DRAWS, np.random.default_rng(0), None)
        self._cells, self._drawn = cells, dict[bool, Moments]()

    def _surfaces(self, frame: pd.DataFrame, rows: pd.DataFrame, nugget: bool) -> Moments:
        if nugget not in self._drawn:
            drawn = super()._surfaces(self._cells, self._cells, nugget)
            self._drawn[nugget] = drawn._replace(weights=np.full(self.draws, 1 / self.draws))
        return self._drawn[nugget].at(rows.index.to_numpy())


@dataclass(frozen=True, eq=False)
class Question:
    fit: Fitted
    grid: pd.DataFrame | None
    at: At
    exceed: list[float]
    by: list[str]
    regions: Any = None
    weights: Any = None
    total: bool = False
    per: str | None = None
    whole: bool = False  # whether no place may be left out, even if nothing else is asked

    @classmethod
    def of(
        cls, fit: Fitted, grid: Any, at: At = None, exceed: Any = (), by: Any = None, **asked: Any
    ) -> "Question":
        grid = None if grid is None else fit.new_rows(grid, check=False)
        names = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
        if not (
            all(isinstance(name, str) for name in names) and np.ndim(asked.get("weights", 1)) == 0
        ):
            raise CovregError(
                "In a report, by takes the names of columns, and weights a name or one number. "
                "Add them to the grid as columns."
            )
        return cls(fit, grid, at, thresholds_of(exceed), names, **asked)

    @cached_property
    def _rows(self) -> tuple[pd.DataFrame, list[str]]:
        training, most = self.fit.training, _MOST_FOR_THRESHOLDS if self.exceed else _MOST_ROWS
        whole = (
            self.whole
            or self.total
            or self.by
            or self.regions is not None
            or self.weights is not None
        )
        places = occasions.observed_places(training) if self.grid is None else self.grid
        cells, notes = occasions.at_most(training, places, np.inf if whole else most)
        return cells.reset_index(drop=True), notes

    @property
    def cells(self) -> pd.DataFrame:
        return self._rows[0]

    @property
    def notes(self) -> list[str]:
        return list(self.overall.attrs.get("notes", ()))

    @property
    def thinned(self) -> list[str]:
        return self._rows[1]

    @cached_property
    def places(self) -> int:
        return len(occasions.places_of(self.fit.training, self.cells).drop_duplicates())

    @cached_property
    def region_keys(self) -> list[str]:
        timing = {*CALENDAR, *map(name_key, occasion_columns(self.fit.training.model))}
        return [name for name in self.by if name_key(name) not in timing]

    @cached_property
    def steps(self) -> list[Any]:
        """The keys of the course in time: those that were asked for, or else the model's own."""
        asked = [name for name in self.by if name not in self.region_keys]
        return asked or occasions.course_steps(self.fit.training, self.cells)

    @cached_property
    def overall(self) -> pd.DataFrame:
        return self._average([])

    @cached_property
    def grand_total(self) -> pd.DataFrame | None:
        return self._average([], total=True) if self.total and not self.steps else None

    @cached_property
    def course(self) -> pd.DataFrame | None:
        return self._average(self.steps, total=self.total) if self.steps else None

    def of_regions(self, *, in_time: bool = False, cells: bool = False) -> pd.DataFrame | None:
        """Totals over several times would count a cell again and again, so they are by time."""
        names = self.region_keys
        if not (names or self.regions is not None) or (in_time and not self.steps):
            return None
        total = self.total and (in_time or not self.steps)
        keys = [*names, *self.steps * in_time]
        return self._average(keys, regions=self.regions, total=total, cells=cells)

    @cached_property
    def of_cells(self) -> pd.DataFrame | None:
        """Over the whole period, if every place is there at every time."""
        return self.over_time(None, bool(self.exceed)) if self._is_cube else None

    def over_time(self, per: str | None, nugget: bool = True) -> pd.DataFrame:
        """The noise costs a second set of draws, and changes maxima and counts but no mean."""
        own = occasion_columns(self.fit.training.model)
        self._answers.nugget = nugget
        try:
            time = None if own or not self.steps else self.steps[0]
            return with_notes(self._answers.over_time)(self.cells, per, time)
        finally:
            self._answers.nugget = False

    @cached_property
    def _is_cube(self) -> bool:
        training = self.fit.training
        names = occasion_columns(training.model)
        if not (self.steps and (names or self.steps[0] in training.frame)):
            return False
        when = {
            n: occasions.column_of(training, self.cells, n).array for n in names or self.steps[:1]
        }
        both = occasions.places_of(training, self.cells).assign(**when)
        times = len(pd.DataFrame(when).drop_duplicates())
        return len(both) == self.places * times and not both.duplicated().any()

    @cached_property
    def _answers(self) -> _Shared:
        return _Shared(self.fit, self.cells, self.exceed)

    def _average(
        self, by: list[Any], *, regions: Any = None, total: bool = False, cells: bool = False
    ) -> pd.DataFrame:
        sites = self.grid is None and self.weights is None  # which stand for no area
        weights, average = 1 if sites else self.weights, with_notes(self._answers.average)
        table = average(self.cells, by or None, regions, weights, total, cells)
        if sites or self.thinned:
            table = table.drop(
                columns=[name for name in table if str(name).startswith("area_above")]
            )
        return table
