"""From the scale of the formula's left side back to that of the response."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from covreg_jax.io.coercion import as_numbers
from covreg_jax.model.training import Training

Function = Callable[..., np.ndarray]


class ResponseScale(NamedTuple):
    """The left side is `forward(offset + slope · response)`."""

    forward: Function
    backward: Function
    expectation: Function  # of `backward`, for a normal with this mean and variance
    offset: float = 0.0
    slope: float = 1.0

    def of(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return (self.backward(values) - self.offset) / self.slope

    def mean(self, weights: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return (weights @ self.expectation(means, variances) - self.offset) / self.slope

    def threshold(self, response: float) -> float:
        """The left side at this response; −inf below every value that it can take."""
        with np.errstate(all="ignore"):
            value = float(self.forward(np.float64(self.offset + self.slope * response)))
        return -np.inf if np.isnan(value) else value


def _logarithm(base: float, added: float = 0.0) -> ResponseScale:
    rate = np.log(base)
    return ResponseScale(
        lambda x: np.log(x + added) / rate,
        lambda y: np.exp(rate * y) - added,
        lambda mean, variance: np.exp(rate * mean + rate**2 * variance / 2) - added,
    )


def _mean_positive_square(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    sd = np.sqrt(np.maximum(variance, 1e-300))
    density = np.exp(-((mean / sd) ** 2) / 2) / np.sqrt(2 * np.pi)
    return (mean**2 + variance) * ndtr(mean / sd) + mean * sd * density


_SCALES = {
    "log": _logarithm(np.e),
    "log10": _logarithm(10),
    "log2": _logarithm(2),
    "log1p": _logarithm(np.e, 1),
    # A root below zero stands for a response of zero.
    "sqrt": ResponseScale(np.sqrt, lambda y: np.maximum(y, 0) ** 2, _mean_positive_square),
}


def response_scale(training: Training) -> ResponseScale | None:
    """None unless a log or a root wraps the left side. `log(z + 1)` goes back to z itself."""
    if training.encoder.transform is None:
        return None
    scale, names = _SCALES[training.encoder.transform], training.model.columns.response.variables
    if len(names) > 1:
        return scale
    column, inner = as_numbers(training.frame[names[0]]), scale.backward(training.response)
    tolerance = 1e-9 * np.abs(inner).max()
    if np.allclose(inner, column, rtol=0, atol=tolerance):
        return scale
    low, high = column.argmin(), column.argmax()
    slope = (inner[high] - inner[low]) / (column[high] - column[low])
    offset = inner[low] - slope * column[low]
    if slope > 0 and np.allclose(inner, offset + slope * column, rtol=0, atol=tolerance):
        return scale._replace(offset=offset, slope=slope)
    return scale
