"""A grid of values whose bands are read only on request, whatever file holds it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from covreg_jax.io.crs import is_geographic
from covreg_jax.util.limits import check_size

CHOOSE_BAND = "Name one of its bands after a colon, as in FILE:BAND."
_GAP = 1.75  # a step this many times those beside it has lost a cell

Band = Callable[[slice, slice], np.ndarray]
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
