"""Where each row of a table goes in the raster that is written for it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from covreg_jax.errors import CovregError, warn
from covreg_jax.io.coordinates import coordinates
from covreg_jax.io.crs import is_angular, reproject
from covreg_jax.io.raster.grid import axes_of, transform_of
from covreg_jax.io.raster.infer_grid import Lattice, infer_lattice
from covreg_jax.util.lonlat import wrap_near


@dataclass(frozen=True)
class Placement:
    """A raster's geometry and the rows' cells in it. Here the lattice's axes may also fall."""

    lattice: Lattice
    transform: tuple[float, ...]
    crs: str | None

    @property
    def shape(self) -> tuple[int, int]:
        return self.lattice.y.size, self.lattice.x.size

    def spread(self, column: pd.Series) -> np.ndarray:
        return self.lattice.spread(column.to_numpy(float, na_value=np.nan))


def place(frame: pd.DataFrame, coords: Sequence[str] | None, crs: str | None) -> Placement:
    """The raster that the rows came from, if they still lie on it, else the grid that they form."""
    x, y = coordinates(frame, coords)
    source = frame.attrs.get("raster")
    if source and (placement := on_source(x, y, crs, source)):
        return placement
    lattice = infer_lattice(x, y)
    if lattice is None:
        raise CovregError(
            "The rows are not the cells of a regular grid, with one row to a cell and no missing "
            "coordinate, so they make no GeoTIFF or NetCDF. Write .csv or .parquet, or predict "
            "on a grid."
        )
    offset = max(
        np.abs(axis[cell] - values).max() / (axis[1] - axis[0])
        for axis, cell, values in [(lattice.x, lattice.column, x), (lattice.y, lattice.row, y)]
    )
    if offset > 0.01:
        warn(f"The rows were moved by up to {offset:.0%} of a cell to lie on an even grid.")
    north_up = lattice._replace(y=lattice.y[::-1], row=lattice.y.size - 1 - lattice.row)
    transform = transform_of(north_up.x, north_up.y)
    assert transform is not None  # A lattice is even.
    return Placement(north_up, transform, crs)


def on_source(x: np.ndarray, y: np.ndarray, crs: str | None, source: dict) -> Placement | None:
    """On the raster in a table's `attrs`, if each row is the centre of a cell of its own."""
    transform = tuple(source["transform"])
    across, up = axes_of(transform, source["shape"])
    x, y = reproject(x, y, crs, source["crs"])
    if is_angular(source["crs"]):
        x = wrap_near(x, across.mean())
    cells = np.array([(x - across[0]) / transform[0], (y - up[0]) / transform[4]])
    nearest = np.round(cells)
    on_centres = (np.abs(cells - nearest) < 0.01).all()
    if not on_centres or (nearest < 0).any() or (nearest >= [[across.size], [up.size]]).any():
        return None
    column, row = nearest.astype(np.int64)
    if np.unique(row * across.size + column).size < row.size:
        return None
    return Placement(Lattice(across, up, column, row), transform, source["crs"] or crs)
