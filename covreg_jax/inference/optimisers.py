"""Two optimisers that run on the host, and Laplace's approximation where they end.

BFGS goes from many starts at once. Fisher scoring, in a trust region, is for a likelihood whose
pass gives its information too. Both ask the devices only for derivatives.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.families.gaussian import Gaussian
from covreg_jax.inference import evaluation
from covreg_jax.inference.evaluation import Point
from covreg_jax.inference.problem import Draws, Posterior, Problem
from covreg_jax.priors.joint import Prior
from covreg_jax.runtime.jobs import Call, Job, Step, stacked, taken, together
from covreg_jax.solvers.vecchia.system import VecchiaSystem

MOST_EVALUATIONS = 600
_USUAL_EVALUATIONS = 40
_LONGEST_STEP = 2.0  # in θ, whose unit is about one prior sd
_SUFFICIENT_GAIN = 1e-4

_FIRST_DIFFERENCE, _DIFFERENCE = 1e-6, 1e-3  # in θ, and then in posterior sds
_LEAST_CURVATURE = 0.25  # of a prior, in θ
_LARGEST_RADIUS, _SMALLEST_RADIUS = 2.0, 1e-4  # in θ, whose unit is about one prior sd
_EXCESS = (0.4, 30.0)  # the least and the most curvature, over Fisher's
_STEADY = 2.0  # the most that the information may change over a step that is learned from
_OPTIMISM = 5.0  # times the gain in sight
_MOST_PASSES, _DOUBLING_ROWS = 60, 125_000

_STEP, _COARSE_STEP = 1e-5, 1e-2  # in θ: with the exact gradient, and with differences
_SDS_FROM_ZERO = 7.0  # of Γ, beyond which its information is its curvature
_OVERRATED = 4.0  # of the gain by Fisher's information, over what the search saw
_FLATTEST = 0.04  # curvature in θ: no direction is given an sd above 5
_NEAR_ENOUGH, _NEAR_IF_SCORED = 0.02, 0.25  # in log density, as Newton's method would predict it


class Optimum(NamedTuple):
    point: Point
    converged: bool  # the gain in sight is below the tolerance
    evaluations: int


def maximise(
    problem: Problem,
    thetas: np.ndarray | list[np.ndarray],
    root: np.ndarray | None,
    tolerance: float,
    *,
    most: int = MOST_EVALUATIONS,
    precompile: tuple[Call, ...] = (),
) -> Job[list[Optimum]]:
    """From each start, for `most` evaluations or until less than `tolerance` is left to gain.

    `root` · `root`' is a guess at the posterior covariance. Where it is singular, the search stays
    in its column space.
    """
    if not len(thetas):
        return []
    thetas, stage = np.array(thetas, float), "Finding the mode"
    first = yield from evaluation.points(
        problem, thetas, stage, 0, _USUAL_EVALUATIONS, precompile=precompile
    )
    searches = _Searches(first, root, tolerance)
    for done in range(1, most):
        if not len(going := np.flatnonzero(~searches.stopped)):
            break
        trials = searches.best.theta[going] + searches.steps[going]
        total = max(_USUAL_EVALUATIONS, 1.2 * done)
        searches.update(going, (yield from evaluation.points(problem, trials, stage, done, total)))
    return [
        Optimum(taken(searches.best, k), bool(searches.stopped[k]), int(searches.evaluations[k]))
        for k in range(len(thetas))
    ]


class _Searches:
    """Arrays by start. The inverse Hessian is H = γA + B.

    A is what the updates have left of the first guess, and B is what they have learned. The scale
    γ is the largest s'y/y'Ay so far: the latest, as in L-BFGS, would stall along a ridge.
    """

    def __init__(self, first: Point, root: np.ndarray | None, tolerance: float) -> None:
        count, size = first.theta.shape
        self.best, self._tolerance = jax.tree.map(np.array, first), tolerance
        self._guess = np.eye(size) if root is None else root @ root.T
        self._parts = np.stack([self._guess, 0 * self._guess])[None].repeat(count, axis=0)
        self._scale = np.full(count, np.nan)
        direction = first.gradient @ self._guess
        self.steps = _shortened(direction, _LONGEST_STEP / 2 if root is None else _LONGEST_STEP)
        self.stopped = _dot(direction, first.gradient) / 2 < tolerance / 100
        self.evaluations = np.ones(count, int)

    def update(self, rows: np.ndarray, trial: Point) -> None:
        """Go on from the trials that are higher, and shorten the other steps."""
        self.evaluations[rows] += 1
        promised = _dot(self.best.gradient[rows], self.steps[rows])
        gained = trial.value - self.best.value[rows]
        higher = gained >= _SUFFICIENT_GAIN * promised
        lower, promised, gained = rows[~higher], promised[~higher], gained[~higher]
        # The top of the parabola through both points, kept within reason.
        self.steps[lower] *= np.clip(promised / (2 * (promised - gained)), 0.1, 0.5)[:, None]
        self.stopped[lower] = promised < self._tolerance / 100
        self._advance(rows[higher], taken(trial, higher))

    def _advance(self, rows: np.ndarray, trial: Point) -> None:
        """H ← V'HV + ss'/s'y, with V = I − ys'/s'y, for the step s and the gradient's fall y."""
        s, y = self.steps[rows], self.best.gradient[rows] - trial.gradient
        for kept, new in zip(jax.tree.leaves(self.best), jax.tree.leaves(trial), strict=True):
            kept[rows] = new
        concave = (curvature := _dot(s, y)) > 0
        learning, s_c, y_c = rows[concave], s[concave], y[concave]
        rho_s = s_c / curvature[concave, None]
        v = np.eye(s.shape[1]) - y_c[:, :, None] * rho_s[:, None, :]
        self._parts[learning] = v.swapaxes(1, 2)[:, None] @ self._parts[learning] @ v[:, None]
        self._parts[learning, 1] += s_c[:, :, None] * rho_s[:, None, :]
        scale = curvature[concave] / _dot(y_c @ self._guess, y_c)
        self._scale[learning] = np.fmax(self._scale[learning], scale)
        scale = np.nan_to_num(self._scale[rows, None, None], nan=1.0)
        inverse = scale * self._parts[rows, 0] + self._parts[rows, 1]
        direction = (inverse @ trial.gradient[:, :, None])[:, :, 0]
        # Where the density curves the wrong way there is nothing to learn: press on.
        onward = ~concave & (_dot(s, trial.gradient) > 0)
        self.steps[rows] = _shortened(np.where(onward[:, None], 2 * s, direction), _LONGEST_STEP)
        self.stopped[rows] = concave & (_dot(direction, trial.gradient) / 2 < self._tolerance)


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", left, right)


def _shortened(steps: np.ndarray, longest: float) -> np.ndarray:
    return steps * longest / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), longest)


def fisher_scoring(
    problem: Problem, start: np.ndarray | Point, tolerance: float, most: int, floor: float = -np.inf
) -> Job[Optimum]:
    """Until less than `tolerance` is left to gain, or the mode is plainly below the `floor`.

    A step along a curved ridge leaves it, and the next returns. So a lower point is kept for one
    more step, if it promises to end higher. Progress on a ridge is slow and hardly moves a
    prediction, so on large data the tolerance grows with each pass: the more rows, the faster.
    """
    theta, like = (start.theta, start) if isinstance(start, Point) else (start, None)
    best = here = yield from scored(problem, theta, like)
    excess = np.eye(len(theta)) if like is None or like.excess is None else like.excess
    radius, passes, first_gain = _LARGEST_RADIUS, 1, None
    while np.isfinite(here.value) and passes < min(most, _MOST_PASSES):
        curvature = (root := _power(here.information, 0.5)) @ excess @ root
        gain = _gain(curvature, here.gradient)
        doublings = min((passes - 2) * max(problem.plan.rows / _DOUBLING_ROWS, 1), _MOST_PASSES)
        enough = max(tolerance, min(tolerance * 2.0**doublings, problem.plan.negligible_gain))
        hopeless = here is best and here.value + _OPTIMISM * (gain + 1) < floor
        if (
            radius < _SMALLEST_RADIUS
            or hopeless
            or (gain < enough and here.value > best.value - enough)
        ):
            return Optimum(here._replace(excess=excess), not hopeless, passes)
        first_gain = first_gain or max(gain, 2 * enough)
        done = np.log(first_gain / np.clip(gain, tolerance, first_gain)) / np.log(
            first_gain / tolerance
        )
        step = _trust_region_step(curvature, here.gradient, radius if here is best else radius / 4)
        trial, passes = (yield from scored(problem, here.theta + step, here, done)), passes + 1
        excess = _updated_excess(excess, here, trial)
        if here is best:
            length = np.linalg.norm(step)
            promised = step @ here.gradient - step @ curvature @ step / 2
        if trial.value > best.value:
            share = (trial.value - best.value) / promised
            radius = min(max(radius, 2 * length), _LARGEST_RADIUS) if share > 0.25 else length / 2
            best = here = trial
        elif here is best and trial.value + _gain(trial.information, trial.gradient) > best.value:
            here = trial
        else:
            here, radius = best, length / 3
    return Optimum(best._replace(excess=excess), False, passes)


def scored(problem: Problem, theta: np.ndarray, like: Point | None, done: float = 0) -> Job[Point]:
    """The point with its information. One `like` it gives β and the scales of the differences.

    Where the problem has a subsample for the information, all rows give only the gradient.
    """
    prior, sample = problem.posterior.prior, problem.information_sample
    steps, beta = _FIRST_DIFFERENCE * np.eye(prior.size), prior.beta_mean
    if like is not None and like.information is not None:
        steps, beta = _DIFFERENCE * _power(like.information, -0.5), like.beta
    calls = [(sample or problem).call(_scores, stacked([(theta, beta, steps)]))]
    calls += [Call(_prior_curvature, prior, theta[None])]  # compiled once for all systems
    calls += [problem.call(evaluation.gradient, theta[None])] if sample else []
    found, of_prior, *exact = taken((yield Step(calls, "Finding the mode", done, 1)), 0)
    values, conditional, information = found
    betas = evaluation.betas(prior, conditional, np.zeros_like(conditional.shift))
    inverse, conditional = np.linalg.inv(steps), taken(conditional, 0)
    with np.errstate(invalid="ignore"):
        value, gradient = values[0], inverse @ (values[1:] - values[0] + np.diag(information) / 2)
        information = inverse @ information @ inverse.T
        jacobian = (inverse @ (betas[1:] - betas[0])).T
    if exact:
        ((value, gradient, conditional),) = exact
    beta = evaluation.betas(prior, conditional, np.zeros_like(conditional.shift))
    if not all(np.isfinite(x).all() for x in (value, gradient, information, of_prior)):
        return Point(theta, -np.inf, 0 * theta, conditional, beta, np.eye(prior.size), jacobian)
    curvatures, axes = np.linalg.eigh(of_prior)
    information += axes * np.maximum(curvatures, _LEAST_CURVATURE) @ axes.T
    return Point(theta, value, gradient, conditional, beta, information, jacobian)


def _scores(posterior: Posterior, item: tuple) -> tuple:
    (theta, beta, steps), prior, system = item, posterior.prior, posterior.system
    thetas = theta + jnp.vstack([jnp.zeros_like(theta), steps])
    family = cast("Gaussian", system.structure.family)  # no other is scored
    values, conditional, information = family.information(
        cast("VecchiaSystem", system), jax.vmap(prior.params)(thetas), prior.beta, beta
    )
    return values + jax.vmap(prior.log_density)(thetas), conditional, information


def _prior_curvature(prior: Prior, theta: jax.Array) -> jax.Array:
    return -jax.hessian(prior.log_density)(theta)


def _updated_excess(excess: np.ndarray, start: Point, end: Point) -> np.ndarray:
    """The curvature is taken as I^½ E I^½. A wrong model makes E differ from the identity.

    This is Powell's damped BFGS update of E, which has no scale, and so passes to larger samples.
    """
    step = end.theta - start.theta
    ends = [step @ point.information @ step for point in (start, end)]
    if not np.isfinite(end.value) or max(ends) > _STEADY * min(ends):
        return excess
    middle = (start.information + end.information) / 2
    step, fall = _power(middle, 0.5) @ step, _power(middle, -0.5) @ (start.gradient - end.gradient)
    expected = excess @ step
    if step @ fall < 0.2 * step @ expected:
        fall = expected + (fall - expected) * 0.8 * (step @ expected) / (step @ (expected - fall))
    excess = excess + np.outer(fall, fall) / (step @ fall)
    values, axes = np.linalg.eigh(excess - np.outer(expected, expected) / (step @ expected))
    return axes * values.clip(*_EXCESS) @ axes.T


def _power(matrix: np.ndarray, power: float) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(values, _LEAST_CURVATURE) ** power @ axes.T


def _gain(curvature: np.ndarray, gradient: np.ndarray) -> float:
    return float(gradient @ np.linalg.solve(curvature, gradient) / 2)


def _trust_region_step(curvature: np.ndarray, gradient: np.ndarray, radius: float) -> np.ndarray:
    """The best step no longer than `radius`: (I + λ)⁻¹g, which shortens the flat directions."""
    from scipy.optimize import brentq  # slow to import

    curvatures, axes = np.linalg.eigh(curvature)
    curvatures, rotated = np.maximum(curvatures, 1e-6), axes.T @ gradient

    def excess(damping: float) -> float:
        return np.linalg.norm(rotated / (curvatures + damping)) - radius

    most = 2 * np.linalg.norm(rotated) / radius
    return axes @ (rotated / (curvatures + (brentq(excess, 0, most) if excess(0) > 0 else 0)))


class Laplace(NamedTuple):
    """The normal distribution with the posterior's curvature at a mode."""

    point: Point
    root: np.ndarray  # a square root of θ's covariance
    beta_jacobian: np.ndarray  # how β's mean follows θ
    at_mode: bool  # false if the search ended on a slope, a saddle or a plateau
    evaluations: int
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, point: Point, hessian: np.ndarray, jacobian: np.ndarray, passes: int) -> "Laplace":
        """From minus the Hessian of the log density."""
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        root = axes / np.sqrt(np.maximum(np.abs(curvatures), _FLATTEST))
        gain = np.sum((root.T @ point.gradient) ** 2) / 2
        at_mode = bool(gain < _NEAR_ENOUGH and curvatures.min() > _FLATTEST)
        # The symmetric root, unlike the axes, does not jump if rounding reorders equal curvatures.
        return cls(point, root @ axes.T, jacobian, at_mode, passes)

    @property
    def log_evidence(self) -> float:
        """log p(z, θ̂) + ½ log |2π Cov θ|."""
        volume = np.linalg.slogdet(self.root)[1] + len(self.root) * np.log(2 * np.pi) / 2
        return float(self.point.value + volume)


def approximate(problem: Problem, point: Point) -> Job[Laplace]:
    """With the point's information, or else with the curvature from differences of the gradient."""
    if point.information is not None:
        return (yield from _by_information(problem, point))
    hessian, jacobian = yield from differences(problem, point, np.eye(len(point.theta)))
    return Laplace.of(point, hessian, jacobian, len(hessian))


def _by_information(problem: Problem, point: Point) -> Job[Laplace]:
    """Where a quadratic kernel's Γ is near zero, its information vanishes but not its curvature."""
    information, flips = point.information, problem.symmetry.sign_flip < 0
    curvatures, axes = np.linalg.eigh(information[np.ix_(flips, flips)])
    near_zero = curvatures * np.sum(point.theta[flips] ** 2) < _SDS_FROM_ZERO**2
    weak = axes[:, near_zero & (curvatures < np.sqrt(len(problem.response)))]
    weak = weak.T @ np.eye(len(flips))[flips]
    if len(weak):
        near = yield from together(
            [scored(problem, point.theta + _COARSE_STEP * x, point) for x in weak]
        )
        falls = [
            point.gradient - end.gradient if np.isfinite(end.value) else 0 * point.theta
            for end in near
        ]
        excess = np.array(falls) @ weak.T / _COARSE_STEP - weak @ information @ weak.T
        curvatures, axes = np.linalg.eigh((excess + excess.T) / 2)
        information = information + weak.T @ (axes * curvatures.clip(0) @ axes.T) @ weak
    laplace = Laplace.of(point, information, point.beta_jacobian, len(weak))
    gain = np.sum((laplace.root.T @ point.gradient) ** 2) / 2
    sample = ", from a subsample of the rows" if problem.information_sample else ""
    notes = [f"The curvature at the mode is Fisher's information{sample}."]
    if _NEAR_IF_SCORED < gain < _OVERRATED * problem.plan.negligible_gain:
        notes.append(
            f"The search stopped on a ridge, about {np.sqrt(2 * gain):.1f} posterior sds from its "
            "top, since the gain in sight is negligible for so many rows."
        )
    return laplace._replace(
        at_mode=bool(gain < _NEAR_IF_SCORED or len(notes) > 1), notes=tuple(notes)
    )


def differences(
    problem: Problem, point: Point, directions: np.ndarray
) -> Job[tuple[np.ndarray, np.ndarray]]:
    """For each direction: a row of curvatures, and a column of β's Jacobian. Zeros if undefined."""
    step = _COARSE_STEP if problem.by_differences else _STEP
    thetas = point.theta + step * directions
    near = yield from evaluation.points(problem, thetas, "Measuring curvature")
    defined = np.isfinite(near.value)[:, None]
    rows = np.where(defined, point.gradient - near.gradient, 0.0)
    jacobian, undefined = np.where(defined, near.beta - point.beta, 0.0), directions[~defined[:, 0]]
    return (rows - rows @ undefined.T @ undefined) / step, jacobian.T / step


def laplace_draws(
    problem: Problem,
    laplace: Laplace,
    count: int,
    random: np.random.Generator,
    moments: tuple[np.ndarray, np.ndarray] | None = None,
) -> Job[Draws]:
    """Draws in opposite pairs, so that even the first few have the right mean.

    `moments` are another mean and root of the covariance, in the approximation's own sds.
    """
    point, size = laplace.point, len(laplace.root)
    half = random.standard_normal(((count + 1) // 2, size + len(point.beta)))
    normal = np.stack([half, -half], axis=1).reshape(-1, half.shape[1])[:count]
    if moments is not None:
        normal[:, :size] = moments[0] + normal[:, :size] @ moments[1].T
    normal = np.vstack([np.zeros_like(normal[0]), normal])
    offsets, prior = normal[:, :size] @ laplace.root.T, problem.posterior.prior
    beta = evaluation.betas(prior, point.conditional, normal[:, size:])
    params = yield from evaluation.params_at(prior, point.theta + offsets)
    params = params.replace(beta=beta + offsets @ laplace.beta_jacobian.T)
    statistics = {
        "log_posterior": float(point.value),
        "log_evidence": laplace.log_evidence,
        "gradients": laplace.evaluations,
    }
    doubt = (
        "The optimiser did not end at a clear mode, so the Laplace intervals are rough. Use "
        "cr.Adaptive, or fewer terms."
    )
    draws, doubts = params.select((None, slice(1, None))), () if laplace.at_mode else (doubt,)
    return Draws(draws, statistics, laplace.notes, params.select(0), doubts)
