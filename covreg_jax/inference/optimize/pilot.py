"""What comes before a fit under an approximate solver: its geometry, and a start near the mode."""

from dataclasses import replace
from typing import Any

import numpy as np

from covreg_jax.inference.evaluation import Point, params_at
from covreg_jax.inference.optimize.geometry_fit import learn_geometry, prepared
from covreg_jax.inference.optimize.mode import optimise
from covreg_jax.inference.optimize.multistart import DECISIVE, distinct, rough_modes
from covreg_jax.inference.optimize.subsample import subsampled, with_information_sample
from covreg_jax.inference.problem import Problem
from covreg_jax.inference.progress import NEIGHBORS, PILOT, SUBSAMPLES, named
from covreg_jax.runtime.jobs import Job

_ON_A_SUBSAMPLE = 0.5  # a tolerance: its mode is further than that from the mode of all rows


def piloted(problem: Problem, random: np.random.Generator) -> Job[tuple[Problem, tuple[str, ...]]]:
    """The problem with a start near its mode and a system that suits it, and notes on that."""
    geometry: Any = problem.plan.solver.geometry(problem.sites)
    if geometry is None:
        return problem, ()
    if problem.plan.pilot_rows:
        return (yield from _from_some_rows(problem, geometry, random))
    problem, geometry = yield from learn_geometry(problem, geometry, random, final=True)
    return problem, geometry.notes


def _from_some_rows(
    problem: Problem, geometry: Any, random: np.random.Generator
) -> Job[tuple[Problem, tuple[str, ...]]]:
    """The search for modes has a cost that does not grow with the rows, which are prepared once."""
    plan, structure = problem.plan, problem.structure
    assert plan.surrogate is not None
    rows = geometry.pilot_rows(problem.sites, plan.pilot_rows, random)
    some: dict[str, Any] = {"sites": problem.sites.take(rows), "response": problem.response[rows]}
    small = prepared(replace(problem, **some, plan=plan.surrogate, group_sizes=None), geometry)
    small, _ = yield from named(learn_geometry(small, geometry, random, final=False), PILOT)
    if not np.isfinite(small.start.value):
        return prepared(problem, geometry), geometry.notes
    small = replace(small, plan=replace(small.plan, sampler=plan.sampler))
    rivals = yield from named(rough_modes(small, small.start, random), PILOT)
    # This step announces the work on the host that follows it.
    params = yield from named(params_at(problem.posterior.prior, rivals[0].theta), NEIGHBORS)
    geometry, _ = geometry.refitted(structure, params, problem.sites, last=True)
    problem = prepared(problem, geometry)
    best = yield from named(_highest_of(problem, rivals, random), SUBSAMPLES)
    return replace(problem, start=best), geometry.notes


def _highest_of(problem: Problem, rivals: list[Point], random: np.random.Generator) -> Job[Point]:
    """Ever larger subsamples bring the best two modes nearer, until one is plainly higher."""
    stages = [
        (subsampled(problem, n, random), n / len(problem.response)) for n in problem.plan.subsamples
    ]
    for stage, share in [*stages, (with_information_sample(problem, random), 1.0)]:
        if share == 1 and len(rivals) == 1:
            break
        tolerance, margin = _ON_A_SUBSAMPLE / share, DECISIVE * (1 / share - 1)
        ends = yield from optimise(stage, rivals[:1], None, tolerance)
        ends += yield from optimise(
            stage, rivals[1:2], None, tolerance, floor=ends[0].point.value - margin
        )
        rivals = distinct(ends, problem.symmetry.sign_flip, margin) or rivals
    return rivals[0]
