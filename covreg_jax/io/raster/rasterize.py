"""Where a table's rows go in a raster, and the areas of the cells that they stand for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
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
from covreg_jax.io.times import as_times
from covreg_jax.util.codes import row_codes
from covreg_jax.util.limits import MAX_ROWS
from covreg_jax.util.lonlat import EARTH_RADIUS_KM, on_unit_sphere, shortest_arc, wrap_near
from covreg_jax.util.names import find_column, rows_text

_STEP = 0.01  # of a cell


@dataclass(frozen=True)
class Placement:
    """A raster's geometry and the rows' cells in it. Here the lattice's axes may also fall."""

    lattice: Lattice
    transform: tuple[float, ...]
    crs: str | None
    times: pd.Index | None = None  # of a cube's layers, in rising order
    layer: np.ndarray | None = None  # of each row

    @property
    def shape(self) -> tuple[int, int]:
        return self.lattice.y.size, self.lattice.x.size

    def spread(self, column: pd.Series) -> np.ndarray:
        """By layer, row and column."""
        layers = np.full((1 if self.times is None else len(self.times), *self.shape), np.nan)
        at = 0 if self.layer is None else self.layer, self.lattice.row, self.lattice.column
        layers[at] = column.to_numpy(float, na_value=np.nan)
        return layers


def place(
    frame: pd.DataFrame, coords: Sequence[str] | None, crs: str | None, time: str | None = None
) -> Placement:
    """The raster that the rows came from, if they still lie on it, else the grid that they form."""
    x, y = coordinates(frame, coords)
    cell = row_codes(pd.DataFrame({"x": x, "y": y}))
    first, layer, times = np.unique(cell, return_index=True)[1], np.zeros(len(x), int), None
    if time is not None:
        column = as_times(find_column(frame, time))
        layer, times = pd.factorize(column, sort=True)
        if (layer < 0).any():
            raise CovregError(
                f"{time!r} is missing in {rows_text(frame.index[layer < 0])}, which can be in no "
                "layer of a cube. Fill it in, or remove those rows."
            )
        times = times.rename(column.name)
    found = _on_grid(x[first], y[first], crs, frame.attrs.get("raster"))
    if (again := pd.Index(layer * len(first) + cell).duplicated()).any():
        raise _repeated(frame, cell, again, time)
    if times is not None and len(times) * math.prod(found.shape) > MAX_ROWS:
        raise CovregError(
            f"{len(times):,} layers of {found.shape[1]:,} by {found.shape[0]:,} cells make a cube "
            f"that is too large to hold: the limit is {MAX_ROWS:,} cells. Write it in parts, or as "
            ".parquet."
        )
    lattice = found.lattice._replace(row=found.lattice.row[cell], column=found.lattice.column[cell])
    return replace(found, lattice=lattice, times=times, layer=layer)


def _repeated(
    frame: pd.DataFrame, cell: np.ndarray, again: np.ndarray, time: str | None
) -> CovregError:
    where = f"as in {rows_text(frame.index[again])}, and a layer holds one row to a cell"
    if time is not None:
        return CovregError(
            f"A cell is repeated at the same {time}, {where}. Keep one row for each cell and time."
        )
    # A time tells the repeats apart, and has far fewer values than a result does.
    counts: dict[str, int] = {}
    for name, column in frame.items():
        codes = pd.factorize(column)[0] + 1
        is_apart = not pd.Index(codes * (cell.max() + 1.0) + cell).has_duplicates
        counts[str(name)] = codes.max() if is_apart else len(frame)
    name = min(counts, key=counts.__getitem__)
    example = f', such as time="{name}"' if counts[name] < len(frame) / 2 else ""
    return CovregError(
        f"The rows are not the cells of a regular grid: places are repeated, {where}. If they are "
        f"at several times, name that column for a cube{example}. Otherwise keep one row for each "
        "cell, or write .csv or .parquet."
    )


def _on_grid(x: np.ndarray, y: np.ndarray, crs: str | None, source: dict | None) -> Placement:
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
