"""The posterior's highest mode."""

from typing import Any

import numpy as np

from covreg_jax.errors import CovregError
from covreg_jax.inference.evaluation import Point
from covreg_jax.inference.optimize import scoring
from covreg_jax.inference.optimize.bfgs import MOST_EVALUATIONS, Optimum, maximise
from covreg_jax.inference.optimize.laplace import Laplace, approximate
from covreg_jax.inference.optimize.subsample import with_information_sample
from covreg_jax.inference.problem import Problem
from covreg_jax.runtime.jobs import Call, Job, together

ROUGH = 0.05  # a tolerance in log density
_FINEST_SCORING = 1e-3  # differences limit its precision


def find_mode(
    problem: Problem,
    random: np.random.Generator,
    *,
    starts: int | None = None,
    tolerance: float = 1e-5,
    soon: tuple[Call, ...] = (),
) -> Job[Laplace]:
    """Optimise from several starts, and measure the curvature at the highest end."""
    if problem.plan.pilot_rows and problem.start is not None:  # the pilot has searched
        problem, point, tolerance = (
            with_information_sample(problem, random),
            problem.start,
            problem.plan.tolerance,
        )
        ends = yield from optimise(problem, [point], None, tolerance, soon=soon)
    else:
        thetas = starting_points(problem, random, starts or problem.plan.starts)
        ends = yield from optimise(problem, thetas, None, tolerance, soon=soon)
    point = highest(ends)
    if not np.isfinite(point.value):
        raise CovregError(
            "The covariance matrix has no Cholesky factor at any starting point. Check that a "
            "correlation or kernel form of your own is positive definite, and that the priors "
            "suit the data's units."
        )
    laplace = yield from approximate(problem, point)
    laplace = yield from restarted(problem, laplace, tolerance)
    return laplace._replace(evaluations=sum(end.evaluations for end in ends) + laplace.evaluations)


def optimise(
    problem: Problem,
    starts: Any,
    root: np.ndarray | None,
    tolerance: float,
    *,
    most: int = MOST_EVALUATIONS,
    soon: tuple[Call, ...] = (),
    floor: float = -np.inf,
) -> Job[list[Optimum]]:
    """From each θ or `Point`: by scoring where the plan allows it, and otherwise by BFGS."""
    if problem.plan.scoring and tolerance >= _FINEST_SCORING:
        return together(
            [scoring.search(problem, start, tolerance, most, floor) for start in starts]
        )
    thetas = [start.theta if isinstance(start, Point) else start for start in starts]
    return maximise(problem, thetas, root, tolerance, most=most, soon=soon)


def highest(ends: list[Optimum]) -> Point:
    return max((end.point for end in ends), key=lambda point: point.value)


def restarted(problem: Problem, laplace: Laplace, tolerance: float) -> Job[Laplace]:
    """If the search stopped short of a mode, go on once more with the curvature found there."""
    if laplace.at_mode:
        return laplace
    (end,) = yield from optimise(problem, [laplace.point.theta], laplace.root, tolerance)
    again = yield from approximate(problem, end.point)
    return again._replace(evaluations=laplace.evaluations + end.evaluations + again.evaluations)


def starting_points(
    problem: Problem, random: np.random.Generator, count: int | None = None
) -> list[np.ndarray]:
    """By default one, or a few where Γ may have a mode for each way that it can point."""
    count = count or (3 if problem.symmetry.sign_unidentified else 1)
    return [starting_point(problem, random, k) for k in range(count)]


def starting_point(problem: Problem, random: np.random.Generator, number: int) -> np.ndarray:
    """The first is the centre of the data's scales. Later ones scatter around it."""
    theta = random.normal(scale=0.4, size=problem.posterior.prior.size)
    if number == 0 and problem.start is not None:
        return problem.start.theta if isinstance(problem.start, Point) else problem.start
    if number == 0:  # but the gradient in Γ vanishes at Γ = 0
        return np.where(problem.symmetry.is_unsigned, theta, 0.0)
    return theta
