"""From training rows to a fit: the plan, the pilot and the sampler, and a checkpoint for them.

Choosing the Matérn's smoothness from the data, where a model states none.

The candidates are the closed forms ½, 3/2 and 5/2, compared by Laplace's evidence for the model's
stationary form on a few hundred rows. What so many rows cannot tell apart differs by under 0.01 in
the log score. Half of them are scattered, so a field that is smooth only from pixel to pixel does
not get the short range that would spoil its predictions in gaps.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol, TypeVar

import jax
import numpy as np

from covreg_jax.covariances.correlations import ANY_HALF_INTEGER, HALF_INTEGERS
from covreg_jax.covariances.params import Params
from covreg_jax.errors import warn
from covreg_jax.inference.approximation import run_pilot, with_check
from covreg_jax.inference.modes import MAP
from covreg_jax.inference.optimisers import approximate, maximise
from covreg_jax.inference.problem import Draws, Posterior, Problem, StoppingRule, as_one_task
from covreg_jax.model import methods
from covreg_jax.model.fit import Fit
from covreg_jax.model.policy import budget_of, choose_solver, rounded_sizes, seconds_by_stage
from covreg_jax.model.training import Training
from covreg_jax.priors.joint import Prior
from covreg_jax.runtime.jobs import Job, Progress, reporting, together
from covreg_jax.runtime.launches import Usage
from covreg_jax.runtime.scheduler import run
from covreg_jax.solvers.vecchia.solver import Vecchia
from covreg_jax.storage.checkpoint import Checkpoint, digest_of_frame

_LOG_ODDS = np.array([0.0, -3.0, -4.0])  # a priori: too smooth a field is the costlier mistake
_NEAR, _MOST_SEARCHING = 0.02, 60  # in log density; gradients

_EFFECTIVE_FOR_SCORES = 100


def with_smoothness(training: Training, group_sizes: np.ndarray | None = None) -> Job[Training]:
    """The same rows, for a model that states the smoothness that they favour, if it is open."""
    if not training.smoothness_is_open:
        return training
    odds = yield from reporting(
        log_evidences(training, group_sizes), "Choosing the smoothness", 0, 1
    )
    return training.with_smoothness(HALF_INTEGERS[np.argmax(odds + _LOG_ODDS)])


def log_evidences(training: Training, group_sizes: np.ndarray | None = None) -> Job[np.ndarray]:
    """For each candidate, or −inf for the smoothest where the middle one is no gain."""
    problem = stationary_problem(training, group_sizes)
    found = yield from together([_log_evidence(problem, nu) for nu in HALF_INTEGERS[:2]])
    last = (yield from _log_evidence(problem, HALF_INTEGERS[2])) if found[1] > found[0] else -np.inf
    return np.array([*found, last])


def stationary_problem(training: Training, group_sizes: np.ndarray | None) -> Problem:
    model = training.model.stationary()
    if training.model.kernel_form == "isotropic":
        model = model.replace(kernel_form="isotropic")
    if model.columns_by_response == training.model.columns_by_response:
        training = replace(training, model=model)
    else:
        training = training.for_model(model)
    (scaling, prior), (sites, response, _) = training.prior(), training.observed
    most = budget_of(model.structure).smoothness_rows
    if len(response) > most:
        rows = Vecchia().geometry(sites).pilot_rows(sites, most, np.random.default_rng(0))
        sites, response, group_sizes = sites.take(rows), response[rows], None
    if group_sizes is None or group_sizes.sum() > most:
        group_sizes = np.unique(sites.group, return_counts=True)[1]
        group_sizes = group_sizes if (rounded := rounded_sizes(group_sizes)) is None else rounded
    structure = replace(model.structure, correlation=ANY_HALF_INTEGER, smoothness=None)
    solver, _ = choose_solver(structure, group_sizes)  # dense, unless replicates are very unequal
    sites, plan = scaling.apply(sites), training.plan(solver, MAP(), group_sizes)
    posterior = Posterior(prior, solver.prepare(structure, sites, response, group_sizes))
    problem = Problem(posterior, plan, structure, sites, response, scaling, group_sizes)
    return replace(problem, by_differences=plan.by_differences)


def _log_evidence(problem: Problem, smoothness: float) -> Job[float]:
    prior = _AtSmoothness(**problem.posterior.prior.own_fields(), nu=np.array([smoothness]))
    problem = problem.with_prior(prior)
    (end,) = yield from maximise(problem, [np.zeros(prior.size)], None, _NEAR, most=_MOST_SEARCHING)
    if not np.isfinite(end.point.value):
        return -np.inf
    return (yield from approximate(problem, end.point)).log_evidence


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _AtSmoothness(Prior):
    nu: Any = None

    def params(self, theta: jax.Array) -> Params:
        return super().params(theta).replace(delta=self.nu)


class Outcome(Protocol):
    """A fit or a selection."""

    statistics: dict[str, float]

    @property
    def doubts(self) -> tuple[str, ...]: ...

    def check_result(self) -> None: ...


Fitted = TypeVar("Fitted", bound=Outcome)


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    seed: int | tuple[int, ...]
    sampler: methods.SamplerLike = None
    solver: methods.SolverLike = None
    group_sizes: np.ndarray | None = None  # to pad to, so that many fits share their programs
    # From a fit so far, the factor by which its chains must grow. By default, until they converge.
    draws_needed: Callable[[Fit], Job[float]] | None = None
    start: np.ndarray | None = None  # a θ that an earlier release's checkpoint had reached

    def settings(self) -> dict[str, Any]:
        """What must be the same for a checkpoint to be taken up."""
        methods.generator(self.seed)
        return {
            "seed": np.asarray(self.seed).tolist(),
            "sampler": self.sampler and methods.checkpointed(methods.as_sampler(self.sampler)),
            "solver": self.solver and methods.describe_solver(methods.as_solver(self.solver)),
        }


def fitting(training: Training, options: FitOptions) -> Job[Fit]:
    random = methods.generator(options.seed)
    sizes = (
        rounded_sizes(training.group_sizes) if options.group_sizes is None else options.group_sizes
    )
    plan = training.plan(options.solver, options.sampler, sizes)
    plan.solver.check(training.group_sizes)
    if plan.sampler.chooses_smoothness:
        training = yield from with_smoothness(training, options.group_sizes)
    problem = training.problem(options.solver, options.sampler, sizes, for_pilot=True)
    notes = problem.plan.notes
    if options.start is not None and len(options.start) == problem.posterior.prior.size:
        problem = replace(problem, start=options.start)
    if needed := options.draws_needed:

        def draws_needed(problem: Problem, params: Params) -> Job[float]:
            return needed(Fit.of(training, problem, Draws(params, {}), seed=options.seed))

        problem = replace(problem, stopping=StoppingRule(_EFFECTIVE_FOR_SCORES, draws_needed))
    stages = seconds_by_stage(problem.plan, training.group_sizes, problem.posterior.prior.size)
    job = _sample(problem, random, checked=options.group_sizes is None)
    problem, approximations, draws = yield from as_one_task(job, stages)
    fit = Fit.of(training, problem, draws, seed=options.seed, notes=(*notes, *approximations))
    if options.sampler is None and needed is None and draws.mode is None:
        fit.statistics["representatives"] = problem.plan.representatives
    judged = needed is None and "stopped_short" not in draws.statistics  # which a note explains
    fit.check_convergence(problem.symmetry, doubt=judged)
    return fit


def _sample(
    problem: Problem, random: np.random.Generator, *, checked: bool
) -> Job[tuple[Problem, tuple[str, ...], Draws]]:
    sampler = problem.plan.sampler
    problem, approximations = yield from run_pilot(sampler.reparameterised(problem), random)
    draws = yield from sampler.sample(problem, random)
    if checked and problem.plan.checking_solver:
        draws = yield from with_check(problem, draws)
    return problem, approximations, draws


def run_fit(
    job: Callable[[Training, FitOptions], Job[Fitted]],
    training: Training,
    options: FitOptions,
    described: dict[str, Any],
    checkpoint: str | Path | None,
    progress: Progress | None,
) -> Fitted:
    """Run a fit of the `described` model, count its use of the devices, and warn of its doubts."""
    journal, usage = None, Usage()
    if checkpoint is not None:
        settings = {"data": digest_of_frame(training.table), "model": described}
        journal = Checkpoint(checkpoint, settings | options.settings(), [training.coding])
        options = replace(options, start=journal.earlier_start(0))
        training = replace(training, prior_version=journal.prior_version)
    fit = run(job(training, options), progress, journal, usage)
    fit.statistics |= usage.statistics()
    fit.check_result()
    if progress:
        progress("Fitted", 1, 1)
    warn_of(fit)
    return fit


def warn_of(fit: Outcome) -> None:
    for doubt in fit.doubts:
        warn(doubt)
