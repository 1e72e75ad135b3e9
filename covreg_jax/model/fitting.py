"""From training rows to a fit: the plan, the pilot and the sampler, and a checkpoint for them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.errors import warn
from covreg_jax.inference.approximation import checked_against_dense, run_pilot
from covreg_jax.inference.problem import Draws, Problem, StoppingRule, as_one_task
from covreg_jax.model import methods
from covreg_jax.model.fit import Fit
from covreg_jax.model.policy import rounded_sizes, seconds_by_stage
from covreg_jax.model.smoothness import with_smoothness
from covreg_jax.model.training import Training
from covreg_jax.runtime.jobs import Job, Progress
from covreg_jax.runtime.scheduler import run
from covreg_jax.runtime.usage import Usage
from covreg_jax.storage.checkpoint import Checkpoint, digest_of_frame

_EFFECTIVE_FOR_SCORES = 100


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
            "sampler": self.sampler and methods.describe_sampler(methods.as_sampler(self.sampler)),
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
    fit.check_convergence(problem.symmetry, doubt=needed is None)
    return fit


def _sample(
    problem: Problem, random: np.random.Generator, *, checked: bool
) -> Job[tuple[Problem, tuple[str, ...], Draws]]:
    problem, approximations = yield from run_pilot(problem, random)
    draws = yield from problem.plan.sampler.sample(problem, random)
    if checked and problem.plan.exact_checks:
        draws = yield from checked_against_dense(problem, draws)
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
