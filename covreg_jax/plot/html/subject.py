"""What the report is about, with the results that several of its sections share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from covreg_jax.diagnostics.accessors import Fitted, single
from covreg_jax.diagnostics.calibration import Totals, calibration, checked_loo, totals
from covreg_jax.diagnostics.covariate_effects import covariate_effects, mean_effects
from covreg_jax.errors import CovregError
from covreg_jax.model.fit import Fit
from covreg_jax.plot.html.rendering import Picture, picture
from covreg_jax.plot.maps.basemap import Basemap
from covreg_jax.plot.maps.facets import Facets
from covreg_jax.plot.maps.predictions import MOST_PREDICTED, predicted
from covreg_jax.plot.question import Question
from covreg_jax.plot.registry import FIGURES, suitable

_LIKELIHOOD_SECONDS, _FEWEST_DRAWS = 1.5, 4  # each draw costs a few likelihoods
_MOST_TIMES = 12


@dataclass(frozen=True, eq=False)
class Subject:
    fit: Fitted
    grid: pd.DataFrame | None
    basemap: Basemap | None
    map_draws: int
    loo_draws: int
    question: Question

    @classmethod
    def of(
        cls,
        fit: Fitted,
        grid: Any,
        basemap: Basemap | None,
        draws: int | None,
        **asked: Any,
    ) -> "Subject":
        question = Question.of(fit, grid, **asked)
        grid = question.grid
        if draws is not None:
            return cls(fit, grid, basemap, fit.draws_to_mix(draws), draws, question)
        plan, rows = single(fit).plan, len(fit.training.frame)
        cells = rows if grid is None else min(len(grid), MOST_PREDICTED)
        map_draws = _affordable(
            plan.likelihood_seconds * (1 + cells / rows), fit.draws_to_mix(None)
        )
        loo_draws = _affordable(plan.likelihood_seconds, plan.loo_draws)
        return cls(fit, grid, basemap, map_draws, loo_draws, question)

    @property
    def best(self) -> Fit:
        return single(self.fit)

    def pictures(self, *names: str, **options: Any) -> list[Picture]:
        """Those of these figures that suit the fit."""
        return [
            picture(
                FIGURES[name], self.fit, **{"grid": self.grid, "basemap": self.basemap} | options
            )
            for name in names
            if name in suitable(self.fit)
        ]

    @cached_property
    def predictions(self) -> tuple[Facets, pd.DataFrame]:
        """At the times that were asked for, or else at all of a few, or at some of many."""
        asked, course = self.question, self.question.course
        panels = len(course) if course is not None and 4 < len(course) <= _MOST_TIMES else 4
        options = {"draws": self.map_draws, "exceed": asked.exceed}
        return predicted(self.fit, self.grid, None, asked.at, self.basemap, panels, **options)

    def shown(self, draw: Callable[..., Figure], *arguments: Any) -> Picture:
        """A map of those predictions."""
        return picture(draw, self.fit, *self.predictions, *arguments)

    @cached_property
    def mean_effects(self) -> pd.DataFrame:
        return mean_effects(self.best)

    @cached_property
    def effects(self) -> pd.DataFrame:
        """Where the data cannot tell the variance from the range, neither one's change is clear."""
        found = covariate_effects(self.fit, difference=True)
        if single(self.fit).range_doubt and len(found):
            found["clear"] &= ~found["quantity"].str.startswith(("variance", "range"))
        return found

    @cached_property
    def loo(self) -> pd.DataFrame | CovregError:
        try:
            return checked_loo(self.fit, self.fit.loo(draws=self.loo_draws))
        except CovregError as error:
            return error

    @cached_property
    def calibration(self) -> pd.DataFrame:
        return calibration(self.fit, loo=self.loo)

    @cached_property
    def totals(self) -> Totals | None:
        return totals(self.fit, self.loo)


def _affordable(seconds: float, usual: int) -> int:
    """An even number, since draws around a mode come in opposite pairs."""
    return min(max(2 * int(_LIKELIHOOD_SECONDS / seconds / 2), _FEWEST_DRAWS), usual)
