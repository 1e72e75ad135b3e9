"""`cr.Model`: formulas in, a fit out."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from covreg_jax.covariances.params import Params
from covreg_jax.errors import CovregError, warn
from covreg_jax.model.bound import BoundModel
from covreg_jax.model.fit import Fit
from covreg_jax.model.fitting import FitOptions, fitting, run_fit
from covreg_jax.model.policy import choose_solver
from covreg_jax.model.simulation import prior_draws, simulate
from covreg_jax.model.specification import Specification
from covreg_jax.model.training import Training
from covreg_jax.priors.defaults import PRIOR_VERSION
from covreg_jax.runtime.jobs import Job, Progress
from covreg_jax.runtime.scheduler import run_all
from covreg_jax.runtime.usage import Usage


class Model(Specification):
    """A Gaussian process whose covariance follows covariates. docs/models.md has the details.

    formula: the response and its mean, as in "log(rain) ~ elevation".
    coords: one to three columns; with `lonlat`, longitude and latitude in degrees.
    variance, kernel, nugget: formulas for the log variance, range and direction, and log nugget.
    smoothness: a number (by default ½ for the Matérn), or a formula to estimate it.
    priors: "auto", "paper", or a `cr.Priors`.
    correlation, kernel_form, rank, taper, taper_range: the covariance's form.
    time, replicate, period, error_sd: columns of times, of independent groups, of periods with
        kernels of their own, and of known measurement errors.
    drop_incomplete, missing_codes: leave out rows that lack a covariate; read codes as missing.
    """

    def fit(
        self,
        frame: Any,
        *,
        seed: int = 0,
        sampler: Any = None,
        solver: Any = None,
        checkpoint: str | Path | None = None,
        progress: Progress | None = None,
    ) -> Fit:
        """Fit the rows of a table. With a `checkpoint` folder, a stopped fit can be resumed."""
        options = FitOptions(seed=seed, sampler=sampler, solver=solver)
        training = Training.learn(self, frame, review=True)
        return run_fit(fitting, training, options, self.to_dict(), checkpoint, progress)

    def fit_many(
        self,
        frames: Sequence[Any],
        *,
        seed: int = 0,
        sampler: Any = None,
        solver: Any = None,
        progress: Progress | None = None,
    ) -> list[Fit]:
        """A fit to each table. They run side by side, padded so as to share compiled programs."""
        if not isinstance(frames, list | tuple) or not frames:
            raise CovregError("fit_many takes a list of one or more tables. For one, use fit.")
        trainings = []
        for number, frame in enumerate(frames):
            try:
                trainings.append(Training.learn(self, frame, review=True))
            except CovregError as error:
                raise CovregError(f"In table {number}: {error}") from None
        group_sizes = np.max(
            list(zip_longest(*(t.group_sizes for t in trainings), fillvalue=0)), axis=1
        )
        options = FitOptions(seed=seed, sampler=sampler, solver=solver, group_sizes=group_sizes)
        jobs = {k: fitting(t, replace(options, seed=(seed, k))) for k, t in enumerate(trainings)}
        fits, usages = {}, {number: Usage() for number in jobs}
        most = trainings[0].plan(solver, sampler, group_sizes).fits_at_once
        for number, result in run_all(jobs, progress, usages=usages, most_at_once=most):
            if isinstance(result, CovregError):
                raise CovregError(f"In table {number}: {result}") from None
            if isinstance(result, Exception):
                raise result
            result.statistics |= usages[number].statistics()
            fits[number] = result
        if doubted := sorted(number for number, fit in fits.items() if fit.doubts):
            first = f"Of table {doubted[0]}: {fits[doubted[0]].doubts[0]}"
            warn(f"{len(doubted)} of the {len(fits)} fits have `doubts`. {first}")
        return [fits[number] for number in jobs]

    def fit_job(
        self, frame: pd.DataFrame, prior_version: int = PRIOR_VERSION, **options: Any
    ) -> Job[Fit]:
        """`fit` as a job, with the fields of `FitOptions`."""
        training = Training.learn(self, frame, prior_version=prior_version)
        return (yield from fitting(training, FitOptions(**options)))

    def bind(self, frame: Any, *, solver: Any = None) -> BoundModel:
        """The model on these rows, as pure JAX functions of the parameters."""
        training = Training.learn(self, frame, estimable=False)
        chosen, notes = choose_solver(solver, training.group_sizes)
        if notes and not chosen.exact:
            warn(notes[0])
        return BoundModel(training, chosen)

    def simulate(
        self,
        frame: Any,
        params: Params | None = None,
        *,
        seed: int = 0,
        nugget: bool = True,
        solver: Any = None,
    ) -> pd.Series:
        """A draw of the formula's left side at each row, given `params` or else from the prior."""
        return simulate(self, frame, params, seed, nugget, solver)

    def sample_prior(self, frame: Any, draws: int = 1, *, seed: int = 0) -> Params:
        """Parameters from the prior, along a leading axis. `.select(k)` gives one draw."""
        return prior_draws(self, frame, draws, seed)
