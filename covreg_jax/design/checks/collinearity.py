"""Refusing designs whose coefficients the data cannot tell apart."""

from collections.abc import Sequence

import numpy as np

from covreg_jax.design.formula.parser import INTERCEPT
from covreg_jax.errors import CovregError
from covreg_jax.util.names import values_text

_ROUNDING = 1e-14
_COLLINEAR = 1e-8  # the share of a column's spread that the columns before it leave unexplained
_BLOCK_ROWS = 16_384


def is_constant(values: np.ndarray) -> np.ndarray:
    """Whether each column varies by no more than rounding."""
    low, high = values.min(axis=0), values.max(axis=0)
    return high - low <= _ROUNDING * np.maximum(np.abs(low), np.abs(high))


def check_rank(role: str, names: Sequence[str], design: np.ndarray) -> None:
    centred = INTERCEPT in names
    names, design = names[centred:], design[:, centred:]
    if not names:
        return
    constant = is_constant(design) if centred else ~design.any(axis=0)
    if constant.any():
        column = int(constant.argmax())
        raise CovregError(
            f"In the {role} formula, {names[column]!r} is constant: it is {design[0, column]:g} "
            "in every row that is used. Remove its term from the formula."
        )
    triangle = _triangle(design, design.mean(axis=0) if centred else np.zeros(len(names)))
    dependent = np.abs(np.diag(triangle)) < _COLLINEAR
    if dependent.any():
        column = int(dependent.argmax())
        weights = np.abs(np.linalg.solve(triangle[:column, :column], triangle[:column, column]))
        others = [names[i] for i in np.flatnonzero(weights > 1e-6 * weights.max()).tolist()]
        raise CovregError(
            f"In the {role} formula, {names[column]!r} is collinear with "
            f"{values_text(others, 10)}, so their effects cannot be told apart. Remove one of "
            "them. For powers or products of large numbers, use poly() or center()."
        )


def _triangle(design: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """R of the QR factorisation of the centred columns, each scaled to length 1."""
    reach = np.maximum(design.max(axis=0) - centre, centre - design.min(axis=0))
    triangle = np.empty((0, design.shape[1]))
    for start in range(0, len(design), _BLOCK_ROWS):
        block = (design[start : start + _BLOCK_ROWS] - centre) / reach
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, block]), mode="r"))
    return triangle / np.linalg.norm(triangle, axis=0)
