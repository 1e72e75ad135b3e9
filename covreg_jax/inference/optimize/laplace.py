"""Laplace's approximation: the normal distribution with the posterior's curvature at a mode."""

from typing import NamedTuple

import numpy as np

from covreg_jax.inference import evaluation
from covreg_jax.inference.evaluation import Point
from covreg_jax.inference.optimize.optimisers import scored
from covreg_jax.inference.problem import Draws, Problem
from covreg_jax.runtime.jobs import Job, together

_STEP, _COARSE_STEP = 1e-5, 1e-2  # in θ: with the exact gradient, and with differences
_EXCESS = 4.0  # of the gain by Fisher's information, over what the search saw
_FLATTEST = 0.04  # curvature in θ: no direction is given an sd above 5
_NEAR_ENOUGH, _NEAR_IF_SCORED = 0.02, 0.25  # in log density, as Newton's method would predict it


class Laplace(NamedTuple):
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
    weak = axes[:, curvatures < np.sqrt(len(problem.response))].T @ np.eye(len(flips))[flips]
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
    if _NEAR_IF_SCORED < gain < _EXCESS * problem.plan.negligible_gain:
        notes.append(
            f"The search stopped on a ridge, about {np.sqrt(2 * gain):.1f} posterior sds from its "
            "top, since going on would change no prediction."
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
    problem: Problem, laplace: Laplace, count: int, random: np.random.Generator
) -> Job[Draws]:
    """Draws in opposite pairs, so that even the first few are centred on the mode."""
    point, size = laplace.point, len(laplace.root)
    half = random.standard_normal(((count + 1) // 2, size + len(point.beta)))
    normal = np.stack([half, -half], axis=1).reshape(-1, half.shape[1])[:count]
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
