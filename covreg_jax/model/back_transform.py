"""From the scale of the formula's left side back to that of the response."""

import ast
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from covreg_jax.design.formula import expressions
from covreg_jax.errors import CovregError, warn
from covreg_jax.model.training import Training
from covreg_jax.numerics.monotone import invert, is_monotone, monotone_extent

Function = Callable[..., np.ndarray]

LOG_RATES = {"log": 1.0, "log1p": 1.0, "log2": np.log(2), "log10": np.log(10)}

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_NEGLIGIBLE = 1e-6  # a probability of passing a pole, as that of 1/y at zero
_UNBOUNDED = 1e6  # times the data's size: an edge so far out is only where rounding sets in


class ResponseScale(NamedTuple):
    """The left side as a function of the response, strictly monotone between `low` and `high`."""

    name: str
    forward: Function
    backward: Function  # which gives `low` or `high` beyond what the left side can be
    expectation: Function  # of `backward`, for normals with these means and variances
    rising: bool = True
    low: float = -np.inf
    high: float = np.inf
    straight: bool = False  # whether it only changes the unit and the origin

    def of(self, values: np.ndarray | np.float64) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self.backward(values)

    def mean(self, weights: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            return weights @ self.expectation(means, variances)

    def threshold(self, response: float) -> float:
        """The left side at this response, and ±inf where every response is above it, or none."""
        if not self.low <= response < self.high:
            return -np.inf if (response < self.low) == self.rising else np.inf
        with np.errstate(all="ignore"):
            return float(self.forward(np.float64(response)))


def response_scale(training: Training) -> ResponseScale | None:
    """The way back, or None if the left side is the response itself or cannot be inverted.

    A left side of several columns goes back to what is inside its log or root, if it has one.
    Under a link only a straight one goes back, since no other keeps the expected value.
    """
    scale = _left_scale(training)
    is_lost = training.model.distribution.linked and scale and not scale.straight
    return None if is_lost else scale


def _left_scale(training: Training) -> ResponseScale | None:
    if training.model.distribution.support == "successes":  # whose results are probabilities
        return None
    left, function = training.model.columns.response, training.encoder.transform
    node, name = left.inputs[0], left.variables[0]
    if len(left.variables) > 1:
        return _closed_form(left.name.partition("(")[2][:-1], function) if function else None
    column = training.frame[name].to_numpy()
    ends = np.array([column.min(), column.max()])

    def of_response(part: ast.expr) -> Function:
        return lambda values: expressions.evaluate(part, {name: values})

    if function and isinstance(node, ast.Call):
        inner = of_response(node.args[0])
        offset, slope = float(inner(0.0)), float(np.diff(inner(ends))[0] / np.ptp(ends))
        if _is_straight(inner, ends, offset, slope):
            return _closed_form(name, function, offset, slope)
    forward = of_response(node)
    if _is_straight(forward, ends, 0, 1) or not is_monotone(forward, *ends):
        return None
    offset, slope = float(forward(0.0)), float(np.diff(forward(ends))[0] / np.ptp(ends))
    if not _is_straight(forward, ends, offset, slope):
        return _numerical(name, forward, ends)
    backward: Function = lambda left, *_: (left - offset) / slope  # noqa: E731
    return ResponseScale(name, forward, backward, backward, slope > 0, straight=True)


def left_thresholds(
    training: Training, scale: ResponseScale | None, values: Sequence
) -> np.ndarray:
    """Thresholds in the response's units, on the scale of the left side."""
    left = training.model.columns.response
    if len(values) and scale is None and not _is_the_response(training):
        raise CovregError(
            f"exceed is in the response's own units, and {left.name} cannot be turned back into "
            "them: it does not rise or fall steadily with one column. Compute it as a column of "
            "the table, fit that, and give thresholds in its units."
        )
    return np.array([scale.threshold(value) if scale else value for value in values], float)


def linked_thresholds(training: Training, values: Sequence) -> tuple[np.ndarray, bool]:
    """The same under a link, and whether the left side rises with the response."""
    family = training.model.distribution
    scale, name = _left_scale(training), training.encoder.response_name
    is_chance = family.support == "successes"
    limits = np.array(values, float) if is_chance else left_thresholds(training, scale, values)
    rising = scale is None or scale.rising
    for value, limit in zip(values, limits, strict=True):
        if rising and limit > family.link.high:
            highest = scale.of(np.float64(family.link.high)) if scale else family.link.high
            raise CovregError(
                f"exceed is for {'the probability of a success' if is_chance else name}, so the "
                f"threshold cannot be above {highest:g}, as {value:g} is. "
                + (f"For {value:g}%, write {value / 100:g}." if highest == 1 else "Check its unit.")
            )
        if scale and scale.straight:
            low, high = training.response.min(), training.response.max()
            if low < value < high and not low - (high - low) / 1e3 <= limit <= high:
                warn(
                    f"The threshold {value:g} is in the units of {scale.name}, and is beyond all "
                    f"its fitted values. If it is meant for {name}, give "
                    f"{scale.of(np.float64(value)):g}."
                )
    return limits, rising


def sums_own_units(training: Training) -> bool:
    """Whether a total must be of the `response_` columns, as a sum of logarithms means nothing."""
    family, scale = training.model.distribution, response_scale(training)
    if not (scale or family.support == "successes" or _is_the_response(training)):
        raise CovregError(
            f"A total is in the response's own units, and {training.encoder.response_name} cannot "
            "be turned back into them. Compute what is to be summed as a column, and fit that."
        )
    return family.linked or bool(scale and not scale.straight)


def log_jacobian(training: Training, left: np.ndarray) -> np.ndarray:
    """log |d left side/d response| at these values of the left side, by central differences."""
    family = training.model.distribution
    if (scale := _left_scale(training)) is None or family.support == "counts":
        if not (family.linked or _is_the_response(training)):
            raise CovregError(
                f"log_density is in the response's own units, and {training.encoder.response_name} "
                "does not rise or fall steadily with one column. Compute it as a column of the "
                "table, and fit that."
            )
        return np.zeros(len(left))
    response = scale.of(np.nan_to_num(left))
    with np.errstate(all="ignore"):
        room = np.minimum(response - scale.low, scale.high - response)
        step = 1e-5 * np.minimum(
            room, np.abs(response) + 1e-3 * np.abs(scale.of(training.response[:100])).mean()
        )
        ends = response - step, response + step
        slopes = (scale.forward(ends[1]) - scale.forward(ends[0])) / (ends[1] - ends[0])
        logs = np.where(room > 0, np.log(np.abs(slopes)), np.inf)
    has_mass = family.support in ("amounts", "hurdle")
    return np.where(left == 0, 0.0, logs) if has_mass else logs


def _is_the_response(training: Training) -> bool:
    """A column, or plain arithmetic on several, such as a ratio, is a quantity in its own right."""
    left = training.model.columns.response
    if len(left.variables) == 1:
        return left.is_column or np.allclose(
            training.frame[left.variables[0]], training.response, 1e-9, 0
        )
    parts = list(ast.walk(left.inputs[0]))
    calls = {ast.unparse(part.func) for part in parts if isinstance(part, ast.Call)}
    return calls <= {"I"} and not any(isinstance(part, ast.Pow) for part in parts)


def _is_straight(function: Function, ends: np.ndarray, offset: float, slope: float) -> bool:
    values = np.linspace(ends[0], ends[1], 101)
    found = function(values)
    with np.errstate(invalid="ignore"):
        return bool(np.abs(found - offset - slope * values).max() < 1e-12 * np.abs(found).max())


def _closed_form(name: str, function: str, offset: float = 0, slope: float = 1) -> ResponseScale:
    """For `function(offset + slope · response)`, with E[exp(rT)] = exp(rμ + r²σ²/2) for a log."""
    offset += 1 if function == "log1p" else 0
    rate = LOG_RATES.get(function, 1.0)
    forward: Function = lambda x: np.log(x) / rate  # noqa: E731
    backward: Function = lambda t: np.exp(rate * t)  # noqa: E731
    mean: Function = lambda m, v: np.exp(rate * m + rate**2 * v / 2)  # noqa: E731
    if function == "sqrt":  # A root below zero stands for zero.
        forward, backward, mean = np.sqrt, lambda t: np.maximum(t, 0) ** 2, _mean_positive_square
    edge = -offset / slope
    return ResponseScale(
        name,
        lambda response: forward(np.maximum(offset + slope * response, 0)),
        lambda left: (backward(left) - offset) / slope,
        lambda means, variances: (mean(means, variances) - offset) / slope,
        slope > 0,
        *((edge, np.inf) if slope > 0 else (-np.inf, edge)),
    )


def _mean_positive_square(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    sd = np.sqrt(np.maximum(variance, 1e-300))
    density = np.exp(-((mean / sd) ** 2) / 2) / np.sqrt(2 * np.pi)
    return (mean**2 + variance) * ndtr(mean / sd) + mean * sd * density


def _numerical(name: str, forward: Function, ends: np.ndarray) -> ResponseScale:
    """Quantiles by bisection, and means by Gauss-Hermite quadrature on a table of the inverse."""
    edges, (first, last) = monotone_extent(forward, *ends), forward(ends)
    low, high = np.where(np.abs(edges) > _UNBOUNDED * np.abs(ends).max(), [-np.inf, np.inf], edges)

    def backward(left: np.ndarray) -> np.ndarray:
        found = invert(forward, left, *edges)
        return np.select([found == edges[0], found == edges[1]], [low, high], found)

    @cache
    def table() -> tuple[np.ndarray, np.ndarray]:
        left = (first + last) / 2 + abs(last - first) / 4 * np.sinh(np.linspace(-12, 12, 2**16))
        return left, backward(left)

    @cache
    def warn_once() -> None:
        warn(
            f"The mean of {name} is infinite where the prediction can reach a value that the left "
            "side only tends to, so it is missing there. Use response_median, or fit a log."
        )

    def expectation(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
        total, lost, sds = np.zeros(means.shape), np.zeros(means.shape), np.sqrt(variances.clip(0))
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            values = np.interp(means + node * sds, *table(), np.nan, np.nan)
            finite = np.isfinite(values)
            total += np.where(finite, weight * values, 0)
            lost += np.where(finite, 0, weight)
        if ((lost > _NEGLIGIBLE) & np.isfinite(means + sds)).any():
            warn_once()
        return np.where(lost > _NEGLIGIBLE, np.nan, total)

    return ResponseScale(name, forward, backward, expectation, bool(last > first), low, high)
