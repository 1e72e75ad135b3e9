"""The search for the posterior's modes, and `cr.MAP`, which draws around the highest.

A quadratic kernel often has one for each way that Γ can point. A prior on eigenvalues and a bounded
angle has one for each order of the eigenvalues. Where covariates are in both the variance and the
kernel, the data fix little but their ratio, and the two may rise together or fall together.

Under an approximate solver the search also teaches that solver how to prepare the rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from covreg_jax.errors import CovregError
from covreg_jax.inference.evaluation import Point, densities, params_at, params_call
from covreg_jax.inference.optimisers import (
    MOST_EVALUATIONS,
    Laplace,
    Optimum,
    approximate,
    fisher_scoring,
    laplace_draws,
    maximise,
)
from covreg_jax.inference.problem import GRADIENT_COST, MODE, Draws, Plan, Problem, Sampler
from covreg_jax.inference.reparameterisation import along_ridge
from covreg_jax.priors.blocks import SpectralPsi
from covreg_jax.runtime.jobs import Call, Job, together
from covreg_jax.runtime.private_jax import core_mesh
from covreg_jax.solvers.protocol import Geometry
from covreg_jax.solvers.vecchia.system import VecchiaSystem
from covreg_jax.util.counts import check_counts

_NARROW, _FOR_SLOPES, _FOR_EIGENVALUES = 0.3, 0.8, 1.5  # sds of the starts, in θ
_STARTS_PER_ELEMENT = 4  # that is scattered widely
_FEW_STARTS, _MOST_REFLECTED = 12, 2
_LARGE_EFFORT = 48  # starts times parameters, since both a sample and a search grow with these
_NEGLIGIBLE = 8.0  # below the highest, in log density
_NEGLIGIBLE_IF_ROUGH = 12.0  # the same, at the mode of a quick likelihood
SURROGATE_MARGIN = 30.0  # the same, under a quick likelihood that may misjudge the gap
_NEAR = 5e-3  # to a mode, in log density: enough to start chains
_MOST_SEARCHING = 80  # gradients for a start
_SAME_MODE = 0.6  # in θ
# A gap D that is measured on a share p of the rows is about √(pD/2) standard errors.
DECISIVE = 20.0  # pD

ROUGH, FINE = 0.05, 1e-5  # tolerances in log density
_FINEST_SCORING = 1e-3  # differences limit its precision

_MOST_ROUNDS = 3

_LAST_GRADIENTS = 15


def find_modes(
    problem: Problem,
    random: np.random.Generator,
    *,
    starts: int | None = None,
    several: bool = True,
    thorough: bool = False,
    tolerance: float = _NEAR,
    margin: float = _NEGLIGIBLE,
    precompile: tuple[Call, ...] = (),
) -> Job[list[Laplace]]:
    """Distinct modes, the highest first. `thorough` takes more starts, where the plan has them."""
    plan, points, spent = problem.plan, list[Point](), 0
    if several and not plan.pilot_rows and (scatter := scatter_of_starts(problem)) is not None:
        most = plan.most_starts if thorough else _FEW_STARTS
        count = starts or min(_STARTS_PER_ELEMENT * int((scatter > _NARROW).sum()), most)
        scatter = np.tile(scatter, (count, 1))
        points, spent = yield from _search(problem, random, scatter, tolerance, margin, precompile)
    if not points:
        if plan.pilot_rows and problem.start is not None:  # the pilot has searched
            problem, tolerance = with_information_sample(problem, random), plan.tolerance
            thetas = [problem.start]
        else:
            thetas = starting_points(problem, random, starts or plan.starts)
        ends = yield from optimise(problem, thetas, None, tolerance, precompile=precompile)
        points, spent = [highest(ends)], sum(end.evaluations for end in ends)
    if not np.isfinite(points[0].value):
        raise CovregError(
            "The covariance matrix has no Cholesky factor at any starting point. Check that a "
            "correlation or kernel form of your own is positive definite, and that the priors "
            "suit the data's units."
        )
    first, *others = yield from together([approximate(problem, point) for point in points])
    if not first.at_mode:  # go on once more, with the curvature found there
        (end,) = yield from optimise(problem, [first.point.theta], first.root, tolerance)
        spent += first.evaluations + end.evaluations
        first = yield from approximate(problem, end.point)
    return [first._replace(evaluations=first.evaluations + spent), *others]


def _search(
    problem: Problem,
    random: np.random.Generator,
    scatter: np.ndarray,
    tolerance: float,
    margin: float,
    precompile: tuple[Call, ...],
) -> Job[tuple[list[Point], int]]:
    """From starts with these sds, under any quicker likelihood; with the evaluations spent."""
    sign_flip, surrogate = problem.symmetry.sign_flip, (yield from surrogate_of(problem, random))
    thetas = random.normal(size=scatter.shape) * scatter
    thetas[0] = thetas[0] if surrogate.start is None else starting_point(surrogate, random, 0)
    ends = yield from optimise(
        surrogate, thetas, None, _NEAR, most=_MOST_SEARCHING, precompile=precompile
    )
    ends += yield from _from_reflections(surrogate, ends)
    points = distinct(ends, sign_flip, margin if surrogate is problem else SURROGATE_MARGIN)
    if surrogate is not problem:
        points = [points[k] for k, _ in (yield from ranked(problem, points))]
    points, spent = points[: problem.plan.most_modes], 0
    if surrogate is not problem or tolerance < _NEAR:
        refined = yield from together([_refined(surrogate, problem, p, tolerance) for p in points])
        ends, spent = ends + refined, len(points) * len(sign_flip)
        points = distinct(refined, sign_flip, _NEGLIGIBLE)
    return points, spent + sum(end.evaluations for end in ends)


def ranked(problem: Problem, points: list[Point]) -> Job[list[tuple[int, float]]]:
    """The numbers and true densities of those rough modes that may matter, the highest first."""
    thetas = np.reshape([point.theta for point in points], (-1, problem.posterior.prior.size))
    values = (yield from densities(problem, thetas, "Finding the mode")).value
    kept = values > values.max(initial=-np.inf) - _NEGLIGIBLE_IF_ROUGH
    return [(k, values[k]) for k in np.argsort(-values) if kept[k]]


def rough_modes(problem: Problem, first: Point, random: np.random.Generator) -> Job[list[Point]]:
    """Those of a pilot's rows that more rows might show to be the highest, given a `first`."""
    symmetry, scatter = problem.symmetry, scatter_of_starts(problem)
    given = problem.plan.sampler.starts
    if scatter is None and not given:
        return [first]
    scatter = np.full(len(first.theta), _NARROW) if scatter is None else scatter
    count = given or max(_LARGE_EFFORT // len(scatter), 3 if symmetry.sign_unidentified else 2)
    thetas = [first.theta, *([symmetry.reflected(first.theta)] if symmetry.has_reflection else [])]
    thetas += list(random.normal(size=(count, len(scatter))) * scatter)
    ends = yield from optimise(problem, thetas[:count], None, _NEAR, most=_MOST_SEARCHING)
    ends += yield from _from_reflections(problem, ends)
    return distinct(ends, symmetry.sign_flip, DECISIVE) or [first]


def _from_reflections(problem: Problem, ends: list[Optimum]) -> Job[list[Optimum]]:
    """Large data afford few starts, and few random ones find a quadratic kernel's other slope."""
    symmetry = problem.symmetry
    if not (problem.plan.scoring and symmetry.has_sign_flip and symmetry.design.shape[1] > 1):
        return []
    modes = distinct(ends, symmetry.sign_flip, SURROGATE_MARGIN)[:_MOST_REFLECTED]
    thetas = [symmetry.reflected(mode.theta) for mode in modes]
    return (yield from optimise(problem, thetas, None, _NEAR, most=_MOST_SEARCHING))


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


def optimise(
    problem: Problem,
    starts: Sequence[np.ndarray | Point] | np.ndarray,
    root: np.ndarray | None,
    tolerance: float,
    *,
    most: int = MOST_EVALUATIONS,
    precompile: tuple[Call, ...] = (),
    floor: float = -np.inf,
) -> Job[list[Optimum]]:
    """From each θ or `Point`: by scoring where the plan allows it, and otherwise by BFGS."""
    if problem.plan.scoring and tolerance >= _FINEST_SCORING:
        return together(
            [fisher_scoring(problem, start, tolerance, most, floor) for start in starts]
        )
    thetas = [start.theta if isinstance(start, Point) else start for start in starts]
    return maximise(problem, thetas, root, tolerance, most=most, precompile=precompile)


def highest(ends: list[Optimum]) -> Point:
    return max((end.point for end in ends), key=lambda point: point.value)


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


def surrogate_of(problem: Problem, random: np.random.Generator) -> Job[Problem]:
    """Under a quicker likelihood with about the same modes, if the plan has one."""
    if (plan := problem.plan.surrogate) is None:
        return problem
    geometry = plan.solver.geometry(problem.sites)
    assert geometry is not None
    quick = prepare_system(replace(problem, plan=plan), geometry)
    return (yield from learn_geometry(quick, geometry, random))[0]


def learn_geometry(
    problem: Problem, geometry: Geometry, random: np.random.Generator
) -> Job[tuple[Problem, Any]]:
    """Fit, and prepare the rows again: under the wrong neighbours a true mode may look low."""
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
        if refitted is not geometry:
            problem, geometry = prepare_system(problem, refitted), refitted
        if converged:
            break
    return problem, geometry


def prepare_system(problem: Problem, geometry: Geometry | None) -> Problem:
    rows = (problem.sites, problem.response, problem.group_sizes)
    system = problem.plan.solver.prepare(problem.structure, *rows, geometry)
    if (shards := system.shards) and shards.mesh is None and hasattr(system, "on"):
        system = system.on(core_mesh(len(shards.lanes)))
    return problem.with_system(system)


def with_information_sample(problem: Problem, random: np.random.Generator) -> Problem:
    rows = problem.plan.information_rows
    return (
        replace(problem, information_sample=subsampled(problem, rows, random)) if rows else problem
    )


def subsampled(problem: Problem, rows: int, random: np.random.Generator) -> Problem:
    system = cast(VecchiaSystem, problem.posterior.system)  # or one that scores as it does
    return problem.with_system(system.subsample(rows, random))


@dataclass(frozen=True, kw_only=True)
class MAP(Sampler):
    """The posterior's mode by BFGS, and draws from Laplace's approximation there.

    The mode is that of the unconstrained parameters, such as log variances, with β integrated out.

    Args:
        draws: From the normal approximation.
        starts: Of the optimiser. By default there are more where several modes are likely.

    Example:
        >>> cr.MAP(starts=20)
        MAP(draws=1000, starts=20)
    """

    draws: int = 1000
    starts: int | None = None

    def __post_init__(self) -> None:
        check_counts(self, draws=1, starts=1)

    @property
    def laplace_draws(self) -> int:
        return self.draws

    def reparameterised(self, problem: Problem) -> Problem:
        """With many rows a ridge is narrow, and a search along its curve would crawl."""
        straightens = problem.plan.pilot_rows and problem.symmetry.has_sign_flip
        return along_ridge(problem, share=1.0) if straightens else problem

    def seconds(self, plan: Plan, parameters: int) -> dict[str, float]:
        gradients = 0 if plan.pilot_rows else _LAST_GRADIENTS + parameters
        return {MODE: gradients * GRADIENT_COST * plan.likelihood_seconds}

    def sample(self, problem: Problem, random: np.random.Generator) -> Job[Draws]:
        prior = problem.posterior.prior
        precompile = (params_call(prior, np.zeros((1, prior.size))),)
        best, *others = yield from find_modes(
            problem, random, starts=self.starts, tolerance=FINE, precompile=precompile
        )
        draws = yield from laplace_draws(problem, best, self.draws, random)
        if not others:
            return draws
        note = (
            f"The draws describe only the highest of {len(others) + 1} modes. The next is "
            f"{best.point.value - others[0].point.value:.1f} lower in log density, and "
            "cr.Adaptive samples them all."
        )
        return draws._replace(notes=(*draws.notes, note))
