"""A model's marginal likelihood: quickly by Laplace's method, or better by importance sampling.

Only the `free` coordinates of θ move. The others stay at zero.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from covreg_jax.covariances.params import Params
from covreg_jax.inference import evaluation
from covreg_jax.inference.evaluation import Density, Point
from covreg_jax.inference.importance import TMixture
from covreg_jax.inference.optimisers import Laplace, differences, maximise
from covreg_jax.inference.problem import Problem
from covreg_jax.runtime.jobs import Job, concatenated, taken

TOLERANCE = 5e-3
_MOST_EVALUATIONS = 150
_FLATTEST = 0.5  # curvature in θ, where a prior alone gives about 1
_DF = 8.0
_ROUND, _MOST_ROUNDS = 250, 10
ENOUGH_WEIGHT = 100.0  # in effective draws


class ModeEvidence(NamedTuple):
    laplace: Laplace  # whose root has zeros outside the free coordinates
    others: list[Point]  # where the other searches ended
    log_evidence: float


class Weighted(NamedTuple):
    log_evidence: float
    effective: float
    params: Params  # of the unmapped prior; the first is at the mode
    weights: np.ndarray


def find_mode_evidence(
    problem: Problem,
    free: np.ndarray,
    sign_flip: np.ndarray,
    starts: list[np.ndarray],
    root: np.ndarray,
) -> Job[ModeEvidence | None]:
    """None if the covariance is undefined at every start."""
    ends = yield from maximise(problem, starts, root, TOLERANCE, most=_MOST_EVALUATIONS)
    end, *others = sorted(ends, key=lambda end: -end.point.value)
    point, size = end.point, len(root)
    if not np.isfinite(point.value):
        return None
    rows, free_jacobian = yield from differences(problem, point, np.eye(size)[free])
    if not (hessian := rows[:, free]).any(axis=1).all():
        return None
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    variances = 1 / np.maximum(np.abs(curvatures), _FLATTEST)
    root, jacobian = np.zeros((size, size)), np.zeros((len(point.beta), size))
    root[np.ix_(free, free)] = (axes * np.sqrt(variances)) @ axes.T
    jacobian[:, free] = free_jacobian
    # The mirror image is a second mode, unless the two overlap.
    apart = np.sum((axes.T @ (point.theta * (1 - sign_flip))[free]) ** 2 / variances)
    volume = np.log(2 * np.pi * variances).sum() / 2 + np.log(2 / (1 + np.exp(-apart / 2)))
    spent = len(free) + sum(end.evaluations for end in ends)
    laplace = Laplace(point, root, jacobian, end.converged, spent)
    return ModeEvidence(laplace, [other.point for other in others], float(point.value + volume))


def importance_sample(
    problem: Problem,
    free: np.ndarray,
    sign_flip: np.ndarray,
    at_mode: ModeEvidence,
    random: np.random.Generator,
) -> Job[Weighted]:
    """Rounds of draws from t mixtures, each fitted to all the weighted draws before it.

    Every draw is weighted against the average of all the mixtures, which keeps weights moderate.
    """
    point, root = at_mode.laplace.point, at_mode.laplace.root[np.ix_(free, free)]
    ends = [point, *(other for other in at_mode.others if other.value > point.value - 4)]
    centres = np.array([end.theta[free] for end in (*ends, point)])
    scales = np.array([root @ root] * len(ends) + [2 * root @ root])
    mixtures = [TMixture(_DF, sign_flip[free], np.ones(len(centres)), centres, scales)]
    points, values, parts = np.zeros((0, len(free))), np.zeros(0), []
    for done in range(_MOST_ROUNDS):
        thetas = np.zeros((_ROUND, len(sign_flip)))
        thetas[:, free] = mixtures[-1].draws(_ROUND, random)
        parts.append(
            (yield from evaluation.densities(problem, thetas, "Weighing", done, _MOST_ROUNDS))
        )
        points, values = np.vstack([points, thetas[:, free]]), np.append(values, parts[-1].value)
        proposed = logsumexp([mixture.log_density(points) for mixture in mixtures], axis=0)
        ratios = values - proposed - mixtures[0].log_constant + np.log(len(mixtures))
        if _effective(ratios) >= ENOUGH_WEIGHT:
            break
        mixtures.append(mixtures[-1].improved(points, _tempered(ratios, 4 * len(free)), 4))
    mode = taken(Density(point.theta, np.array(point.value), point.conditional), None)
    thetas, _, conditional = concatenated([mode, *parts])
    normal = random.standard_normal(conditional.shift.shape)
    normal[0], prior = 0, problem.posterior.prior
    params = yield from evaluation.params_at(prior.unmapped(), thetas)  # type: ignore[attr-defined]
    params = params.replace(beta=evaluation.betas(prior, conditional, normal))
    log_evidence = float(logsumexp(ratios) - np.log(len(ratios)))
    return Weighted(log_evidence, _effective(ratios), params, np.append(0, softmax(ratios)))


def _effective(log_weights: np.ndarray) -> float:
    return float(1 / np.sum(softmax(log_weights) ** 2))


def _tempered(log_weights: np.ndarray, least: float) -> np.ndarray:
    """Weights flattened until they are worth enough draws to fit a mixture to."""
    for power in 0.8 ** np.arange(20):
        if _effective(power * log_weights) >= least:
            break
    return softmax(power * log_weights)
