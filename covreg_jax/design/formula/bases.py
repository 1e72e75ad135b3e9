"""Bases: each turns an (n, inputs) array into a factor's columns.

Their types and fields are part of the format of a saved fit. Add to them, but never change them.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy  # which imports each of its parts on first use

from covreg_jax.util import limits


class Basis:
    """Each kind is a dataclass, whose `type` names it in a saved fit."""

    type: str

    def suffixes(self) -> list[str]:
        """What follows the factor's name in the name of each column."""
        raise NotImplementedError

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def check(self) -> None:
        """Raise a ValueError for sizes that only a damaged file has."""


def _within(size: int, least: int, most: int) -> None:
    if not least <= size <= most:
        raise ValueError(f"{size} is not from {least} to {most}")


def numbered(count: int) -> list[str]:
    return [f"[{number}]" for number in range(1, count + 1)]


@dataclass(frozen=True)
class Identity(Basis):
    type: str = field(default="identity", kw_only=True)

    def suffixes(self) -> list[str]:
        return [""]

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        return inputs


@dataclass(frozen=True)
class Categories(Basis):
    """An indicator for each level. The input is the position of the row's level."""

    type: str = field(default="categories", kw_only=True)
    levels: tuple[str, ...]

    def suffixes(self) -> list[str]:
        return [f"[{level}]" for level in self.levels]

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        return inputs == np.arange(len(self.levels))


@dataclass(frozen=True)
class Powers(Basis):
    type: str = field(default="powers", kw_only=True)
    degree: int

    def check(self) -> None:
        _within(self.degree, 1, limits.MAX_POLYNOMIAL_DEGREE)

    def suffixes(self) -> list[str]:
        return numbered(self.degree)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        return inputs ** np.arange(1, self.degree + 1)


@dataclass(frozen=True)
class Polynomials(Basis):
    """Orthonormal over the training rows, by the three-term recurrence."""

    type: str = field(default="polynomials", kw_only=True)
    shifts: tuple[float, ...]
    norms: tuple[float, ...]  # one more than the shifts: the first is the constant's

    @classmethod
    def learn(cls, x: np.ndarray, degree: int) -> "Polynomials":
        shifts, norms = [], [float(np.sqrt(len(x)))]
        previous, current = np.zeros_like(x), np.full_like(x, 1 / norms[0])
        for _ in range(degree):
            shifts.append(float(x @ current**2))
            following = (x - shifts[-1]) * current - norms[-1] * previous
            norms.append(float(np.linalg.norm(following)))
            previous, current = current, following / norms[-1]
        return cls(tuple(shifts), tuple(norms))

    def suffixes(self) -> list[str]:
        return numbered(len(self.shifts))

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        x = inputs[:, 0]
        columns = [np.zeros_like(x), np.full_like(x, 1 / self.norms[0])]
        for k, shift in enumerate(self.shifts):
            following = (x - shift) * columns[-1] - self.norms[k] * columns[-2]
            columns.append(following / self.norms[k + 1])
        return np.column_stack(columns[2:])


@dataclass(frozen=True)
class BSplines(Basis):
    type: str = field(default="b-splines", kw_only=True)
    knots: tuple[float, ...]
    degree: int

    def check(self) -> None:
        _within(len(self.knots), 2, limits.MAX_BASIS_FUNCTIONS + 1)
        _within(self.degree, 1, limits.MAX_SPLINE_DEGREE)

    def suffixes(self) -> list[str]:
        return numbered(len(self.knots) + self.degree - 2)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        padded = np.pad(self.knots, self.degree, mode="edge")
        all_but_first = np.eye(len(self.knots) + self.degree - 1)[:, 1:]
        return _straight_beyond(
            scipy.interpolate.BSpline(padded, all_but_first, self.degree), self.knots, inputs
        )


@dataclass(frozen=True)
class NaturalSplines(Basis):
    """Each is 1 at its own knot and 0 at the others. The intercept stands for the first knot."""

    type: str = field(default="natural-splines", kw_only=True)
    knots: tuple[float, ...]

    def check(self) -> None:
        _within(len(self.knots), 2, limits.MAX_BASIS_FUNCTIONS + 1)

    def suffixes(self) -> list[str]:
        return numbered(len(self.knots) - 1)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        spline = scipy.interpolate.CubicSpline(
            self.knots, np.eye(len(self.knots))[:, 1:], bc_type="natural"
        )
        return _straight_beyond(spline, self.knots, inputs)


def spread_knots(distinct: np.ndarray, count: int) -> tuple[float, ...]:
    """Quantiles of the distinct values, so that ties never put two knots at one place."""
    return tuple(np.quantile(distinct, np.linspace(0, 1, count)).tolist())


def _straight_beyond(spline: Any, knots: tuple[float, ...], inputs: np.ndarray) -> np.ndarray:
    x = inputs[:, 0]
    nearest = np.clip(x, knots[0], knots[-1])
    columns, beyond = spline(nearest), x != nearest
    columns[beyond] += (x - nearest)[beyond, None] * spline(nearest[beyond], 1)
    return columns


@dataclass(frozen=True)
class Direction(Basis):
    type: str = field(default="direction", kw_only=True)
    axial: bool

    def suffixes(self) -> list[str]:
        return ["[sin]", "[cos]"]

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        # Unlike sin(radians), these are exactly 0 at right angles, so a constant is seen as one.
        degrees = np.mod(inputs * (2 if self.axial else 1), 360)
        return np.hstack([scipy.special.sindg(degrees), scipy.special.cosdg(degrees)])


@dataclass(frozen=True)
class Wind(Basis):
    """A vector, its length, and its axis: the vector of that length at twice the angle."""

    type: str = field(default="wind", kw_only=True)

    def suffixes(self) -> list[str]:
        return ["[u]", "[v]", "[speed]", "[cos2]", "[sin2]"]

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        u, v = inputs.T
        speed = np.hypot(u, v)
        divisor = np.where(speed > 0, speed, 1.0)
        return np.column_stack([u, v, speed, (u - v) * (u + v) / divisor, 2 * u * v / divisor])
