"""The posterior's highest mode, through subsamples where the data are large."""

from itertools import pairwise

import numpy as np

from covreg_jax.errors import CovregError
from covreg_jax.inference import evaluation
from covreg_jax.inference.evaluation import Point
from covreg_jax.inference.optimize.bfgs import Optimum, maximise
from covreg_jax.inference.optimize.laplace import Laplace, approximate, differences
from covreg_jax.inference.optimize.subsample import subsample_schedule, subsampled
from covreg_jax.inference.problem import Problem
from covreg_jax.runtime.jobs import Call, Job, taken

ROUGH, _FINE_IF_LARGE = 0.05, 5e-3  # tolerances in log density: on a subsample, and after it
_STEEP = 5.0  # curvature, over the sample's error in the gradient


def find_mode(
    problem: Problem,
    random: np.random.Generator,
    *,
    starts: int | None = None,
    tolerance: float = 1e-5,
    soon: tuple[Call, ...] = (),
) -> Job[Laplace]:
    """Optimise from several starts, and measure the curvature at the highest end."""
    if not problem.plan.subsamples:
        thetas = starting_points(problem, random, starts or problem.plan.starts)
        ends = yield from maximise(problem, thetas, None, tolerance, soon=soon)
    else:
        thetas = starting_points(problem, random, starts or (problem.start is not None) or None)
        tolerance = max(tolerance, _FINE_IF_LARGE)
        stages = [stage for stage, _ in subsample_schedule(problem, random)]
        ends = yield from _through_subsamples(stages, thetas, tolerance, soon)
    point = highest(ends)
    if not np.isfinite(point.value):
        raise CovregError(
            "The covariance matrix has no Cholesky factor at any starting point. Check that a "
            "correlation or kernel form of your own is positive definite, and that the priors "
            "suit the data's units."
        )
    laplace = yield from _approximate_cheaply(problem, point, random)
    laplace = yield from restarted(problem, laplace, tolerance)
    return laplace._replace(evaluations=sum(end.evaluations for end in ends) + laplace.evaluations)


def highest(ends: list[Optimum]) -> Point:
    return max((end.point for end in ends), key=lambda point: point.value)


def restarted(problem: Problem, laplace: Laplace, tolerance: float) -> Job[Laplace]:
    """If the search stopped short of a mode, go on once more with the curvature found there."""
    if laplace.at_mode:
        return laplace
    (end,) = yield from maximise(problem, [laplace.point.theta], laplace.root, tolerance)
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
        return problem.start
    if number == 0:  # but the gradient in Γ vanishes at Γ = 0
        return np.where(problem.symmetry.sign_flip < 0, theta, 0.0)
    return theta


def _through_subsamples(
    stages: list[Problem], thetas: list[np.ndarray], tolerance: float, soon: tuple[Call, ...]
) -> Job[list[Optimum]]:
    """Each sample's mode and curvature leave only a few steps on the next, and last on all rows."""
    ends = yield from maximise(stages[0], thetas, None, ROUGH, soon=soon)
    for sample, larger in pairwise(stages):
        if np.isfinite((point := highest(ends)).value):
            root = (yield from approximate(sample, point)).root
            enough = tolerance if larger is stages[-1] else ROUGH
            ends = yield from maximise(larger, [point.theta], root, enough)
    return ends


def _approximate_cheaply(
    problem: Problem, point: Point, random: np.random.Generator
) -> Job[Laplace]:
    """A subsample measures the steep directions well. The others take a pass over all rows."""
    if len(problem.plan.subsamples) < 2:
        return (yield from approximate(problem, point))
    sample = subsampled(problem, problem.plan.subsamples[-1], random)
    there = taken(
        (yield from evaluation.points(sample, point.theta[None], "Measuring curvature")), 0
    )
    hessian, slopes = yield from differences(sample, there, np.eye(len(point.theta)))
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    # A curved ridge turns the sample's error in the gradient into one of like size in curvature.
    flat = axes[:, curvatures < _STEEP * np.linalg.norm(there.gradient - point.gradient)]
    exact, exact_slopes = yield from differences(problem, point, flat.T)
    steep = np.eye(len(axes)) - flat @ flat.T
    hessian = steep @ hessian @ steep + flat @ exact + (flat @ exact @ steep).T
    laplace = Laplace.of(point, hessian, slopes @ steep + exact_slopes @ flat.T, len(exact))
    note = (
        f"The curvature in the {len(axes) - len(exact)} best determined of {len(axes)} directions "
        "was measured on a subsample of the rows."
    )
    return laplace._replace(notes=(note,)) if len(exact) < len(axes) else laplace
