"""Recognise rows that are the cells of a regular grid, with holes and rounding allowed."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

MAX_LATTICE_CELLS = 25_000_000
# As a share of a cell. Two decimals on cells of 1/24 degree are off by up to 0.12.
_MOST_OFFSET = 0.15
_LEAST_FILLED = 0.2  # of an uneven grid


class Lattice(NamedTuple):
    """Evenly spaced, rising axes of cell centres, and the cell of each row."""

    x: np.ndarray
    y: np.ndarray
    column: np.ndarray
    row: np.ndarray

    def spread(self, values: ArrayLike) -> np.ndarray:
        """The rows' values as an image of shape (y, x), with NaN in the holes."""
        image = np.full((self.y.size, self.x.size), np.nan)
        image[self.row, self.column] = values
        return image


def infer_lattice(x: ArrayLike, y: ArrayLike) -> Lattice | None:
    """The grid that the points lie on, or None if they are scattered or two share a cell."""
    pairs = product(_axes(np.asarray(x, float)), _axes(np.asarray(y, float)))
    lattices = (Lattice(across, up, column, row) for (across, column), (up, row) in pairs)
    return next(filter(_is_a_grid, lattices), None)


def uneven_lattice(x: np.ndarray, y: np.ndarray) -> Lattice | None:
    """The same for axes that are spaced unevenly, as an ocean model's latitudes are."""
    (across, column), (up, row) = (np.unique(values, return_inverse=True) for values in (x, y))
    lattice = Lattice(across, up, column, row)
    least = max(_LEAST_FILLED * across.size * up.size, across.size + up.size)
    return lattice if len(x) >= least and _is_a_grid(lattice) else None


def _is_a_grid(lattice: Lattice) -> bool:
    if lattice.x.size * lattice.y.size > MAX_LATTICE_CELLS:
        return False
    filled = np.zeros((lattice.y.size + 2, lattice.x.size + 2), bool)  # With an empty border.
    row, column = lattice.row + 1, lattice.column + 1
    filled[row, column] = True
    # Stations with rounded coordinates lie on a fine grid too, but seldom side by side.
    beside = filled[row, column - 1] | filled[row, column + 1]
    above = filled[row - 1, column] | filled[row + 1, column]
    return bool(filled.sum() == row.size and (beside | above).mean() >= 0.5)


def _axes(values: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Even axes that fit the values, coarsest first, each with the cell of every value."""
    distinct, which = np.unique(values, return_inverse=True)
    if distinct.size < 2 or not np.isfinite(distinct).all():
        return
    gaps, start = np.diff(distinct), distinct[0]
    # A gap below the noise is rounding within one cell.
    for noise in gaps.max() * np.array([5e-2, 1e-3, 1e-5]):
        steps = gaps[gaps > noise]
        cells = np.append(0, np.cumsum(np.round(gaps / steps[steps < 1.5 * steps.min()].mean())))
        if cells[-1] > MAX_LATTICE_CELLS:
            return
        step, shift = (distinct[-1] - start) / cells[-1], 0.0
        if np.abs(start + step * cells - distinct).max() > 1e-9 * step:
            step, shift = np.polyfit(cells, distinct - start, 1)
        if np.abs(start + shift + step * cells - distinct).max() <= _MOST_OFFSET * step:
            yield start + shift + step * np.arange(cells[-1] + 1), cells.astype(np.int64)[which]
