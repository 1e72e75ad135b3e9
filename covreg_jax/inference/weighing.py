"""Laplace's approximation, moved toward the posterior's mean and covariance by a few likelihoods.

Points x are drawn around the mode, in its sds. They are weighed twice: by the posterior and by the
normal itself. Only the difference between the two sets of moments is used, so the Monte Carlo error
vanishes as the posterior becomes normal.
"""

import numpy as np
from scipy.special import softmax

from covreg_jax.inference import evaluation
from covreg_jax.inference.modes import FINE, find_modes
from covreg_jax.inference.optimisers import laplace_draws
from covreg_jax.inference.problem import SAMPLING, Draws, Problem
from covreg_jax.runtime.jobs import Job, ahead

_WIDTH = 1.1  # of the points, in sds
# Below this efficiency the points have left a curved ridge, and would make it look short.
_LEAST_EFFICIENCY = 0.2


def weighed_laplace(problem: Problem, count: int, random: np.random.Generator) -> Job[Draws]:
    prior = problem.posterior.prior
    blank = np.zeros((1, prior.size))
    later = (problem.call(evaluation.density, blank), evaluation.params_call(prior, blank))
    laplace, *_ = yield from ahead(find_modes(problem, random, tolerance=FINE), *later)
    half = _WIDTH * random.standard_normal((problem.plan.points // 2, prior.size))
    points = np.vstack([half, -half])
    thetas = laplace.point.theta + points @ laplace.root.T
    values = (yield from evaluation.densities(problem, thetas, SAMPLING)).value
    moments, effective = matched(points, values)
    draws = yield from laplace_draws(problem, laplace, count, random, moments)
    weights = f"importance weights at {len(points)} points, worth {effective:.0f} independent ones"
    note = f"The draws are normal, with Laplace's mean and covariance corrected by {weights}."
    if moments is None:
        note = f"The draws are Laplace's approximation: {weights}, were too uneven to correct it."
    statistics = draws.statistics | {"likelihoods": len(points)}
    return draws._replace(statistics=statistics, notes=(*draws.notes, note))


def matched(
    points: np.ndarray, values: np.ndarray
) -> tuple[tuple[np.ndarray, np.ndarray] | None, float]:
    """The posterior's mean and a root of its covariance, or None; and the points' worth."""
    count, size = points.shape
    if not np.isfinite(values).any():
        return None, 0.0
    squares = (points**2).sum(axis=1) / 2
    true, normal = (softmax(each + squares / _WIDTH**2) for each in (values, -squares))
    if (effective := 1 / (true @ true)) < _LEAST_EFFICIENCY * count:
        return None, effective
    trust = effective / (effective + size)
    weights = trust * true + (1 - trust) * normal
    covariances = (np.cov(points.T, aweights=w, bias=True) for w in (weights, normal))
    root, plain = (np.linalg.cholesky(np.atleast_2d(each)) for each in covariances)
    return ((weights - normal) @ points, root @ np.linalg.inv(plain)), effective
