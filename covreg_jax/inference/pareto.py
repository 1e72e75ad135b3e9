"""Pareto-smoothed importance weights (Vehtari, Simpson, Gelman, Yao and Gabry, 2024)."""

import numpy as np
from scipy.special import exprel, logsumexp, softmax

LARGEST_K = 0.7
_PRIOR_DRAWS, _PRIOR_K = 10, 0.5
_SETS_AT_ONCE = 4096


def smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row of log weights: the smoothed ones, normalised, and the tail's shape k.

    The M largest weights are replaced by the quantiles (m − ½)/M of a generalised Pareto
    distribution that is fitted to them. Where repeated draws fill the tail there is nothing to
    smooth or to trust, and k is infinite.
    """
    starts = range(0, len(log_weights), _SETS_AT_ONCE)
    parts = [_smoothed(log_weights[start : start + _SETS_AT_ONCE]) for start in starts]
    logs, k = map(np.concatenate, zip(*parts, strict=True))
    return logs - logsumexp(logs, axis=1, keepdims=True), k


def _smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count = log_weights.shape[1]
    size = int(min(count / 5, 3 * np.sqrt(count)))
    logs = log_weights - log_weights.max(axis=1, keepdims=True)
    order = np.argsort(logs, axis=1)[:, -size - 1 :]
    largest = np.take_along_axis(logs, order, axis=1)
    cutoff = np.exp(largest[:, :1])
    with np.errstate(all="ignore"):
        k, scale = _generalised_pareto(np.exp(largest[:, 1:]) - cutoff)
        hazard = -np.log1p(-(np.arange(size) + 0.5) / size)
        tail = np.minimum(np.log(cutoff + scale * hazard * exprel(k * hazard)), 0.0)
    fitted = np.isfinite(tail).all(axis=1, keepdims=True) & (scale > 0)
    np.put_along_axis(logs, order[:, 1:], np.where(fitted, tail, largest[:, 1:]), axis=1)
    return logs, np.where(fitted, k, np.inf)[:, 0]


def _generalised_pareto(excess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Columns of k and σ from sorted rows: Zhang and Stephens's (2009) posterior mean of −k/σ."""
    size = excess.shape[1]
    points = 30 + int(np.sqrt(size))
    steps = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    grid = 1 / excess[:, -1:] + steps / (3 * excess[:, int(size / 4 + 0.5) - 1, None])
    shapes = np.log1p(-grid[:, :, None] * excess[:, None, :]).mean(axis=2)
    profile = size * (np.log(-grid / shapes) - shapes - 1)
    ratio = (grid * softmax(profile, axis=1)).sum(axis=1, keepdims=True)
    k = np.log1p(-ratio * excess).mean(axis=1, keepdims=True)
    return (size * k + _PRIOR_DRAWS * _PRIOR_K) / (size + _PRIOR_DRAWS), -k / ratio
