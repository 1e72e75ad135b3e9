"""Where a table's rows go in a raster, and the areas of the cells that they stand for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from covreg_jax.errors import CovregError, warn
from covreg_jax.io.coordinates import coordinates
from covreg_jax.io.crs import is_angular, reproject
from covreg_jax.io.raster.grid import (
    Lattice,
    axes_of,
    cell_edges,
    infer_lattice,
    transform_of,
    uneven_lattice,
)
from covreg_jax.util.codes import row_codes
from covreg_jax.util.lonlat import EARTH_RADIUS_KM, on_unit_sphere, shortest_arc, wrap_near

_STEP = 0.01  # of a cell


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


class Cells(NamedTuple):
    lattice: Lattice  # of the distinct places
    crs: str | None  # the lattice's, which is not the rows' if they came from a raster in another
    place: np.ndarray  # of each row, or −1 if it has no coordinates

    @classmethod
    def of(
        cls, x: np.ndarray, y: np.ndarray, crs: str | None, raster: dict | None
    ) -> "Cells | None":
        """On the raster that the rows came from, or on the grid that they form, if there is one."""
        known, place = np.isfinite(x) & np.isfinite(y), np.full(len(x), -1)
        if not known.any():
            return None
        x, y = x[known], y[known]
        if is_angular(crs):
            x = wrap_near(x, shortest_arc(x)[0] + 180 - 1e-6).round(9)
        place[known] = row_codes(pd.DataFrame({"x": x, "y": y}))
        first = np.unique(place[known], return_index=True)[1]
        x, y = x[first], y[first]
        if raster and (source := on_source(x, y, crs, raster)) and min(source.shape) > 1:
            return cls(source.lattice, source.crs, place)
        lattice = infer_lattice(x, y) or uneven_lattice(x, y)
        return None if lattice is None else cls(lattice, crs, place)

    def areas(self, crs: str | None) -> np.ndarray:
        """By place, in the units of this system, or in km² if those are degrees."""
        grid = self.lattice
        across, up = cell_edges(grid.x)[:, grid.column], cell_edges(grid.y)[:, grid.row]
        if is_angular(self.crs):
            up = up.clip(-90, 90)
        if is_angular(self.crs) and is_angular(crs):
            heights = np.ptp(np.sin(np.radians(up)), axis=0)
            return EARTH_RADIUS_KM**2 * np.radians(np.ptp(across, axis=0)) * heights

        def in_space(right: float, above: float) -> np.ndarray:
            x = across.mean(axis=0) + right * np.ptp(across, axis=0)
            y = up.mean(axis=0) + above * np.ptp(up, axis=0)
            points = np.column_stack(reproject(x, y, self.crs, crs))
            if is_angular(crs):
                return EARTH_RADIUS_KM * on_unit_sphere(points)
            return np.pad(points, ((0, 0), (0, 1)))

        centre = in_space(0, 0)
        normal = np.cross(in_space(_STEP, 0) - centre, in_space(0, _STEP) - centre)
        return np.nan_to_num(np.linalg.norm(normal, axis=1)) / _STEP**2

    def on_globe(self, crs: str | None) -> np.ndarray:
        """By row, in km². A meridian that is listed twice, as −180 and 180, counts once."""
        areas, column = self.areas(crs), self.lattice.column
        repeats = np.bincount(self.place[self.place >= 0])
        twice = repeats == 2 * np.median(repeats)
        goes_round = is_angular(self.crs) and np.ptp(cell_edges(self.lattice.x)) > 359.9
        if goes_round and len(np.unique(column[twice])) == 1:
            areas[twice] /= 2
        return np.append(areas, 0.0)[self.place]
