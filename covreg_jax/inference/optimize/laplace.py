"""Laplace's approximation: the normal distribution with the posterior's curvature at a mode."""

from typing import NamedTuple

import numpy as np

from covreg_jax.inference import evaluation
from covreg_jax.inference.evaluation import Point
from covreg_jax.inference.problem import Draws, Problem
from covreg_jax.runtime.jobs import Job

_DIFFERENCE = 1e-5
_FLATTEST = 0.04  # curvature in θ: no direction is given an sd above 5
_NEAR_ENOUGH = 0.02  # in log density, as Newton's method would predict it


class Laplace(NamedTuple):
    point: Point
    root: np.ndarray  # of θ's covariance
    beta_slopes: np.ndarray  # how β's mean follows θ
    at_mode: bool  # false if the search ended on a slope, a saddle or a plateau
    evaluations: int
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, point: Point, hessian: np.ndarray, slopes: np.ndarray, passes: int) -> "Laplace":
        """From minus the Hessian of the log density."""
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        root = axes / np.sqrt(np.maximum(np.abs(curvatures), _FLATTEST))
        gain = np.sum((root.T @ point.gradient) ** 2) / 2
        at_mode = bool(gain < _NEAR_ENOUGH and curvatures.min() > _FLATTEST)
        # The symmetric root, unlike the axes, does not jump if rounding reorders equal curvatures.
        return cls(point, root @ axes.T, slopes, at_mode, passes)

    @property
    def log_evidence(self) -> float:
        """log p(z, θ̂) + ½ log |2π Cov θ|."""
        volume = np.linalg.slogdet(self.root)[1] + len(self.root) * np.log(2 * np.pi) / 2
        return float(self.point.value + volume)


def approximate(problem: Problem, point: Point) -> Job[Laplace]:
    """With the curvature from differences of the exact gradient."""
    hessian, slopes = yield from differences(problem, point, np.eye(len(point.theta)))
    return Laplace.of(point, hessian, slopes, len(hessian))


def differences(
    problem: Problem, point: Point, directions: np.ndarray
) -> Job[tuple[np.ndarray, np.ndarray]]:
    """For each direction: a row of curvatures, and a column of β's slopes. Zeros if undefined."""
    thetas = point.theta + _DIFFERENCE * directions
    near = yield from evaluation.points(problem, thetas, "Measuring curvature")
    defined = np.isfinite(near.value)[:, None]
    rows = np.where(defined, point.gradient - near.gradient, 0.0)
    slopes, undefined = np.where(defined, near.beta - point.beta, 0.0), directions[~defined[:, 0]]
    return (rows - rows @ undefined.T @ undefined) / _DIFFERENCE, slopes.T / _DIFFERENCE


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
    params = params.replace(beta=beta + offsets @ laplace.beta_slopes.T)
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
