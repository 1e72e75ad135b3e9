"""Quick fits, from which an approximate solver learns how to prepare the rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from covreg_jax.inference.evaluation import Point, params_at
from covreg_jax.inference.optimize.mode import ROUGH, highest, optimise, starting_points
from covreg_jax.inference.problem import Problem
from covreg_jax.runtime.jobs import Job
from covreg_jax.runtime.private_jax import core_mesh

_MOST_ROUNDS = 3


def surrogate_of(problem: Problem, random: np.random.Generator) -> Job[Problem]:
    """Under a quicker likelihood with about the same modes, if the plan has one."""
    if (plan := problem.plan.surrogate) is None:
        return problem
    geometry = plan.solver.geometry(problem.sites)
    quick = prepared(replace(problem, plan=plan), geometry)
    return (yield from learn_geometry(quick, geometry, random, final=True))[0]


def learn_geometry(
    problem: Problem, geometry: Any, random: np.random.Generator, *, final: bool
) -> Job[tuple[Problem, Any]]:
    """Fit, and prepare the rows again. Unless `final`, a last small change is not made."""
    known = isinstance(problem.start, Point)  # from an earlier pilot
    starts: list[Any] = [problem.start] if known else starting_points(problem, random)
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        best = highest((yield from optimise(problem, starts, None, ROUGH)))
        problem, starts = replace(problem, start=best), [best]
        if not np.isfinite(best.value):
            break
        params = yield from params_at(problem.posterior.prior, best.theta)
        refitted, converged = geometry.refitted(
            problem.structure, params, problem.sites, last=not rounds_left
        )
        if refitted is not geometry and (final or not converged):
            problem, geometry = prepared(problem, refitted), refitted
        if converged:
            break
    return problem, geometry


def prepared(problem: Problem, geometry: Any) -> Problem:
    rows = (problem.sites, problem.response, problem.group_sizes)
    system = problem.plan.solver.prepare(problem.structure, *rows, geometry)
    if (shards := system.shards) and shards.mesh is None and hasattr(system, "on"):
        system = system.on(core_mesh(len(shards.lanes)))
    return replace(problem, posterior=replace(problem.posterior, system=system))
