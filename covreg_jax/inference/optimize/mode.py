"""The posterior's mode, and the normal approximation there."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from covreg_jax.errors import CovregError
from covreg_jax.inference.mcmc.chains import chunk_length
from covreg_jax.inference.optimize import lbfgs
from covreg_jax.inference.optimize.lbfgs import Point
from covreg_jax.inference.posterior import Posterior
from covreg_jax.inference.problem import Problem
from covreg_jax.runtime.jobs import Call, Job, Step
from covreg_jax.solvers.vecchia.system import VecchiaSystem

GRADIENT_COST = 4  # in likelihoods
_MOST_EVALUATIONS = 600
_STATES_IN_A_CALL = 8
_DIFFERENCE = 1e-5
_FLATTEST = 0.04  # curvature in θ: no direction is given an sd above 5
ROUGH, _FINE_IF_LARGE = 0.05, 5e-3  # tolerances in log density: on a subsample, and after it
_LEAST_SAMPLE, _SAMPLE_PER_DIMENSION = 3000, 150  # rows
_LARGER_SAMPLE = 5  # times as many
_STEEP = 5.0  # curvature, over the sample's error in the gradient
_NEAR_ENOUGH = 0.02  # in log density, as Newton's method would predict it


class Laplace(NamedTuple):
    point: Point
    root: np.ndarray  # of θ's covariance
    beta_slopes: np.ndarray  # how β's mean follows θ
    at_peak: bool  # false if the search ended on a slope, a saddle or a plateau
    evaluations: int
    notes: tuple[str, ...] = ()

    @property
    def log_evidence(self) -> float:
        volume = np.linalg.slogdet(self.root)[1] + len(self.root) * np.log(2 * np.pi) / 2
        return float(self.point.value + volume)


def find_mode(
    problem: Problem,
    random: np.random.Generator,
    *,
    starts: int | None = None,
    tolerance: float = 1e-5,
    soon: tuple[Call, ...] = (),
) -> Job[Laplace]:
    """Climb from several starts, and measure the curvature at the highest end."""
    sample = subsampled(problem, random)
    if sample is problem:
        starts = starts or (4 if problem.posterior.system.seconds < 0.02 else 2)
    elif problem.start is not None:
        starts = starts or 1
    thetas = starting_points(problem, random, starts)
    if sample is problem:
        ends = yield from climb(problem, thetas, None, tolerance, soon=soon)
    else:
        tolerance = max(tolerance, _FINE_IF_LARGE)
        ladder = [sample, subsampled(problem, random, _LARGER_SAMPLE), problem]
        ends = yield from _climb_through_samples(ladder, thetas, tolerance, soon)
    evaluations = sum(int(end.evaluations) for end in ends)
    point = max((end.best for end in ends), key=lambda point: point.value)
    if not np.isfinite(point.value):
        raise CovregError(
            "The covariance matrix has no Cholesky factor at any starting point. Check that a "
            "correlation or kernel form of your own is positive definite, and that the priors "
            "suit the data's units."
        )
    laplace = yield from _approximate_cheaply(problem, point, random)
    laplace = yield from settled(problem, laplace, tolerance)
    return laplace._replace(evaluations=evaluations + laplace.evaluations)


def settled(problem: Problem, laplace: Laplace, tolerance: float) -> Job[Laplace]:
    """If the search stopped short of a peak, go on once more with the curvature found there."""
    if laplace.at_peak:
        return laplace
    (end,) = yield from climb(problem, [laplace.point.theta], laplace.root, tolerance)
    again = yield from approximate(problem, end.best)
    return again._replace(
        evaluations=laplace.evaluations + int(end.evaluations) + again.evaluations
    )


def is_large(problem: Problem, times: int = 1) -> bool:
    """Whether a subsample would save much."""
    sampled = isinstance(problem.posterior.system, VecchiaSystem)
    return sampled and len(problem.response) >= 3 * times * _sample_size(problem)


def subsampled(problem: Problem, random: np.random.Generator, times: int = 1) -> Problem:
    """A cheap estimate of a large problem, for the same compiled programs. A small one stays."""
    if not is_large(problem, times):
        return problem
    system = problem.posterior.system.subsample(times * _sample_size(problem), random)  # type: ignore[attr-defined]
    return replace(problem, posterior=Posterior(problem.posterior.prior, system))


def subsample_schedule(
    problem: Problem, random: np.random.Generator
) -> Iterator[tuple[Problem, float]]:
    """Ever larger subsamples and last the whole problem, each with its share of the rows."""
    for times in (1, _LARGER_SAMPLE):
        if is_large(problem, times):
            share = times * _sample_size(problem) / len(problem.response)
            yield subsampled(problem, random, times), share
    yield problem, 1.0


def _sample_size(problem: Problem) -> int:
    for_each = _SAMPLE_PER_DIMENSION * problem.posterior.prior.size
    return max(_LEAST_SAMPLE, for_each, len(problem.response) // 60)


def _climb_through_samples(
    problems: list[Problem], thetas: list[np.ndarray], tolerance: float, soon: tuple[Call, ...]
) -> Job[list[lbfgs.State]]:
    """Each sample's mode and curvature leave only a few steps on the next, and last on all rows."""
    ends = yield from climb(problems[0], thetas, None, ROUGH, soon=soon)
    for sample, larger in pairwise(problems):
        point = max((end.best for end in ends), key=lambda point: point.value)
        if larger is sample or not np.isfinite(point.value):
            continue
        root = (yield from approximate(sample, point)).root
        enough = tolerance if larger is problems[-1] else ROUGH
        (first,) = yield from climb(larger, [point.theta], root, enough, most=1)
        # L-BFGS begins with a step of one sd, but this curvature is good enough for Newton's.
        newton = float(np.linalg.norm(root.T @ first.best.gradient))
        longest = 1 / max(float(np.linalg.norm(root @ first.direction)), 1e-300)
        first = first._replace(length=np.float64(min(max(newton, 1.0), longest)))
        ends = yield from _climb_on(larger, [first], enough, _MOST_EVALUATIONS)
    return ends


def _approximate_cheaply(
    problem: Problem, point: Point, random: np.random.Generator
) -> Job[Laplace]:
    """A subsample measures the steep directions well. The others take a pass over all rows."""
    sample = subsampled(problem, random, _LARGER_SAMPLE)
    if sample is problem:
        return (yield from approximate(problem, point))
    (there,) = yield from evaluate(sample, [point.theta], "Measuring curvature")
    hessian, slopes = yield from _differences(sample, there, np.eye(len(point.theta)))
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    # A curved ridge turns the sample's error in the gradient into one of like size in curvature.
    flat = axes[:, curvatures < _STEEP * np.linalg.norm(there.gradient - point.gradient)]
    exact, exact_slopes = yield from _differences(problem, point, flat.T)
    steep = np.eye(len(axes)) - flat @ flat.T
    hessian = steep @ hessian @ steep + flat @ exact + (flat @ exact @ steep).T
    slopes = slopes @ steep + exact_slopes @ flat.T
    note = (
        f"The curvature in the {len(axes) - len(exact)} best determined of {len(axes)} directions "
        "was measured on a subsample of the rows."
    )
    laplace = _laplace(point, hessian, slopes, len(exact))
    return laplace._replace(notes=(note,) * (len(exact) < len(axes)))


def starting_points(
    problem: Problem, random: np.random.Generator, count: int | None = None
) -> list[np.ndarray]:
    """By default one, or a few where Γ may have a mode for each way that it can point."""
    return [
        starting_point(problem, random, k)
        for k in range(count or 1 + 2 * problem.sign_unidentified)
    ]


def starting_point(problem: Problem, random: np.random.Generator, number: int) -> np.ndarray:
    """The first is the centre of the data's scales. Later ones scatter around it."""
    prior = problem.posterior.prior
    theta = random.normal(scale=0.4, size=prior.size)
    if number == 0 and problem.start is not None:
        return problem.start
    if number == 0:
        central = np.zeros(prior.size)
        if problem.sign_unidentified:  # the gradient in Γ vanishes at Γ = 0
            central[prior.slices["gamma"]] = theta[prior.slices["gamma"]]
        return central
    return theta


def climb(
    problem: Problem,
    thetas: list[np.ndarray],
    root: np.ndarray | None,
    tolerance: float,
    *,
    most: int = _MOST_EVALUATIONS,
    soon: tuple[Call, ...] = (),
) -> Job[list[lbfgs.State]]:
    states = [lbfgs.init(problem.posterior, theta, root) for theta in thetas]
    return (yield from _climb_on(problem, states, tolerance, most, soon))


def _climb_on(
    problem: Problem,
    states: list[lbfgs.State],
    tolerance: float,
    most: int,
    soon: tuple[Call, ...] = (),
) -> Job[list[lbfgs.State]]:
    chunk = chunk_length(problem, GRADIENT_COST, most)
    for done in range(0, most, chunk):
        going = [k for k, state in enumerate(states) if not state.converged]
        if not going:
            break
        step = Step([], "Finding the mode", done, max(done + chunk, 60), soon)
        budget = min(chunk, most - done)
        results = yield from _advanced(problem, [states[k] for k in going], budget, tolerance, step)
        for k, state in zip(going, results, strict=True):
            states[k] = state
    return states


def evaluate(problem: Problem, thetas: list[np.ndarray], stage: str) -> Job[list[Point]]:
    """The density and its gradient at some points, by the program that also climbs."""
    states = [lbfgs.init(problem.posterior, theta) for theta in thetas]
    chunk, points = 2 * chunk_length(problem, GRADIENT_COST, len(states) or 1), []
    for done in range(0, len(states), chunk):
        step = Step([], stage, done, len(states))
        ends = yield from _advanced(problem, states[done : done + chunk], 1, 0.0, step)
        points += [end.best for end in ends]
    return points


def approximate(problem: Problem, point: Point) -> Job[Laplace]:
    """Curvature from differences of the exact gradient."""
    hessian, slopes = yield from _differences(problem, point, np.eye(len(point.theta)))
    return _laplace(point, hessian, slopes, len(hessian))


def _differences(
    problem: Problem, point: Point, directions: np.ndarray
) -> Job[tuple[np.ndarray, np.ndarray]]:
    """For each direction: a row of curvatures, and a column of β's slopes. Zeros if undefined."""
    thetas = list(point.theta + _DIFFERENCE * directions)
    near = yield from evaluate(problem, thetas, "Measuring curvature")
    rows, slopes = np.zeros(directions.shape), np.zeros((len(point.beta), len(near)))
    undefined = directions[[not np.isfinite(other.value) for other in near]]
    for k, other in enumerate(near):
        if np.isfinite(other.value):
            rows[k], slopes[:, k] = point.gradient - other.gradient, other.beta - point.beta
    return (rows - rows @ undefined.T @ undefined) / _DIFFERENCE, slopes / _DIFFERENCE


def _laplace(point: Point, hessian: np.ndarray, slopes: np.ndarray, evaluations: int) -> Laplace:
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    root = axes / np.sqrt(np.maximum(np.abs(curvatures), _FLATTEST))
    gain = np.sum((root.T @ point.gradient) ** 2) / 2
    at_peak = bool(gain < _NEAR_ENOUGH and curvatures.min() > _FLATTEST)
    # The symmetric root, unlike the axes, does not jump when rounding reorders equal curvatures.
    return Laplace(point, root @ axes.T, slopes, at_peak, evaluations)


def _advanced(
    problem: Problem, states: list[lbfgs.State], most: int, tolerance: float, step: Step
) -> Job[list[lbfgs.State]]:
    """Cheap climbs go several to a call, which saves dispatches and evens out the loads."""
    group_sizes = (
        _STATES_IN_A_CALL if problem.is_inexpensive and jax.default_backend() == "cpu" else 1
    )
    calls = 2 * -(-len(states) // (2 * group_sizes))
    parts = [part for part in np.array_split(np.arange(len(states)), calls) if len(part)]

    def call(part: np.ndarray) -> Call:
        stacked = jax.tree.map(
            lambda *x: np.array(x), *(states[k] for k in np.resize(part, group_sizes))
        )
        limits = np.int64(len(part)), np.int64(most), np.float64(tolerance)
        return problem.call(lbfgs.climb, stacked, *limits)

    results = yield step._replace(calls=list(map(call, parts)))
    return [
        jax.tree.map(itemgetter(k), result)
        for part, result in zip(parts, results, strict=True)
        for k in range(len(part))
    ]
