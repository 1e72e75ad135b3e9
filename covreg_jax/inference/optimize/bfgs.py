"""BFGS from many starts at once. It runs on the host, and asks the devices only for gradients."""

from typing import NamedTuple

import jax
import numpy as np

from covreg_jax.inference import evaluation
from covreg_jax.inference.evaluation import Point
from covreg_jax.inference.problem import Problem
from covreg_jax.runtime.jobs import Call, Job, taken

MOST_EVALUATIONS = 600
_USUAL_EVALUATIONS = 40
_LONGEST_STEP = 2.0  # in θ, whose unit is about one prior sd
_SUFFICIENT_GAIN = 1e-4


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
    soon: tuple[Call, ...] = (),
) -> Job[list[Optimum]]:
    """From each start, for `most` evaluations or until less than `tolerance` is left to gain.

    `root` · `root`' is a guess at the posterior covariance. Where it is singular, the search stays
    in its column space.
    """
    if not len(thetas):
        return []
    thetas, stage = np.array(thetas, float), "Finding the mode"
    first = yield from evaluation.points(problem, thetas, stage, 0, _USUAL_EVALUATIONS, soon=soon)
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
        pull = s_c / curvature[concave, None]
        v = np.eye(s.shape[1]) - y_c[:, :, None] * pull[:, None, :]
        self._parts[learning] = v.swapaxes(1, 2)[:, None] @ self._parts[learning] @ v[:, None]
        self._parts[learning, 1] += s_c[:, :, None] * pull[:, None, :]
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
