"""A model's marginal likelihood: quickly by Laplace's method, or better by importance sampling.

Only the `free` coordinates of θ move. The others stay at zero.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import gammaln, logsumexp, softmax

from covreg_jax.covariances.params import Params
from covreg_jax.inference.adaptive.t_mixture import Mixture
from covreg_jax.inference.optimize.lbfgs import Point
from covreg_jax.inference.optimize.mode import Laplace, climb, evaluate
from covreg_jax.inference.posterior import Posterior
from covreg_jax.inference.problem import Problem
from covreg_jax.runtime.jobs import Job, Step

TOLERANCE = 5e-3
_MOST_EVALUATIONS = 150
_DIFFERENCE = 1e-5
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


def find_peak(
    problem: Problem,
    free: np.ndarray,
    sign_flip: np.ndarray,
    starts: list[np.ndarray],
    root: np.ndarray,
) -> Job[ModeEvidence | None]:
    """None if the covariance is undefined at every start."""
    ends = yield from climb(problem, starts, root, TOLERANCE, most=_MOST_EVALUATIONS)
    end, *others = sorted(ends, key=lambda end: -end.best.value)
    point, size = end.best, len(root)
    steps = list(point.theta + _DIFFERENCE * np.eye(size)[free])
    near = yield from evaluate(problem, steps, "Measuring curvature")
    if not np.isfinite([point.value, *(other.value for other in near)]).all():
        return None
    hessian = np.array([(point.gradient - other.gradient)[free] for other in near]) / _DIFFERENCE
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    variances = 1 / np.maximum(np.abs(curvatures), _FLATTEST)
    root, slopes = np.zeros((size, size)), np.zeros((len(point.beta), size))
    root[np.ix_(free, free)] = (axes * np.sqrt(variances)) @ axes.T
    slopes[:, free] = np.array([other.beta - point.beta for other in near]).T / _DIFFERENCE

    # The mirror image is a second mode, unless the two overlap.
    apart = np.sum((axes.T @ (point.theta * (1 - sign_flip))[free]) ** 2 / variances)
    volume = np.log(2 * np.pi * variances).sum() / 2 + np.log(2 / (1 + np.exp(-apart / 2)))
    spent = len(near) + sum(int(end.evaluations) for end in ends)
    laplace = Laplace(point, root, slopes, bool(end.converged), spent)
    return ModeEvidence(laplace, [other.best for other in others], float(point.value + volume))


def importance_sample(
    problem: Problem,
    free: np.ndarray,
    sign_flip: np.ndarray,
    peak: ModeEvidence,
    random: np.random.Generator,
) -> Job[Weighted]:
    """Rounds of draws from t mixtures, each fitted to all the weighted draws before it.

    Every draw is weighted against the average of all the mixtures, which keeps weights moderate.
    """
    point, root = peak.laplace.point, peak.laplace.root[np.ix_(free, free)]
    ends = [point, *(other for other in peak.others if other.value > point.value - 4)]
    centres = np.array([end.theta[free] for end in (*ends, point)])
    spreads = np.array([root @ root] * len(ends) + [2 * root @ root])
    mixtures = [Mixture(_DF, sign_flip[free], np.ones(len(centres)), centres, spreads)]
    points, values, parts = np.zeros((0, len(free))), np.zeros(0), []
    for done in range(_MOST_ROUNDS):
        thetas = np.zeros((_ROUND + 1, len(sign_flip)))
        thetas[0], thetas[1:, free] = point.theta, _draws(mixtures[-1], random)
        normals = random.standard_normal((len(thetas), len(point.beta)))
        normals[0] = 0
        call = problem.call(_densities, thetas, normals)
        ((found, params),) = yield Step([call], "Weighing", done, _MOST_ROUNDS)
        parts.append(params.select(slice(min(done, 1), None)))
        points = np.vstack([points, thetas[1:, free]])
        values = np.append(values, np.where(np.isfinite(found[1:]), found[1:], -np.inf))
        proposed = logsumexp([mixture.log_density(points) for mixture in mixtures], axis=0)
        ratios = values - proposed - _log_constant(len(free)) + np.log(len(mixtures))
        if _effective(ratios) >= ENOUGH_WEIGHT:
            break
        mixtures.append(mixtures[-1].improved(points, _tempered(ratios, 4 * len(free)), 4))
    params = jax.tree.map(lambda *x: np.concatenate(x), *parts)
    log_evidence = float(logsumexp(ratios) - np.log(len(ratios)))
    return Weighted(log_evidence, _effective(ratios), params, np.append(0, softmax(ratios)))


def _draws(mixture: Mixture, random: np.random.Generator) -> np.ndarray:
    """From one side of the mirror. The weights are the same on the other."""
    chosen = random.choice(len(mixture.weights), _ROUND, p=mixture.weights / mixture.weights.sum())
    normal = random.standard_normal((_ROUND, len(mixture.sign_flip), 1))
    offsets = (np.linalg.cholesky(mixture.spreads)[chosen] @ normal)[..., 0]
    return mixture.centres[chosen] + offsets * np.sqrt(_DF / random.chisquare(_DF, (_ROUND, 1)))


def _log_constant(size: int) -> float:
    return gammaln((_DF + size) / 2) - gammaln(_DF / 2) - size / 2 * np.log(_DF * np.pi)


def _effective(log_weights: np.ndarray) -> float:
    return float(1 / np.sum(softmax(log_weights) ** 2))


def _tempered(log_weights: np.ndarray, least: float) -> np.ndarray:
    """Weights flattened until they are worth enough draws to fit a mixture to."""
    for power in 0.8 ** np.arange(20):
        if _effective(power * log_weights) >= least:
            break
    return softmax(power * log_weights)


def _densities(posterior: Posterior, thetas: jax.Array, normals: jax.Array) -> tuple[Any, Params]:
    own = posterior.prior.unmapped()  # type: ignore[attr-defined]

    def one(draw: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, Params]:
        value, conditional = posterior.log_density(draw[0])
        return value, own.params(draw[0]).replace(beta=posterior.beta(conditional, draw[1]))

    return jax.lax.map(one, (thetas, normals))
