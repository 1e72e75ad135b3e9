"""A cheap first fit to large data, which learns how to order the rows and choose neighbours."""

import dataclasses

import numpy as np

from covreg_jax.inference.optimize.lbfgs import Point
from covreg_jax.inference.optimize.map import params_at
from covreg_jax.inference.optimize.mode import ROUGH, climb, is_large, starting_points, subsampled
from covreg_jax.inference.optimize.multistart import rough_mode
from covreg_jax.inference.posterior import Posterior
from covreg_jax.inference.problem import Problem
from covreg_jax.runtime.jobs import Job
from covreg_jax.solvers.vecchia.kernel_coordinates import kernel_coordinates
from covreg_jax.solvers.vecchia.metric import Metric
from covreg_jax.solvers.vecchia.solver import Vecchia

_TOLERATED_DISTORTION = 1.5
_MOST_ROUNDS = 3


def piloted(problem: Problem, random: np.random.Generator) -> Job[tuple[Problem, tuple[str, ...]]]:
    """The problem with a start near its mode and neighbours that suit it, and notes on that."""
    solver, sites, prior = problem.solver, problem.sites, problem.posterior.prior
    if not isinstance(solver, Vecchia):
        return problem, ()
    metric = plain = Metric.plain(sites)
    theta, contrasts = None, None
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        best = yield from _climbed(problem, theta, random)
        if not np.isfinite(best.value):
            break
        theta = best.theta
        params = (yield from params_at(prior, theta[None])).select(0)
        fitted = Metric.fitted(problem.structure, params, sites)
        change = metric.distortion(fitted)
        last = change < 2 * _TOLERATED_DISTORTION or not rounds_left
        contrasts = kernel_coordinates(problem.structure, params, sites) if last else None
        if change > _TOLERATED_DISTORTION or contrasts is not None:
            metric = fitted
            system = solver.prepare(
                problem.structure, sites, problem.response, problem.group_sizes, metric, contrasts
            )
            problem = dataclasses.replace(problem, posterior=Posterior(prior, system))
        if last:
            break
    note = f"The likelihood is Vecchia's approximation with {solver.neighbors} neighbours"
    if metric is not plain:
        note += f", chosen in the fitted metric (stretched {plain.distortion(metric):.1f} times)"
    notes = [f"{note}; cr.check_neighbors shows its error."]
    if contrasts is not None:
        notes.append(
            "The kernel changes sharply between near sites, so the rows were ordered by their "
            "kernels too, and packed into wider cliques."
        )
    return dataclasses.replace(problem, start=theta), tuple(notes)


def _climbed(problem: Problem, theta: np.ndarray | None, random: np.random.Generator) -> Job[Point]:
    if theta is None and is_large(problem):  # the fit itself looks for modes only in smaller data
        return (yield from rough_mode(problem, random))
    thetas = starting_points(problem, random) if theta is None else [theta]
    ends = yield from climb(subsampled(problem, random), thetas, None, ROUGH)
    return max((end.best for end in ends), key=lambda point: point.value)
