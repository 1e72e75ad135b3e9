"""A DataFrame in, NumPy arrays out, in the same way for training rows and new ones."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from covreg_jax.design import censoring, extract, response_text
from covreg_jax.design.checks import geography, row_checks, support
from covreg_jax.design.checks.geography import warn_of_extrapolation
from covreg_jax.design.checks.row_checks import LeftOut
from covreg_jax.design.columns import Columns
from covreg_jax.design.encoder_fit import learn_states, prepare_rows
from covreg_jax.design.encoder_state import State, damaged, decode_state, encode_state
from covreg_jax.design.formula import design_matrix, expressions
from covreg_jax.design.formula.design_matrix import Design
from covreg_jax.design.formula.transforms import Rows
from covreg_jax.design.levels import Levels, warn_of_near_levels
from covreg_jax.errors import warn
from covreg_jax.io import coercion
from covreg_jax.util import limits
from covreg_jax.util.names import count_text, has_column, rows_text, values_text
from covreg_jax.util.part_names import STATION, SURFACE

__all__ = ["Columns", "Design", "Encoder", "LeftOut", "Table"]


class Table(NamedTuple):
    """A row for each row of a frame. Rows that are not complete hold typical training values."""

    coords: np.ndarray
    time: np.ndarray | None
    group: np.ndarray
    period: np.ndarray
    error_variance: np.ndarray
    designs: dict[str, np.ndarray]
    complete: np.ndarray
    extras: dict[str, np.ndarray]  # the offset and the trials, if the model has them
    levels: dict[str, np.ndarray]  # in each grouping


class Encoder:
    """What the training rows taught about a model's columns. `learn` or `from_json` makes one."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._transforms = {transform.factor: transform for transform in state.transforms}
        self.columns: Columns = state.columns
        self.periods: tuple[str, ...] = state.periods
        self.labels: tuple[str, ...] = state.labels
        self.box = state.box
        self.ranges: dict[str, tuple[float, float]] = state.ranges
        left = state.columns.response.name
        self.response_name: str = f"presence({left})" if state.columns.is_presence else left
        self.transform: str | None = state.columns.formula("mean").transform
        self.designs: dict[str, Design] = {
            role: design_matrix.describe(role, blocks, self._transforms)
            for role, blocks in state.layouts.items()
        }

    def __reduce__(self) -> tuple:
        return Encoder, (self._state,)

    @classmethod
    def learn(
        cls, columns: Columns, frame: pd.DataFrame, *, estimable: bool = True, review: bool = False
    ) -> tuple["Encoder", pd.DataFrame, list[LeftOut]]:
        """Check a training frame. Give the encoder, the clean rows it learned from, the rest.

        With `estimable` off, the rows need not be enough to estimate the parameters from. With
        `review`, copied rows are left out, and stray sites and unsuitable responses are named. That
        is for the table as the user gave it, not for a fold or a candidate.
        """
        (encoder,), kept, left_out = cls.learn_several([columns], frame, estimable, review)
        return encoder, kept, left_out

    @classmethod
    def learn_several(
        cls, responses: Sequence[Columns], frame: pd.DataFrame, estimable: bool, review: bool
    ) -> tuple[tuple["Encoder", ...], pd.DataFrame, list[LeftOut]]:
        """The same, with an encoder for each response. They agree on the covariance's designs."""
        states, kept, left_out = learn_states(responses, frame, estimable, review)
        return tuple(map(cls, states)), kept, left_out

    @property
    def coding(self) -> dict[str, Any]:
        """The columns of each design, and every order of labels."""
        state = self._state
        return {
            "terms": {role: design.columns for role, design in self.designs.items()},
            "kinds of columns": {name: each.kind for name, each in state.variables.items()},
            "labels of the response": (state.labels, state.detected),
            "replicates": state.replicates,
            "periods": state.periods,
            "levels": {name: levels.labels for name, levels in state.groups.items()},
        }

    def to_json(self) -> str:
        return encode_state(self._state)

    @classmethod
    def from_json(cls, text: str) -> "Encoder":
        state = decode_state(text)
        try:
            encoder = cls(state)
            # One blank row meets every stored part, so damage shows now and not in a prediction.
            encoder.encode(pd.DataFrame(np.nan, index=[0], columns=list(state.variables)))
        except (LookupError, ValueError, ArithmeticError, StopIteration, RuntimeError) as error:
            raise damaged(repr(error)) from None
        return encoder

    def with_levels(self, table: pd.DataFrame) -> "Encoder":
        """With the replicates and groupings' levels of these clean rows, which no draw names."""
        columns = self.columns
        groups = {group.name: Levels.learn(group, table, False) for group in columns.groups}
        replicates = coercion.levels_of(table[columns.replicate]) if columns.replicate else ()
        return Encoder(replace(self._state, groups=groups, replicates=replicates))

    def read(self, frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
        """These columns, clean."""
        return extract.read(frame, names, self._state.variables, self.columns.missing_codes)

    def lacking(self, frame: pd.DataFrame) -> list[str]:
        """The columns that a table would need besides its own, to observe the response."""
        columns, names = self.columns, list(self.columns.names)
        if columns.kind and columns.kind.censored is True:  # the marks give the flags
            names.remove(str(columns.flags))
        if (failures := columns.formula("mean").failures) and not has_column(
            frame, str(columns.trials)
        ):
            names = [*(name for name in names if name != columns.trials), *failures.variables]
        return [name for name in dict.fromkeys(names) if not has_column(frame, name)]

    def like_fitted(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Rows that have a response, in the form of the clean rows that were learned from."""
        rows = self._observed(frame, self.columns.names)
        return censoring.with_signs(rows, self.columns, self._state.detected)

    def encode(self, frame: pd.DataFrame) -> Table:
        """The arrays for any rows, each in its place."""
        extract.check_frame(frame)
        limits.check_cells(len(frame), sum(len(d.columns) for d in self.designs.values()))
        state, columns, rows = self._state, self.columns, self._rows(frame)
        inputs, gaps = self._inputs(rows)
        designs = design_matrix.build(state.layouts, self._transforms, inputs, len(frame))
        complete = ~np.any(list(gaps.values()), axis=0)
        for matrix in designs.values():
            complete &= np.isfinite(matrix).all(axis=1)
        for role, matrix in designs.items():
            matrix[~complete] = np.pad(
                state.design_means[role], (0, sum(self.designs[role].smooth))
            )
        rows.coords[~complete] = [np.mean(state.ranges[name]) for name in columns.coords]
        if self.box:
            designs[SURFACE] = self.box(rows.coords)
            designs |= {STATION: self.box.station(rows.coords)} if self.box.stations else {}
        time = None
        if columns.time:
            time = np.where(complete, rows.numbers[columns.time], state.ranges[columns.time][0])
        extras = {}
        if columns.offsets:
            extras["offset"] = np.where(complete, sum(self._offsets(rows).values()), 0.0)
        if columns.trials:
            extras["trials"] = np.nan_to_num(support.trials_of(rows.frame, columns), nan=1.0)
        return Table(
            coords=rows.coords,
            time=time,
            group=_codes(rows, columns.replicate, state.replicates, allow_new=True),
            period=_codes(rows, columns.period, state.periods, allow_new=False),
            error_variance=np.nan_to_num(self._error_sd(rows)) ** 2,
            designs=designs,
            complete=complete,
            extras=extras,
            levels={g.name: state.groups[g.name].codes(g, rows.frame) for g in columns.groups},
        )

    def response(self, frame: pd.DataFrame) -> np.ndarray:
        """The formula's left side, NaN where it is missing."""
        cleaned = self._observed(frame)
        response = row_checks.response_of(cleaned, self.columns)
        return np.where(cleaned.isna().to_numpy().any(axis=1), np.nan, response)

    def flags(self, frame: pd.DataFrame) -> np.ndarray:
        """As `censoring`, but of the response's own column."""
        return np.nan_to_num(self._observed(frame)[self.columns.flags].to_numpy())

    def censoring(self, frame: pd.DataFrame) -> np.ndarray:
        """0 where the left side is as given, 1 where it is at most that, and 2 where at least."""
        cleaned, columns = self._observed(frame), self.columns
        flags = np.nan_to_num(cleaned[columns.flags].to_numpy())
        if len(columns.response.variables) > 1:
            return flags
        return np.where(row_checks.falls(cleaned, columns) & (flags > 0), 3 - flags, flags)

    def check_new(self, frame: pd.DataFrame) -> None:
        """Raise what `encode` would on any part of these rows, and warn of what it passes over."""
        state, columns, rows = self._state, self.columns, self._rows(frame)
        _codes(rows, columns.period, state.periods, allow_new=False)
        gaps = self._inputs(rows)[1]
        if (incomplete := np.any(list(gaps.values()), axis=0)).any():
            causes = [name for name, gap in gaps.items() if gap.any()]
            warn(
                f"No prediction in {_count_and_rows(frame, incomplete)}, where a value of "
                f"{values_text(causes)} is missing, infinite or undefined."
            )
        groups = _codes(rows, columns.replicate, state.replicates, allow_new=True)
        if columns.replicate and (new := groups >= len(state.replicates)).any():
            warn(
                f"Column {columns.replicate!r} names a replicate with no training rows in "
                f"{_count_and_rows(frame, new)}. Replicates are independent, so only the "
                "covariates inform the predictions there."
            )
        if (unknown := np.isnan(self._error_sd(rows)) & ~incomplete).any():
            warn(
                f"Column {columns.error_sd!r} is missing in {_count_and_rows(frame, unknown)}, "
                "which are predicted with no measurement error."
            )
        for group in columns.groups:
            for name, labels in zip(group.columns, state.groups[group.name].labels, strict=True):
                if name in rows.frame:
                    warn_of_near_levels(rows.frame[name], labels)
        row_checks.warn_of_codes(rows.frame)
        warn_of_extrapolation(state, rows)

    def _observed(self, frame: pd.DataFrame, names: Sequence[str] = ()) -> pd.DataFrame:
        """By default the response's columns, with those that say how it was observed."""
        extract.check_frame(frame)
        columns = self.columns
        usual = [*columns.response.variables, *filter(None, [columns.trials, columns.flags])]
        numbers = response_text.as_numbers(frame, columns, self.labels, self._state.detected)
        return self.read(numbers, names or usual)

    def _offsets(self, rows: Rows) -> dict[str, np.ndarray]:
        offsets = self.columns.offsets
        return {f.label: expressions.evaluate(f.inputs[0], rows.numbers) for f in offsets}

    def _rows(self, frame: pd.DataFrame) -> Rows:
        extract.check_frame(frame)
        columns = self.columns
        frame = response_text.with_trials(frame, columns)
        optional = filter(None, [columns.error_sd, columns.trials, *columns.grouping])
        names = [*columns.predictors, *(name for name in optional if has_column(frame, name))]
        cleaned = self.read(frame, names)
        geography.check_degrees(cleaned, columns)
        row_checks.check_error_sd(cleaned, columns)
        return prepare_rows(cleaned, columns, self._state.ranges)

    def _inputs(self, rows: Rows) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """Each factor's inputs, and the rows that each column or factor leaves incomplete."""
        gaps = {
            name: ~np.isfinite(rows.numbers[name])
            if name in rows.numbers
            else rows.frame[name].isna().to_numpy()
            for name in self.columns.predictors
        }
        present = ~np.any(list(gaps.values()), axis=0)
        inputs = {label: transform.inputs(rows) for label, transform in self._transforms.items()}
        for label, array in inputs.items():
            gaps.setdefault(label, present & ~np.isfinite(array).all(axis=1))
        for label, values in self._offsets(rows).items():
            gaps[label] = present & ~np.isfinite(values)
        return inputs, gaps

    def _error_sd(self, rows: Rows) -> np.ndarray:
        name = self.columns.error_sd
        return rows.numbers[name] if name and name in rows.numbers else np.zeros(len(rows.frame))


def _codes(rows: Rows, name: str | None, levels: tuple[str, ...], *, allow_new: bool) -> np.ndarray:
    if name is None:
        return np.zeros(len(rows.frame), np.int32)
    return coercion.level_codes(rows.frame[name], levels, allow_new=allow_new).clip(0)


def _count_and_rows(frame: pd.DataFrame, chosen: np.ndarray) -> str:
    return f"{count_text(chosen.sum(), 'row')} ({rows_text(frame.index[chosen])})"
