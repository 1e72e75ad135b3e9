"""Looking for all the modes.

A quadratic kernel often has one for each way that Γ can point. A prior on eigenvalues and a bounded
angle has one for each order of the eigenvalues. Where covariates are in both the variance and the
kernel, the data fix little but their ratio, and the two may rise together or fall together.
"""

from dataclasses import replace

import numpy as np

from covreg_jax.inference.optimize.lbfgs import Point, State
from covreg_jax.inference.optimize.mode import (
    ROUGH,
    Laplace,
    approximate,
    climb,
    find_mode,
    is_large,
    settled,
    starting_points,
    subsample_schedule,
)
from covreg_jax.inference.posterior import Posterior
from covreg_jax.inference.problem import Problem
from covreg_jax.priors.blocks import SpectralBaseline
from covreg_jax.runtime.jobs import Call, Job, together
from covreg_jax.solvers.vecchia.solver import Vecchia

_DEAR_SECONDS = 0.02  # for a likelihood
_NARROW, _FOR_SLOPES, _FOR_EIGENVALUES = 0.3, 0.8, 1.5  # sds of the starts, in θ
_STARTS_PER_ELEMENT = 4  # that is scattered widely
_MOST_STARTS, _FEW_STARTS = 32, 12
_LARGE_EFFORT = 48  # starts times parameters, since both a sample and a climb grow with these
_MOST_MODES, _MOST_DEAR_MODES = 8, 3
_NEGLIGIBLE = 8.0  # below the highest, in log density
_SCOUT, _SCOUT_ERROR = Vecchia(15), 12.0  # in a gap between modes
_NEAR = 5e-3  # to a mode, in log density: enough to start chains
_MOST_SCOUTING = 80  # gradients for a start
_SAME_MODE = 0.6  # in θ
# A gap D that is measured on a share p of the rows is about √(pD/2) standard errors.
_DECISIVE = 40.0  # pD


def sign_flip_of(problem: Problem) -> np.ndarray:
    """−1 for the coordinates of θ that can change sign together, and 1 for the others."""
    prior = problem.posterior.prior
    sign_flip = np.ones(prior.size)
    if problem.sign_unidentified:
        sign_flip[prior.slices["gamma"]] = -1
    return sign_flip


def opposite(problem: Problem, theta: np.ndarray) -> np.ndarray:
    """A start at which variance and range fall together where they rose together."""
    slices, turned = problem.posterior.prior.slices, theta.copy()
    turned[np.r_[slices["alpha"], slices["gamma"]]] *= -1
    if problem.structure.form.kind == "linked":  # each row of Γ begins with a level
        levels = np.r_[slices["gamma"]][:: problem.sites.designs["kernel"].shape[1]]
        turned[levels] = theta[levels]
    return turned


def find_modes(
    problem: Problem,
    random: np.random.Generator,
    *,
    starts: int | None = None,
    thorough: bool = False,
    tolerance: float = _NEAR,
    soon: tuple[Call, ...] = (),
) -> Job[list[Laplace]]:
    """Distinct modes, the highest first. `thorough` takes more starts, where they are cheap."""
    scatter = _scatter_of_starts(problem)
    if scatter is not None and is_large(problem) and starts:  # more than the pilot's search
        best = yield from rough_mode(problem, random, starts)
        if np.isfinite(best.value):
            problem, starts = replace(problem, start=best.theta), 1
    if scatter is None or is_large(problem):
        found = find_mode(problem, random, starts=starts, tolerance=tolerance, soon=soon)
        return [(yield from found)]
    sign_flip, scout, cheap = sign_flip_of(problem), _scouting(problem), problem.is_inexpensive
    most = _MOST_STARTS if thorough and cheap else _FEW_STARTS
    count = starts or min(_STARTS_PER_ELEMENT * int((scatter > _NARROW).sum()), most)
    thetas = list(random.normal(size=(count, len(sign_flip))) * scatter)
    thetas[0] = thetas[0] if problem.start is None else problem.start
    ends = yield from climb(scout, thetas, None, _NEAR, most=_MOST_SCOUTING, soon=soon)
    margin = _NEGLIGIBLE + _SCOUT_ERROR * (scout is not problem)
    rough = _distinct([end.best for end in ends], sign_flip, margin)
    points, spent = rough[: _MOST_MODES if cheap else _MOST_DEAR_MODES], 0
    if scout is not problem or tolerance < _NEAR:
        polished = yield from together([_polished(scout, problem, p, tolerance) for p in points])
        ends, spent = ends + polished, len(points) * len(sign_flip)
        points = _distinct([end.best for end in polished], sign_flip, _NEGLIGIBLE)
    if not points:
        return [(yield from find_mode(problem, random))]  # which explains a second failure
    first, *others = yield from together([approximate(problem, point) for point in points])
    first = yield from settled(problem, first, tolerance)
    spent += sum(int(end.evaluations) for end in ends)
    return [first._replace(evaluations=first.evaluations + spent), *others]


def rough_mode(
    problem: Problem, random: np.random.Generator, starts: int | None = None
) -> Job[Point]:
    """Near the highest mode of large data. More rows judge the modes that a sample cannot."""
    sign_flip, scatter = sign_flip_of(problem), _scatter_of_starts(problem)
    thetas = starting_points(problem, random, starts if scatter is None else 1)
    ladder = subsample_schedule(problem, random)
    sample, share = next(ladder)
    points = [end.best for end in (yield from climb(sample, thetas, None, ROUGH))]
    if scatter is None or not np.isfinite(points[0].value):
        return max(points, key=lambda point: point.value)

    first = points[0].theta
    count = starts or max(_LARGE_EFFORT // len(sign_flip), 2 + problem.sign_unidentified)
    others = [opposite(problem, first)] * problem.has_reflection
    others += list(random.normal(size=(count, len(sign_flip))) * scatter)
    root = (yield from approximate(sample, points[0])).root
    ends = yield from climb(sample, [first, *others][:count], root, _NEAR, most=_MOST_SCOUTING)
    while len(rivals := _distinct([end.best for end in ends], sign_flip, _DECISIVE / share)) > 1:
        if sample is problem:
            break
        smaller, (sample, share) = sample, next(ladder)
        ends = yield from together([_polished(smaller, sample, p, ROUGH) for p in rivals[:2]])
    return rivals[0] if rivals else points[0]


def _scatter_of_starts(problem: Problem) -> np.ndarray | None:
    """Wide for the coordinates in which modes differ. None where one mode is to be expected."""
    prior = problem.posterior.prior
    scatter = np.full(prior.size, _NARROW)
    if problem.has_sign_flip:
        scatter[prior.slices["gamma"]] = _FOR_SLOPES
    elif problem.has_reflection:
        scatter[prior.slices["gamma"]] = scatter[prior.slices["alpha"]] = _FOR_SLOPES
    elif isinstance(prior.blocks.get("psi"), SpectralBaseline):
        scatter[prior.slices["psi"]] = _FOR_EIGENVALUES
    else:  # turned copies of Γ, for one, would pass for other modes
        return None
    return scatter


def _polished(scout: Problem, problem: Problem, point: Point, tolerance: float) -> Job[State]:
    guess = yield from approximate(scout, point)
    return (yield from climb(problem, [point.theta], guess.root, tolerance))[0]


def _scouting(problem: Problem) -> Problem:
    """A quicker likelihood that has about the same modes. Only the starts come from it."""
    if problem.posterior.system.seconds < _DEAR_SECONDS:
        return problem
    system = _SCOUT.prepare(problem.structure, problem.sites, problem.response, problem.group_sizes)
    if system.seconds > problem.posterior.system.seconds / 2:  # as with many small groups
        return problem
    return replace(problem, posterior=Posterior(problem.posterior.prior, system))


def _distinct(points: list[Point], sign_flip: np.ndarray, margin: float) -> list[Point]:
    """One point of each mode within `margin` of the highest, which comes first."""
    distinct: list[Point] = []
    for point in sorted((p for p in points if np.isfinite(p.value)), key=lambda p: -p.value):
        gaps = [sign * point.theta - other.theta for other in distinct for sign in (1, sign_flip)]
        if not distinct or (
            np.linalg.norm(gaps, axis=1).min() > _SAME_MODE
            and point.value > distinct[0].value - margin
        ):
            distinct.append(point)
    return distinct
