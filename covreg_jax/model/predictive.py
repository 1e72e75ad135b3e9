"""Prediction from a weighted set of fits. A single fit is a set of one."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from covreg_jax.errors import CovregError, note, with_notes
from covreg_jax.inference.modes import MAP
from covreg_jax.model import methods
from covreg_jax.model.answers import Answers, thresholds_of
from covreg_jax.model.draws import find_part, parts_of
from covreg_jax.model.expected_response import tie_of
from covreg_jax.model.loo import leave_out
from covreg_jax.model.mixing import Mixing, Quadrature
from covreg_jax.model.policy import choose_solver
from covreg_jax.model.predicted_columns import PredictedColumns
from covreg_jax.model.secondary import with_secondary
from covreg_jax.model.suggested_sites import suggest
from covreg_jax.prediction.recalibration import Recalibration
from covreg_jax.runtime.jobs import Progress
from covreg_jax.runtime.scheduler import run
from covreg_jax.util.public import Public, as_html, as_text


class Predictive(Mixing, Public):
    notes: tuple[str, ...]
    statistics: dict[str, float]

    _public: ClassVar[tuple[str, ...]] = (
        "predict",
        "simulate",
        "average",
        "over_time",
        "suggest_sites",
        "log_density",
        "loo",
        "about",
        "parts",
        "components",
        "notes",
        "doubts",
        "warnings",
        "statistics",
        "sample_stats",
    )

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.doubts  # type: ignore[attr-defined]

    @property
    def sample_stats(self) -> dict[str, float]:
        return self.statistics

    @property
    def parts(self) -> list[str]:
        """The names of the fields and groupings, and of each grouping's slopes."""
        return list(parts_of(self.training))

    def about(self, response: str | None) -> Self:
        """The same fit, with results and figures that are about another of its responses.

        Args:
            response: Its column, or its formula's left side.

        Returns:
            A fit with the same draws, which still conditions on every response.

        Example:
            >>> fit.about("z").model.responses
            ('z',)
        """
        if (training := self.training.about(response)) is self.training:
            return self
        other: Any = replace(self, training=training)  # type: ignore[type-var]
        vars(other).update({name: getattr(self, name) for name in ("plan", "conditioning")})
        return other

    def given(self, frame: pd.DataFrame, wanted: Sequence[str | None] = (None,)) -> Self:
        """With the same draws, conditioned also on the other responses' values in these rows."""
        if (training := with_secondary(self.training, frame, wanted)) is self.training:
            return self
        solver = self.components[0][1].solver
        if solver.exact:
            solver, notes = choose_solver(training.model.structure, training.group_sizes)
            if not solver.exact:
                note(f"The other responses in the new rows are many. {notes[0]}")
        sampler = self.sampler if self.sampler.prepares else MAP()  # type: ignore[attr-defined]
        return replace(self, training=training, solver=solver, sampler=sampler, group_sizes=None)  # type: ignore[type-var]

    @cached_property
    def tie(self) -> Recalibration | None:
        """The correction of expected values in averages, where the model's own are clearly off."""
        return tie_of(self.components)

    def __str__(self) -> str:
        return as_text(*self._overview())

    def _repr_html_(self) -> str:
        return as_html(*self._overview())

    def _overview(self) -> list[Any]:
        warnings = (f"Warning: {text}" for text in self.warnings)
        return [repr(self)[1:-1], *self._tables(), *self.notes, *warnings]

    def _tables(self) -> list[Any]:
        raise NotImplementedError

    @with_notes
    def predict(
        self,
        frame: Any,
        *,
        nugget: bool = True,
        level: float = 0.95,
        exceed: float | Sequence[float] = (),
        block: float | None = None,
        draws: int | None = None,
        observation: bool = False,
        response: str | None = None,
        part: str | None = None,
        progress: Progress | None = None,
    ) -> pd.DataFrame:
        """The posterior predictive distribution at each row.

        Args:
            frame: A table with the coordinates and covariates. With several responses, any values
                that it has of the others count as observations.
            nugget: For a new observation, or if false for m'β + Y without the noise.
            level: The probability between `lower` and `upper`, which are exact for the mixture.
            exceed: Thresholds, in the response's own units, for columns such as `exceeds_500`.
            block: The side of a square around each row, in the coordinates' units or in km on the
                globe. The result is then for the average of m'β + Y over it, without the noise. The
                `response_` columns and exceedance are of the response's arithmetic mean there.
            draws: How many posterior draws to mix. By default 200, and fewer as the rows grow.
            observation: For a family with a link, whether to add the `observation_` columns: the
                mean, sd, median and interval of a new count or amount.
            response: Of several, which. By default the model's `response`, or the first.
            part: One of the fit's `parts` alone: a field's own value, or a grouping's effects.
            progress: As for `Model.fit`.

        Returns:
            `mean`, `sd`, `lower` and `upper` of the formula's left side. Where that is a transform,
            the `response_` columns are in the response's own units. Where the family has a link,
            the first four are of the linear predictor, and the `response_` columns are of the
            expected response. For a `part` that varies a slope of the mean, the `coefficient_`
            columns are of their sum.

        Example:
            >>> list(fit.predict(frame, exceed=1))
            ['mean', 'sd', 'lower', 'upper', 'exceeds_1']
        """
        thresholds = thresholds_of(exceed)
        check_level(level)
        fit = self.about(response)
        alone, frame = find_part(fit.training, part), fit.new_rows(frame)
        fit = fit.given(frame)
        blocks = None if block is None else Quadrature.of(fit.components[0][1], frame, block)
        nugget = nugget and blocks is None
        wanted = PredictedColumns(fit.training, nugget, level, thresholds, observation, alone)
        job = fit._predicting(frame, wanted, fit.draws_to_mix(draws), blocks)
        result = pd.DataFrame(run(job, progress), frame.index, copy=False)
        result.attrs = dict(frame.attrs) if block is None else frame.attrs | {"block": block}
        return result

    @with_notes
    def simulate(
        self,
        frame: Any,
        draws: int = 100,
        *,
        nugget: bool = False,
        observation: bool = False,
        response: str | Sequence[str] | None = None,
        part: str | None = None,
        seed: int = 0,
        progress: Progress | None = None,
    ) -> pd.DataFrame:
        """Joint posterior draws of the surface, as the formula's left side or linear predictor.

        Args:
            frame: A table with the coordinates and covariates.
            draws: Their number.
            nugget: Whether to add the noise.
            observation: Whether to draw new observations of the family, such as counts.
            response: Of several, which, or a list of them to be drawn jointly.
            part: One of the fit's `parts` alone: a field's own value, or a grouping's effects.
            seed: For the draws.
            progress: As for `Model.fit`.

        Returns:
            A row for each row, and a column for each draw. With a list of responses, the columns
            are by response and then by draw.

        Example:
            >>> fit.simulate(frame, 4).shape
            (60, 4)
        """
        names: Any = list(response) if isinstance(response, list | tuple) else [response]
        fits, random = [self.about(name) for name in names], methods.generator(seed)
        if len({fit.training.model.focus for fit in fits}) < max(len(names), 1):
            raise CovregError(f"response must name each wanted response once, not {response!r}.")
        if part is not None and (nugget or observation):
            raise CovregError("A part has no noise. Leave out nugget and observation.")
        for fit in fits:
            frame = fit.new_rows(frame)
        surfaces = self.given(frame, names)._surfaces(
            frame, draws, nugget or observation, random, progress, names, part
        )
        family, given = self.training.model.structure.family, surfaces.observations()
        if nugget or observation:
            values = family.drawn(given, surfaces.means, random, observation=observation)
        else:
            values = family.predictor(given, surfaces.means)
        columns = pd.RangeIndex(len(values), name="draw")
        if isinstance(response, list | tuple):
            columns = pd.MultiIndex.from_product([pd.Index(names, name="response"), columns])
            values = np.vstack(np.hsplit(values, len(names)))
        return pd.DataFrame(values.T, frame.index, columns, copy=False)

    @with_notes
    def average(
        self,
        frame: Any,
        by: Any = None,
        *,
        regions: Any = None,
        weights: Any = None,
        total: bool = False,
        exceed: float | Sequence[float] = (),
        nugget: bool = False,
        cells: bool = False,
        level: float = 0.95,
        draws: int = 200,
        response: str | None = None,
        seed: int = 0,
        progress: Progress | None = None,
    ) -> pd.DataFrame:
        """The surface's average over regions, from joint draws.

        Args:
            frame: A table of cells, with the coordinates and covariates.
            by: Each cell's region: a column, a list of them, or anything else that `groupby`
                takes; or "year", "season", "month", "week" or "day" of the dates. By default all
                are one region.
            regions: Polygons, as for `cr.grid`. Each is then a region, or `by` names their column
                of names. Any column of the cells in `by`, such as a date, splits them further.
            weights: Such as the cells' areas: a column, one number, a Series or an array. By
                default 1, and on a grid in degrees each cell's area in km².
            total: Whether to give the weighted sum and not the average.
            exceed: Thresholds, in the response's own units, for the share and the area above each,
                such as `share_above_500_mean` and `area_above_500_upper`.
            nugget: Whether those are for new observations, as in `predict`, and not the surface.
            cells: Whether to give each cell its region's row, to be written as a raster.
            level: The probability between `lower` and `upper`.
            draws: The number of joint draws.
            response: Of several, which. By default the model's `response`, or the first.
            seed: For the draws.
            progress: As for `Model.fit`.

        Returns:
            A row for each region. The `response_` columns average in the response's own units,
            where the nugget adds to what a cell is expected to hold. After a link or a transform
            such as a log, the other columns of a total are the same as those.

        Example:
            >>> len(fit.average(frame.assign(east=frame["x"] > 0.5), "east"))
            2
        """
        check_level(level)
        random = methods.generator(seed)
        answers = Answers(self.about(response), exceed, nugget, level, draws, random, progress)
        return answers.average(frame, by, regions, weights, total, cells)

    @with_notes
    def over_time(
        self,
        frame: Any,
        per: str | None = None,
        *,
        exceed: float | Sequence[float] = (),
        nugget: bool = True,
        time: str | None = None,
        level: float = 0.95,
        draws: int = 200,
        response: str | None = None,
        seed: int = 0,
        progress: Progress | None = None,
    ) -> pd.DataFrame:
        """Each cell's mean, maximum and number of times above a threshold, from joint draws.

        Args:
            frame: A table of cells at several times, as from `cr.grid` with `times`.
            per: The periods: a column, or "year", "season", "month", "week" or "day" of the dates.
                By default all the times are one period.
            exceed: Thresholds, in the response's own units, for `times_above_80_mean` and the like.
            nugget: For what would be observed there, as in `predict`, or if false for the surface.
            time: The column of times. By default the model's time, replicate or period.
            level: The probability between `lower` and `upper`.
            draws: The number of joint draws.
            response: Of several, which. By default the model's `response`, or the first.
            seed: For the draws.
            progress: As for `Model.fit`.

        Returns:
            A row for each cell and period, with its coordinates and its number of `times`. `mean`,
            `sd`, `lower` and `upper` are of its mean over the period, and the `max_` columns of its
            maximum, all in the response's own units.

        Example:
            >>> cube = cr.at_times(frame[["x", "y"]][:5], {"w": [0.2, 0.4, 0.6]})
            >>> fit.over_time(cube, time="w", exceed=1, draws=20)["times"].tolist()
            [3, 3, 3, 3, 3]
        """
        check_level(level)
        random = methods.generator(seed)
        answers = Answers(self.about(response), exceed, nugget, level, draws, random, progress)
        return answers.over_time(frame, per, time)

    @with_notes
    def log_density(
        self,
        frame: Any,
        *,
        draws: int | None = None,
        response: str | None = None,
        progress: Progress | None = None,
    ) -> pd.Series:
        """How well each row's response is predicted: its log density, or its log mass.

        It is in the response's own units, with the Jacobian of any transform, so models with
        different families and left sides compare. A censored row has the log of its probability.

        Args:
            frame: A table with the response, the coordinates and the covariates.
            draws: As for `predict`.
            response: As for `predict`.
            progress: As for `Model.fit`.

        Returns:
            A Series with the frame's index, missing where the response is.

        Example:
            >>> fit.log_density(frame).shape
            (60,)
        """
        frame = (fit := self.about(response)).new_rows(frame)
        fit = fit.given(frame)
        values = run(fit._scoring(frame, fit.draws_to_mix(draws)), progress)
        return pd.Series(values, frame.index, name="log_density")

    @with_notes
    def suggest_sites(
        self,
        candidates: Any,
        n: int = 10,
        *,
        threshold: float | None = None,
        over: Any = None,
        progress: Progress | None = None,
    ) -> pd.DataFrame:
        """The candidates whose observation together most lowers the map's mean variance.

        Args:
            candidates: A table with the coordinates and covariates.
            n: How many to choose.
            threshold: Lower instead the doubt about this value, in the response's own units: the
                mean of p(1 − p), where p is the chance that the surface exceeds it.
            over: The cells of the map. By default the candidates.
            progress: As for `Model.fit`.

        Returns:
            The chosen rows, the most useful first. `gain` is what each takes off the mean after
            those before it, and `remaining` is what is then left.

        Example:
            >>> list(fit.suggest_sites(frame[["x", "y", "w"]], n=3))
            ['x', 'y', 'w', 'gain', 'remaining']
        """
        return suggest(self, candidates, n, threshold, over, progress)

    def loo(
        self,
        blocks: Any = None,
        *,
        draws: int | None = None,
        response: str | None = None,
        hide: str = "site",
        progress: Progress | None = None,
    ) -> pd.DataFrame:
        """Each fitted row as the others predict it, with no refit.

        Args:
            blocks: Leave rows out together: a number of square blocks, the name of a column that
                the model reads, or a label for each row.
            draws: How many posterior draws to reweight. By default it depends on the size.
            response: As for `predict`.
            hide: With several responses, "site" leaves out the others that were measured with
                it, and "response" keeps them.
            progress: As for `Model.fit`.

        Returns:
            A row for each fitted row. `attrs["notes"]` says what was approximated. With a family,
            `pit` is randomised, and `residual` is its normal score.

        Example:
            >>> list(fit.loo(draws=20))
            ['observed', 'mean', 'sd', 'log_density', 'crps', 'pit', 'pareto_k']
        """
        if draws is None:
            draws = self.components[0][1].plan.loo_draws
        fit, count = self.about(response), self.draws_to_mix(draws)
        return leave_out(fit.training, fit.components, blocks, check_hide(hide), count, progress)


def check_hide(hide: str) -> str:
    if hide not in ("site", "response"):
        raise CovregError(f'hide is "site" or "response", not {hide!r}.')
    return hide


def check_level(level: float) -> None:
    if not (isinstance(level, Real) and 0 < level < 1):
        raise CovregError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
