"""Looking for all the modes.

A quadratic kernel often has one for each way that Γ can point. A prior on eigenvalues and a bounded
angle has one for each order of the eigenvalues. Where covariates are in both the variance and the
kernel, the data fix little but their ratio, and the two may rise together or fall together.
"""

from dataclasses import replace

import numpy as np

from covreg_jax.inference.evaluation import Point
from covreg_jax.inference.optimize.bfgs import Optimum, maximise
from covreg_jax.inference.optimize.laplace import Laplace, approximate
from covreg_jax.inference.optimize.mode import ROUGH, find_mode, highest, restarted, starting_points
from covreg_jax.inference.optimize.subsample import subsample_schedule
from covreg_jax.inference.problem import Problem
from covreg_jax.priors.blocks import SpectralPsi
from covreg_jax.runtime.jobs import Call, Job, together

_NARROW, _FOR_SLOPES, _FOR_EIGENVALUES = 0.3, 0.8, 1.5  # sds of the starts, in θ
_STARTS_PER_ELEMENT = 4  # that is scattered widely
_FEW_STARTS = 12
_LARGE_EFFORT = 48  # starts times parameters, since both a sample and a search grow with these
_NEGLIGIBLE = 8.0  # below the highest, in log density
_SURROGATE_ERROR = 12.0  # in a gap between modes
_NEAR = 5e-3  # to a mode, in log density: enough to start chains
_MOST_SEARCHING = 80  # gradients for a start
_SAME_MODE = 0.6  # in θ
# A gap D that is measured on a share p of the rows is about √(pD/2) standard errors.
_DECISIVE = 40.0  # pD


def find_modes(
    problem: Problem,
    random: np.random.Generator,
    *,
    starts: int | None = None,
    thorough: bool = False,
    tolerance: float = _NEAR,
    soon: tuple[Call, ...] = (),
) -> Job[list[Laplace]]:
    """Distinct modes, the highest first. `thorough` takes more starts, where the plan has them."""
    scatter, plan = _scatter_of_starts(problem), problem.plan
    if scatter is not None and plan.subsamples and starts:  # more than the pilot's search
        best = yield from rough_mode(problem, random, starts)
        if np.isfinite(best.value):
            problem, starts = replace(problem, start=best.theta), 1
    if scatter is None or plan.subsamples:
        found = find_mode(problem, random, starts=starts, tolerance=tolerance, soon=soon)
        return [(yield from found)]
    sign_flip, surrogate = problem.symmetry.sign_flip, _surrogate(problem)
    most = plan.most_starts if thorough else _FEW_STARTS
    count = starts or min(_STARTS_PER_ELEMENT * int((scatter > _NARROW).sum()), most)
    thetas = random.normal(size=(count, len(scatter))) * scatter
    thetas[0] = thetas[0] if problem.start is None else problem.start
    ends = yield from maximise(surrogate, thetas, None, _NEAR, most=_MOST_SEARCHING, soon=soon)
    margin = _NEGLIGIBLE if surrogate is problem else _NEGLIGIBLE + _SURROGATE_ERROR
    points, spent = _distinct(ends, sign_flip, margin)[: plan.most_modes], 0
    if surrogate is not problem or tolerance < _NEAR:
        refined = yield from together([_refined(surrogate, problem, p, tolerance) for p in points])
        ends, spent = ends + refined, len(points) * len(scatter)
        points = _distinct(refined, sign_flip, _NEGLIGIBLE)
    if not points:
        return [(yield from find_mode(problem, random))]  # which explains a second failure
    first, *others = yield from together([approximate(problem, point) for point in points])
    first = yield from restarted(problem, first, tolerance)
    spent += sum(end.evaluations for end in ends)
    return [first._replace(evaluations=first.evaluations + spent), *others]


def rough_mode(
    problem: Problem, random: np.random.Generator, starts: int | None = None
) -> Job[Point]:
    """Near the highest mode of large data. More rows judge the modes that a sample cannot."""
    symmetry, scatter = problem.symmetry, _scatter_of_starts(problem)
    thetas = starting_points(problem, random, starts if scatter is None else 1)
    schedule = subsample_schedule(problem, random)
    sample, share = next(schedule)
    first = highest((yield from maximise(sample, thetas, None, ROUGH)))
    if scatter is None or not np.isfinite(first.value):
        return first
    count = starts or max(_LARGE_EFFORT // len(scatter), 3 if symmetry.sign_unidentified else 2)
    thetas = [first.theta]
    if symmetry.has_reflection:
        thetas.append(symmetry.reflected(first.theta))
    thetas += list(random.normal(size=(count, len(scatter))) * scatter)
    root = (yield from approximate(sample, first)).root
    ends = yield from maximise(sample, thetas[:count], root, _NEAR, most=_MOST_SEARCHING)
    while len(rivals := _distinct(ends, symmetry.sign_flip, _DECISIVE / share)) > 1:
        if sample is problem:
            break
        smaller, (sample, share) = sample, next(schedule)
        ends = yield from together([_refined(smaller, sample, p, ROUGH) for p in rivals[:2]])
    return rivals[0] if rivals else first


def _scatter_of_starts(problem: Problem) -> np.ndarray | None:
    """Wide for the coordinates in which modes differ. None where one mode is to be expected."""
    prior, symmetry = problem.posterior.prior, problem.symmetry
    scatter = np.full(prior.size, _NARROW)
    if symmetry.has_sign_flip:
        scatter[prior.slices["gamma"]] = _FOR_SLOPES
    elif symmetry.has_reflection:
        scatter[prior.slices["gamma"]] = scatter[prior.slices["alpha"]] = _FOR_SLOPES
    elif isinstance(prior.blocks.get("psi"), SpectralPsi):
        scatter[prior.slices["psi"]] = _FOR_EIGENVALUES
    else:  # rotated copies of Γ, for one, would pass for other modes
        return None
    return scatter


def _refined(rough: Problem, problem: Problem, point: Point, tolerance: float) -> Job[Optimum]:
    guess = yield from approximate(rough, point)
    return (yield from maximise(problem, [point.theta], guess.root, tolerance))[0]


def _surrogate(problem: Problem) -> Problem:
    """A quicker likelihood that has about the same modes. Only the starts come from it."""
    if (solver := problem.plan.search_solver) is None:
        return problem
    system = solver.prepare(problem.structure, problem.sites, problem.response, problem.group_sizes)
    return replace(problem, posterior=replace(problem.posterior, system=system))


def _distinct(ends: list[Optimum], sign_flip: np.ndarray, margin: float) -> list[Point]:
    """One point of each mode within `margin` of the highest, which comes first."""
    distinct: list[Point] = []
    points = (end.point for end in ends if np.isfinite(end.point.value))
    for point in sorted(points, key=lambda point: -point.value):
        gaps = [sign * point.theta - other.theta for other in distinct for sign in (1, sign_flip)]
        if not distinct or (
            np.linalg.norm(gaps, axis=1).min() > _SAME_MODE
            and point.value > distinct[0].value - margin
        ):
            distinct.append(point)
    return distinct
