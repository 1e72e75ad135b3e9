"""`cr.Model`: formulas in, a fit out."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from covreg_jax.covariances.params import Params
from covreg_jax.errors import CovregError, warn, with_notes
from covreg_jax.model.bound import BoundModel
from covreg_jax.model.fit import Fit
from covreg_jax.model.fitting import FitOptions, fitting, run_fit
from covreg_jax.model.methods import SamplerLike, SolverLike
from covreg_jax.model.policy import choose_solver
from covreg_jax.model.simulation import prior_draws, simulate
from covreg_jax.model.specification import Specification
from covreg_jax.model.target import ModelTarget, fit_from_draws
from covreg_jax.model.training import Training
from covreg_jax.priors.defaults import PRIOR_VERSION
from covreg_jax.runtime.jobs import Job, Progress
from covreg_jax.runtime.launches import Usage
from covreg_jax.runtime.scheduler import run_all
from covreg_jax.storage.checkpoint import Checkpoint, digest_of_frame

_NAME_A_SOLVER = "Give solver=cr.Vecchia() to accept that, or cr.Dense() for exact values."


class Model(Specification):
    """A Gaussian process whose covariance follows covariates. docs/models.md has the details.

        z(s) = m(s)'β + Y(s) + ε(s),   Var Y(s) = σ0² exp(α'w(s)),   Σ(s) = Ψ + Γx(s)x(s)'Γ'

    `cr.covariance` has the covariance of Y between two sites.

    Args:
        formula: The response and its mean m, as in "log(rain) ~ elevation". s(x) is a smooth,
            and (1 | station) adds random effects. A list has a formula for each of several
            responses. `family`, `trials`, `censored`, `error_sd` and `nugget` may then be lists
            too, with None for a response that has none.
        coords: One to three columns.
        variance: The formula for w, in the log variance. It, `kernel` and `nugget` may hold s(x)
            and surface(), or be a `cr.Function`.
        kernel: The formula for x, which sets the range and direction.
        smoothness: A number, or a formula to estimate it. By default a fit chooses the Matérn's
            from ½, 3/2 and 5/2.
        nugget: The formula for the log variance of ε: by default "~ 1" for a normal response. Any
            other family has no ε unless this is given.
        priors: "auto", "paper", or a `cr.Priors`.
        lonlat: Whether `coords` are longitude and latitude in degrees, to be fitted on the globe.
        correlation: "matern", "matern_mixture", "gaussian", "powered_exponential",
            "rational_quadratic", or your own.
        kernel_form: How Σ follows x: "quadratic" as above, "range", "isotropic", "logarithm",
            "spectral", "variance_correlation", or your own.
        rank: The number of terms Γxx'Γ' in the quadratic form.
        taper: "wendland" or "spherical", which brings the covariance to zero at `taper_range`.
        taper_range: In the units of `coords`, or in km on the globe.
        time: A column of times, which get a range of their own.
        replicate: A column of groups that are independent and share their parameters.
        period: A column of periods, each with a kernel of its own.
        error_sd: A column of known standard deviations of measurement.
        drop_incomplete: Leave out rows that lack a covariate, and do not refuse them.
        missing_codes: Numbers that stand for a missing value, such as −999.
        family: "gaussian", "student_t", "binomial", "poisson", "negative_binomial", "gamma",
            "beta", "tweedie", "delta_gamma", "delta_lognormal", "zero_inflated_poisson",
            "zero_inflated_negative_binomial", or your own. docs/families.md has their parameters.
        trials: For the binomial, a column of numbers of trials. Without it the response is 0 or 1,
            or two labels.
        censored: A column that is 1 or true where the response is at most the value given, and 2
            where it is at least that. True reads text such as "<0.5" in the response itself.
        presence: For a delta family, the formula of the chance of any amount, such as "~ depth".
            By default it has the terms of `formula`, which is the amount's, less any offset.
        fields: By name, each further `cr.Field`. The other options describe the main field.
        separable: Whether the covariance is one in space times an exponential correlation in time.
            Otherwise time is one more axis of distance.
        gneiting: Whether it is Gneiting's, whose range in space grows with the lag in time.
            docs/time.md has the equations.
        time_smoothness: A number, or "~ 1" to estimate it. It makes the covariance separable, with
            a Matérn in time. In Gneiting's it is α, up to 1, and is estimated by default.
        response: Of several, the one that predictions, scores and figures are about unless they
            name another. By default the first.
        components: Covariances of your own, each a `cr.Component`, which add to the others.
        main_field: False leaves the main field out, so that `components` stand in its place.

    Example:
        >>> cr.Model("log(zinc) ~ dist", ["x", "y"], kernel="~ dist")
        Model('log(zinc) ~ dist', coords=['x', 'y'], kernel='~ dist')
    """

    _public: ClassVar[tuple[str, ...]] = (
        "fit",
        "fit_many",
        "bind",
        "target",
        "from_draws",
        "simulate",
        "sample_prior",
    )

    def fit(
        self,
        frame: Any,
        *,
        seed: int = 0,
        sampler: SamplerLike = None,
        solver: SolverLike = None,
        checkpoint: str | Path | None = None,
        progress: Progress | None = None,
    ) -> Fit:
        """Fit the rows of a table.

        Args:
            frame: A DataFrame, or anything else that holds columns.
            seed: The same seed gives the same result on the same devices.
            sampler: `cr.Adaptive`, `cr.NUTS`, `cr.Gibbs`, `cr.MAP`, `cr.Variational`, or your own.
                By default it is chosen by the model and the size of the data.
            solver: `cr.Dense`, `cr.Vecchia`, or your own. By default likewise.
            checkpoint: A folder. A fit that was stopped goes on from what it holds.
            progress: A function that is called with a stage's name, the work done and its total.

        Returns:
            The posterior, as a `Fit`.

        Example:
            >>> model.fit(frame, sampler=cr.MAP()).mode.beta.shape
            (2,)
        """
        options = FitOptions(seed=seed, sampler=sampler, solver=solver)
        training = Training.learn(self, frame, review=True)
        return run_fit(fitting, training, options, self.to_dict(), checkpoint, progress)

    def fit_many(
        self,
        frames: Sequence[Any],
        *,
        seed: int = 0,
        sampler: SamplerLike = None,
        solver: SolverLike = None,
        checkpoint: str | Path | None = None,
        progress: Progress | None = None,
    ) -> list[Fit]:
        """Fit several tables side by side, padded so that they share their compiled programs.

        Args:
            frames: A list of tables.
            seed: From which each fit gets its own.
            sampler: As for `fit`.
            solver: As for `fit`.
            checkpoint: A folder. The same call goes on from what it holds, for every table.
            progress: As for `fit`.

        Returns:
            A `Fit` for each table.

        Example:
            >>> [len(f.data) for f in model.fit_many([frame, frame[1:]], sampler=cr.MAP())]
            [60, 59]
        """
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
        journal = None
        if checkpoint is not None:
            data = [digest_of_frame(training.table) for training in trainings]
            settings = {"data": data, "model": self.to_dict()} | options.settings()
            journal = Checkpoint(checkpoint, settings, [t.coding for t in trainings])
            trainings = [replace(t, prior_version=journal.prior_version) for t in trainings]
        jobs = {k: fitting(t, replace(options, seed=(seed, k))) for k, t in enumerate(trainings)}
        fits, usages = {}, {number: Usage() for number in jobs}
        most = trainings[0].plan(solver, sampler, group_sizes).fits_at_once
        for number, result in run_all(jobs, progress, journal, usages=usages, most_at_once=most):
            if isinstance(result, CovregError):
                raise CovregError(f"In table {number}: {result}") from None
            if isinstance(result, Exception):
                raise result
            result.statistics |= usages[number].statistics()
            result.check_result()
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

    def bind(self, frame: Any, *, solver: SolverLike = None) -> BoundModel:
        """The model on these rows, as pure JAX functions of the parameters. Float64 must be on.

        Args:
            frame: A table.
            solver: As for `fit`.

        Returns:
            A `BoundModel`.

        Example:
            >>> model.bind(frame).covariance(fit.params()).shape
            (60, 60)
        """
        training = Training.learn(self, frame, estimable=False)
        chosen, notes = choose_solver(self.structure, training.group_sizes, solver)
        if notes and not chosen.exact:
            warn(f"{notes[0]} {_NAME_A_SOLVER}")
        return BoundModel(training, chosen)

    def target(self, frame: Any, *, solver: SolverLike = None) -> ModelTarget:
        """The posterior on these rows, for a sampler of one's own. Float64 must be on.

        Args:
            frame: A table.
            solver: As for `fit`. Vecchia's neighbours are chosen by plain distance.

        Returns:
            A target, whose `log_density` takes a flat vector of unconstrained numbers.

        Example:
            >>> target = model.target(frame)
            >>> target.log_density(target.init(jax.random.key(0))).shape
            ()
        """
        target = ModelTarget.of(Training.learn(self, frame, review=True), solver)
        if (plan := target.problem.plan).notes and not plan.solver.exact:
            warn(f"{plan.notes[0]} {_NAME_A_SOLVER}")
        return target

    def from_draws(self, frame: Any, params: Params, *, solver: SolverLike = None) -> Fit:
        """Draws that were made anywhere, as a fit that predicts, saves and reports like the others.

        Args:
            frame: The table that predictions are conditioned on.
            params: Every parameter, β included, for the covariates as given. The arrays lead with
                (draw) or (chain, draw), or hold one value.
            solver: As for `fit`.

        Returns:
            A `Fit` with these draws, but for the sign of Γ, which is aligned with the first one's.

        Example:
            >>> model.from_draws(frame, fit.params()).posterior.sizes["draw"]
            1
        """
        training = Training.learn(self.for_params(params), frame, review=True)
        return fit_from_draws(training, params, solver)

    @with_notes
    def simulate(
        self,
        frame: Any,
        params: Params | None = None,
        *,
        seed: int = 0,
        nugget: bool = True,
        solver: SolverLike = None,
    ) -> pd.Series | pd.DataFrame:
        """Draw the formula's left side at each row.

        Args:
            frame: A table with the coordinates and covariates.
            params: The parameters. By default they are drawn from the prior.
            seed: For the draw.
            nugget: Whether to add the noise. Without it, a family gives its linear predictor.
            solver: By default exact up to 3,000 rows, and Vecchia's approximation beyond.

        Returns:
            A Series with the frame's index, or with several responses a DataFrame.

        Example:
            >>> model.simulate(frame, fit.params()).shape
            (60,)
        """
        return simulate(self, frame, params, seed, nugget, solver)

    def sample_prior(self, frame: Any, draws: int = 1, *, seed: int = 0) -> Params:
        """Draw parameters from the prior.

        Args:
            frame: A table, from which automatic priors take their scales.
            draws: Their number.
            seed: For the draws.

        Returns:
            A `Params` whose arrays lead with the draws. `.select(k)` gives one.

        Example:
            >>> model.sample_prior(frame, 5).psi.shape
            (5, 2, 2)
        """
        return prior_draws(self, frame, draws, seed)
