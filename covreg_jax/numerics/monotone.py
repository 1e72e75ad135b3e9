"""Inverting a monotone function of one variable, on the host."""

from collections.abc import Callable

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]

_MAGNITUDE = np.int64(2**63 - 1)


def is_monotone(function: Function, low: float, high: float) -> bool:
    """Whether it is finite, and strictly rises or strictly falls, at 4,097 even points."""
    values = function(np.linspace(low, high, 4097))
    if not np.isfinite(values).all():
        return False
    return bool((np.diff(values) > 0).all() or (np.diff(values) < 0).all())


def monotone_extent(function: Function, low: float, high: float) -> np.ndarray:
    """The ends of the widest interval around this one on which it stays finite and monotone."""
    sign = np.sign(np.diff(function(np.array([low, high]))))
    with np.errstate(all="ignore"):
        steps = np.append(0, (high - low) * 2 ** np.arange(-12, 900, 1 / 8))
        lower = _last_rising(lambda x: -sign * function(x), low - steps)
        return np.array([lower, _last_rising(lambda x: sign * function(x), high + steps)])


def invert(function: Function, values: np.ndarray, low: float, high: float) -> np.ndarray:
    """The x from `low` to `high` at which the function has each value, or else the nearer end.

    Bisection runs over the floats in their order, so 64 steps give the last bit at any scale.
    """
    at_low, at_high = function(np.array([low, high]))
    sign = 1 if at_high > at_low else -1
    below, above = (_ranks(np.full(np.shape(values), end).view(np.int64)) for end in (low, high))
    for _ in range(64):
        middle = (below >> 1) + (above >> 1) + (below & above & 1)
        short = sign * function(_ranks(middle).view(np.float64)) < sign * values
        below, above = np.where(short, middle, below), np.where(short, above, middle)
    cases = [np.isnan(values), sign * values <= sign * at_low, sign * values >= sign * at_high]
    return np.select(cases, [np.nan, low, high], _ranks(above).view(np.float64))


def _ranks(bits: np.ndarray) -> np.ndarray:
    """Floats' bits as integers in the floats' order, and back."""
    return np.where(bits < 0, bits ^ _MAGNITUDE, bits)


def _last_rising(function: Function, points: np.ndarray) -> float:
    """Where it first falls or is undefined along these points, found by looking ever closer."""
    for _ in range(40):
        values = function(points)
        ended = ~(np.isfinite(values[1:]) & (values[1:] >= values[:-1]))
        if not ended.any():
            return float(points[-1])
        last = int(ended.argmax())
        edge, points = points[last], np.linspace(points[max(last - 1, 0)], points[last + 1], 65)
    return float(edge)
