"""A grid of values whose bands are read only on request, whatever file holds it."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from covreg_jax.io.crs import is_geographic
from covreg_jax.util.limits import check_size

CHOOSE_BAND = "Name one of its bands after a colon, as in FILE:BAND."
_GAP = 1.75  # a step this many times those beside it has lost a cell

Band = Callable[[slice, slice], np.ndarray]

MAX_LATTICE_CELLS = 25_000_000
# As a share of a cell. Two decimals on cells of 1/24 degree are off by up to 0.12.
_MOST_OFFSET = 0.15
_LEAST_FILLED = 0.2  # of an uneven grid

"""Reads the given rows and columns, unpacked, with NaN where there is no data."""


class Raster(NamedTuple):
    """`x` and `y` are the centres of the columns and the rows, in the file's own order."""

    x: np.ndarray
    y: np.ndarray
    crs: str | None
    bands: dict[str, Band]
    transform: tuple[float, ...] | None
    """The affine coefficients, in rasterio's order, if the cells are evenly spaced."""

    def centres(self) -> pd.DataFrame:
        """A row for each cell, with what a writer needs to rebuild this grid in `attrs`."""
        check_size(rows=self.x.size * self.y.size)
        names = ["longitude", "latitude"] if is_geographic(self.crs) else ["x", "y"]
        axes = np.tile(self.x, self.y.size), np.repeat(self.y, self.x.size)
        frame = pd.DataFrame(dict(zip(names, axes, strict=True))).rename_axis("cell")
        frame.attrs = {"coords": names} | ({"crs": self.crs} if self.crs else {})
        return self.remember(frame)

    def remember(self, frame: pd.DataFrame) -> pd.DataFrame:
        if self.transform:
            shape = [self.y.size, self.x.size]
            frame.attrs["raster"] = {"transform": self.transform, "shape": shape, "crs": self.crs}
        return frame


def axes_of(transform: tuple[float, ...], shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The centres of the columns and of the rows."""
    width, _, left, _, height, top = transform
    return left + width * (np.arange(shape[1]) + 0.5), top + height * (np.arange(shape[0]) + 0.5)


def transform_of(x: np.ndarray, y: np.ndarray) -> tuple[float, ...] | None:
    """The inverse of `axes_of`, or None if a centre is over 1% of a cell from its even place."""
    if min(x.size, y.size) < 2:
        return None
    width, height = ((axis[-1] - axis[0]) / (axis.size - 1) for axis in (x, y))
    transform = tuple(map(float, (width, 0, x[0] - width / 2, 0, height, y[0] - height / 2)))
    even_x, even_y = axes_of(transform, (y.size, x.size))
    even = (
        np.abs(x - even_x).max() < abs(width) / 100 and np.abs(y - even_y).max() < abs(height) / 100
    )
    return transform if even else None


def is_ordered(centres: np.ndarray) -> bool:
    steps = np.diff(centres)
    return bool((steps > 0).all() or (steps < 0).all())


def gaps(centres: np.ndarray) -> np.ndarray:
    """Whether cells are absent between each centre and the next."""
    return np.abs(np.diff(centres)) > _GAP * _usual_steps(centres)


def cell_index(centres: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The cell along one axis that holds each value, or -1 outside and in a gap."""
    if centres[0] > centres[-1]:
        centres, values = -centres, -values
    reach = _reach(centres) * (1 + 2e-6)
    cell = np.searchsorted((centres[1:] + centres[:-1]) / 2, values, side="right")
    offset = values - centres[cell]
    return np.where((offset >= -reach[cell]) & (offset <= reach[cell + 1]), cell, -1)


def cell_edges(centres: np.ndarray) -> np.ndarray:
    """Two rows: where each cell along one axis begins and ends."""
    reach = _reach(centres) * np.sign(centres[-1] - centres[0])
    return np.array([centres - reach[:-1], centres + reach[1:]])


def _reach(centres: np.ndarray) -> np.ndarray:
    """From a centre to the edge before it, and from the last to the one after it."""
    steps = np.where(gaps(centres), _usual_steps(centres), np.abs(np.diff(centres)))
    return np.pad(steps, 1, "edge") / 2


def _usual_steps(centres: np.ndarray) -> np.ndarray:
    """The spacing around each step, on its coarser side, since a grid may be refined in parts."""
    padded = np.pad(np.abs(np.diff(centres)), 2, "reflect")
    lesser = np.minimum(padded[1:], padded[:-1])
    return np.maximum(lesser[:-3], lesser[3:])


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
