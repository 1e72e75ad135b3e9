"""Pareto-smoothed importance weights (Vehtari, Simpson, Gelman, Yao and Gabry, 2024)."""

from contextlib import suppress

import numpy as np
from scipy.special import log_softmax

LARGEST_K = 0.7


def smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row of log weights: the smoothed ones, normalised, and the tail's shape k.

    The M largest weights are replaced by the quantiles (m − ½)/M of a generalised Pareto
    distribution that is fitted to them. Where repeated draws fill the tail, or there are under 25
    draws, there is nothing to smooth or to trust, and k is infinite.
    """
    from arviz_stats.base import array_stats  # which takes half a second

    logs, k = log_softmax(log_weights, axis=1), np.full(len(log_weights), np.inf)
    for row, raw in enumerate(log_weights):
        # One row at a time, since ArviZ raises for a row with no tail. It takes log likelihoods.
        with suppress(ValueError), np.errstate(all="ignore"):
            found, shape = array_stats.psislw(-raw)
            if np.isfinite(shape) and not np.isnan(found).any():
                logs[row], k[row] = found, shape
    return logs, k
