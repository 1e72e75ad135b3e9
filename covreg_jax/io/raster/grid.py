"""A grid of values whose bands are read only on request, whatever file holds it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from covreg_jax.errors import CovregError
from covreg_jax.io.crs import is_geographic
from covreg_jax.io.source import check_size

Band = Callable[[slice, slice], np.ndarray]
"""Reads the given rows and columns, unpacked, with NaN where there is no data."""


@dataclass(frozen=True)
class Raster:
    """`x` and `y` are the centres of the columns and the rows, in the file's own order."""

    x: np.ndarray
    y: np.ndarray
    crs: str | None
    bands: dict[str, Band]
    transform: tuple[float, ...] | None
    """The affine coefficients, in rasterio's order, if the cells are evenly spaced."""

    def band(self, wanted: str | None) -> Band:
        """A band by its name or its number from 1. A lone band needs neither."""
        names = list(self.bands)
        if wanted is None and len(names) == 1:
            return self.bands[names[0]]
        for keys in (names, range(1, len(names) + 1)):
            for key, name in zip(keys, names, strict=True):
                if wanted is not None and str(key).casefold() == wanted.casefold():
                    return self.bands[name]
        raise CovregError(
            f"Name one of its bands after a colon, as in FILE:{names[0]}. "
            f"They are: {', '.join(names[:30])}."
        )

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


def cell_index(centres: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The cell along one axis that holds each value, or -1 outside. The outer edges are inside."""
    if centres[0] > centres[-1]:
        centres, values = -centres, -values
    middles = (centres[1:] + centres[:-1]) / 2
    slack = 1e-6 * (centres[1] - centres[0])
    low, high = 2 * centres[0] - middles[0] - slack, 2 * centres[-1] - middles[-1] + slack
    inside = (values >= low) & (values <= high)
    return np.where(inside, np.searchsorted(middles, values, side="right"), -1)
