"""A quick first fit, from which an approximate solver learns how to prepare the rows."""

from dataclasses import replace

import numpy as np

from covreg_jax.inference.evaluation import Point, params_at
from covreg_jax.inference.optimize.bfgs import maximise
from covreg_jax.inference.optimize.mode import ROUGH, highest, starting_points
from covreg_jax.inference.optimize.multistart import rough_mode
from covreg_jax.inference.optimize.subsample import subsample_schedule
from covreg_jax.inference.problem import Problem
from covreg_jax.runtime.jobs import Job

_MOST_ROUNDS = 3


def piloted(problem: Problem, random: np.random.Generator) -> Job[tuple[Problem, tuple[str, ...]]]:
    """The problem with a start near its mode and a system that suits it, and notes on that."""
    solver, structure, sites = problem.plan.solver, problem.structure, problem.sites
    if (geometry := solver.geometry(sites)) is None:
        return problem, ()
    theta = None
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        best = yield from _optimised(problem, theta, random)
        if not np.isfinite(best.value):
            break
        theta = best.theta
        params = yield from params_at(problem.posterior.prior, theta)
        refitted, settled = geometry.refitted(structure, params, sites, last=not rounds_left)
        if refitted is not geometry:
            geometry = refitted
            system = solver.prepare(
                structure, sites, problem.response, problem.group_sizes, geometry
            )
            problem = replace(problem, posterior=replace(problem.posterior, system=system))
        if settled:
            break
    return replace(problem, start=theta), geometry.notes


def _optimised(
    problem: Problem, theta: np.ndarray | None, random: np.random.Generator
) -> Job[Point]:
    if theta is None and problem.plan.subsamples:  # the fit itself searches only smaller data
        return (yield from rough_mode(problem, random))
    thetas = starting_points(problem, random) if theta is None else [theta]
    sample, _ = next(subsample_schedule(problem, random))
    return highest((yield from maximise(sample, thetas, None, ROUGH)))
