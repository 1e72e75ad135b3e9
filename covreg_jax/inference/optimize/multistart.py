"""Looking for all the modes.

A quadratic kernel often has one for each way that Γ can point. A prior on eigenvalues and a bounded
angle has one for each order of the eigenvalues. Where covariates are in both the variance and the
kernel, the data fix little but their ratio, and the two may rise together or fall together.
"""

import numpy as np

from covreg_jax.inference.evaluation import Point, densities
from covreg_jax.inference.optimize.bfgs import Optimum
from covreg_jax.inference.optimize.geometry_fit import surrogate_of
from covreg_jax.inference.optimize.laplace import Laplace, approximate
from covreg_jax.inference.optimize.mode import find_mode, optimise, restarted, starting_point
from covreg_jax.inference.problem import Problem
from covreg_jax.priors.blocks import SpectralPsi
from covreg_jax.runtime.jobs import Call, Job, together

_NARROW, _FOR_SLOPES, _FOR_EIGENVALUES = 0.3, 0.8, 1.5  # sds of the starts, in θ
_STARTS_PER_ELEMENT = 4  # that is scattered widely
_FEW_STARTS = 12
_LARGE_EFFORT = 48  # starts times parameters, since both a sample and a search grow with these
_NEGLIGIBLE = 8.0  # below the highest, in log density
_NEGLIGIBLE_IF_ROUGH = 12.0  # the same, at the mode of a quick likelihood
SURROGATE_MARGIN = 30.0  # the same, under a quick likelihood that may misjudge the gap
_NEAR = 5e-3  # to a mode, in log density: enough to start chains
_MOST_SEARCHING = 80  # gradients for a start
_SAME_MODE = 0.6  # in θ
# A gap D that is measured on a share p of the rows is about √(pD/2) standard errors.
DECISIVE = 20.0  # pD


def find_modes(
    problem: Problem,
    random: np.random.Generator,
    *,
    starts: int | None = None,
    thorough: bool = False,
    tolerance: float = _NEAR,
    margin: float = _NEGLIGIBLE,
    soon: tuple[Call, ...] = (),
) -> Job[list[Laplace]]:
    """Distinct modes, the highest first. `thorough` takes more starts, where the plan has them."""
    scatter, plan = scatter_of_starts(problem), problem.plan
    if scatter is None or plan.pilot_rows:
        found = find_mode(problem, random, starts=starts, tolerance=tolerance, soon=soon)
        return [(yield from found)]
    sign_flip, surrogate = problem.symmetry.sign_flip, (yield from surrogate_of(problem, random))
    most = plan.most_starts if thorough else _FEW_STARTS
    count = starts or min(_STARTS_PER_ELEMENT * int((scatter > _NARROW).sum()), most)
    thetas = random.normal(size=(count, len(scatter))) * scatter
    thetas[0] = thetas[0] if surrogate.start is None else starting_point(surrogate, random, 0)
    ends = yield from optimise(surrogate, thetas, None, _NEAR, most=_MOST_SEARCHING, soon=soon)
    margin = margin if surrogate is problem else SURROGATE_MARGIN
    points, spent = distinct(ends, sign_flip, margin), 0
    if surrogate is not problem:
        points = [points[k] for k, _ in (yield from ranked(problem, points))]
    points = points[: plan.most_modes]
    if surrogate is not problem or tolerance < _NEAR:
        refined = yield from together([_refined(surrogate, problem, p, tolerance) for p in points])
        ends, spent = ends + refined, len(points) * len(scatter)
        points = distinct(refined, sign_flip, _NEGLIGIBLE)
    if not points:
        return [(yield from find_mode(problem, random))]  # which explains a second failure
    first, *others = yield from together([approximate(problem, point) for point in points])
    first = yield from restarted(problem, first, tolerance)
    spent += sum(end.evaluations for end in ends)
    return [first._replace(evaluations=first.evaluations + spent), *others]


def ranked(problem: Problem, points: list[Point]) -> Job[list[tuple[int, float]]]:
    """The numbers and true densities of those rough modes that may matter, the highest first."""
    thetas = np.reshape([point.theta for point in points], (-1, problem.posterior.prior.size))
    values = (yield from densities(problem, thetas, "Finding the mode")).value
    kept = values > values.max(initial=-np.inf) - _NEGLIGIBLE_IF_ROUGH
    return [(k, values[k]) for k in np.argsort(-values) if kept[k]]


def rough_modes(problem: Problem, first: Point, random: np.random.Generator) -> Job[list[Point]]:
    """Those of a pilot's rows that more rows might show to be the highest, given a `first`."""
    symmetry, scatter = problem.symmetry, scatter_of_starts(problem)
    given = getattr(problem.plan.sampler, "starts", None)
    if scatter is None and not given:
        return [first]
    scatter = np.full(len(first.theta), _NARROW) if scatter is None else scatter
    count = given or max(_LARGE_EFFORT // len(scatter), 3 if symmetry.sign_unidentified else 2)
    thetas = [first.theta, *([symmetry.reflected(first.theta)] if symmetry.has_reflection else [])]
    thetas += list(random.normal(size=(count, len(scatter))) * scatter)
    ends = yield from optimise(problem, thetas[:count], None, _NEAR, most=_MOST_SEARCHING)
    return distinct(ends, symmetry.sign_flip, DECISIVE) or [first]


def scatter_of_starts(problem: Problem) -> np.ndarray | None:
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
    return (yield from optimise(problem, [point], guess.root, tolerance))[0]


def distinct(ends: list[Optimum], sign_flip: np.ndarray, margin: float) -> list[Point]:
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
