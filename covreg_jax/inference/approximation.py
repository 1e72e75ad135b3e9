"""What surrounds a fit under an approximate solver.

Before it, a pilot finds the solver's geometry and a start near the mode. After it, a few
likelihoods with more neighbours show how far off the draws are. If the gap between the two log
likelihoods has the sd s over the draws, and is linear in the parameters, then no parameter's
posterior mean moves by more than s of its sds.
"""

from dataclasses import replace
from typing import Any, cast

import jax
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.inference.evaluation import Point, params_at
from covreg_jax.inference.modes import (
    DECISIVE,
    distinct,
    learn_geometry,
    optimise,
    prepare_system,
    rough_modes,
    subsampled,
    with_information_sample,
)
from covreg_jax.inference.problem import (
    CHECKING,
    NEIGHBORS,
    PILOT,
    SUBSAMPLES,
    Draws,
    Posterior,
    Problem,
    named,
)
from covreg_jax.runtime.jobs import Job, Step
from covreg_jax.solvers.vecchia.geometry import VecchiaGeometry

_ON_A_SUBSAMPLE = 2.0  # a tolerance: its mode is further than that from the mode of all rows

CHECKS, _LARGE_ERROR = 6, 1.0


def run_pilot(
    problem: Problem, random: np.random.Generator
) -> Job[tuple[Problem, tuple[str, ...]]]:
    """The problem with a start near its mode and a system that suits it, and notes on that."""
    geometry = problem.plan.solver.geometry(problem.sites)
    if geometry is None or problem.plan.sampler.prepares:
        return problem, ()
    if problem.plan.pilot_rows:
        return (yield from _from_some_rows(problem, cast(VecchiaGeometry, geometry), random))
    problem, geometry = yield from learn_geometry(problem, geometry, random)
    return problem, geometry.notes


def _from_some_rows(
    problem: Problem, geometry: VecchiaGeometry, random: np.random.Generator
) -> Job[tuple[Problem, tuple[str, ...]]]:
    """The search for modes has a cost that does not grow with the rows, which are prepared once."""
    plan, structure = problem.plan, problem.structure
    assert plan.surrogate and plan.pilot_rows
    rows = geometry.pilot_rows(problem.sites, plan.pilot_rows, random)
    some: dict[str, Any] = {"sites": problem.sites.take(rows), "response": problem.response[rows]}
    small = prepare_system(
        replace(problem, **some, plan=plan.surrogate, group_sizes=None), geometry
    )
    small, _ = yield from named(learn_geometry(small, geometry, random), PILOT)
    if not np.isfinite(small.start.value):
        return prepare_system(problem, geometry), geometry.notes
    small = replace(small, plan=replace(small.plan, sampler=plan.sampler))
    candidates = yield from named(rough_modes(small, small.start, random), PILOT)
    # This step announces the work on the host that follows it.
    params = yield from named(params_at(problem.posterior.prior, candidates[0].theta), NEIGHBORS)
    geometry, _ = geometry.refitted(structure, params, problem.sites, last=True)
    problem = prepare_system(problem, geometry)
    best = yield from named(_highest_of(problem, candidates, random), SUBSAMPLES)
    return replace(problem, start=best), geometry.notes


def _highest_of(
    problem: Problem, candidates: list[Point], random: np.random.Generator
) -> Job[Point]:
    """Ever larger subsamples bring the best two modes nearer, until one is plainly higher."""
    stages = [
        (subsampled(problem, n, random), n / len(problem.response)) for n in problem.plan.subsamples
    ]
    for stage, share in [*stages, (with_information_sample(problem, random), 1.0)]:
        if share == 1 and len(candidates) == 1:
            break
        tolerance, margin = _ON_A_SUBSAMPLE / share, DECISIVE * (1 / share - 1)
        ends = yield from optimise(stage, candidates[:1], None, tolerance)
        ends += yield from optimise(
            stage, candidates[1:2], None, tolerance, floor=ends[0].point.value - margin
        )
        candidates = distinct(ends, problem.symmetry.sign_flip, margin) or candidates
    return candidates[0]


def with_check(problem: Problem, draws: Draws) -> Job[Draws]:
    """With the error that a more accurate solver shows at a few of the draws."""
    params, solver = draws.params, problem.plan.checking_solver
    assert solver is not None
    geometry = cast(VecchiaGeometry, solver.geometry(problem.sites))
    places = np.linspace(0, params.batch_size - 1, CHECKS).astype(int)
    chosen = params.select(np.unravel_index(places, params.batch_shape))
    typical = draws.mode or chosen.select(0)
    geometry, _ = geometry.refitted(problem.structure, typical, problem.sites, last=True)
    better = prepare_system(replace(problem, plan=replace(problem.plan, solver=solver)), geometry)
    calls = [x.call(_log_marginal, chosen)._replace(long=False) for x in (problem, better)]
    rough, true = yield Step(calls, CHECKING)
    error, remedy = float(np.std(true - rough, ddof=1)), f"Use solver=cr.{solver!r}"
    return with_error(draws, error, f"{CHECKS} draws", f"that of {solver!r}", remedy)


def with_error(draws: Draws, error: float, where: str, truth: str, remedy: str) -> Draws:
    note = (
        f"At {where}, the approximate log likelihood differed from {truth} with an sd of "
        f"{error:.2f}. That is about the most, in posterior sds, by which a parameter is off."
    )
    draws = draws._replace(statistics=draws.statistics | {"likelihood_error": error})
    if error <= _LARGE_ERROR:
        return draws._replace(notes=(*draws.notes, note))
    return draws._replace(doubts=(*draws.doubts, f"{note} {remedy} if the parameters matter."))


def _log_marginal(posterior: Posterior, params: Params) -> jax.Array:
    return posterior.log_marginal(params)[0]
