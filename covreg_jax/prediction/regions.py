"""Averaging draws of a surface over regions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from covreg_jax.errors import CovregError, warn
from covreg_jax.io.coordinates import coordinates
from covreg_jax.io.crs import is_geographic, reproject
from covreg_jax.io.raster.infer_grid import Lattice, infer_lattice
from covreg_jax.io.shapes import Shapes
from covreg_jax.util.names import count_text, find_column, rows_text, values_text

_LEAST_COVER = 0.8
_STEP = 0.01  # of a cell


class Regions(NamedTuple):
    names: pd.Index
    rows: np.ndarray  # the positions of the rows that are in some region
    weights: sparse.csr_array  # by region and row


def region_weights(frame: pd.DataFrame, by: str | None, weights: str | None) -> Regions:
    labels = pd.Series("all", frame.index) if by is None else find_column(frame, by)
    codes, names = pd.factorize(labels, sort=True)
    rows = np.flatnonzero(codes >= 0)
    if len(rows) == 0:
        raise CovregError("No row is in any region, so there is nothing to average.")
    if len(rows) < len(frame):
        warn(f"{by!r} is missing in {count_text(len(frame) - len(rows), 'row')}: in no region.")
    sizes = np.ones(len(rows)) if weights is None else _given_weights(frame.iloc[rows], weights)
    matrix = sparse.csr_array((sizes, (codes[rows], np.arange(len(rows)))))
    return Regions(pd.Index(names, name=by or "region"), rows, matrix)


def polygon_weights(
    frame: pd.DataFrame,
    coords: Sequence[str],
    crs: str | None,
    layer: Any,
    by: str | None,
    weights: str | None,
) -> Regions:
    """Each region has the rows that lie in its polygons. Regions may overlap."""
    shapes, (x, y) = Shapes.of(layer), coordinates(frame, coords)
    numbers = pd.Series(np.arange(1, len(shapes.attributes) + 1))
    labels = numbers if by is None else find_column(shapes.attributes, by)
    codes, names = pd.factorize(labels, sort=True, use_na_sentinel=False)
    features, members = shapes.members(x, y, crs)
    region, members = np.unique([codes[features], members], axis=1)
    rows, column = np.unique(members, return_inverse=True)
    sizes = np.ones(len(rows)) if weights is None else _given_weights(frame.iloc[rows], weights)
    covered = np.bincount(region, minlength=len(names)) > 0
    if (lattice := infer_lattice(x, y)) is not None:
        if weights is None and is_geographic(crs):
            sizes = np.cos(np.radians(y[rows]))
        cells = _cell_areas(x[members], y[members], lattice, crs, shapes.crs)
        areas = np.bincount(codes, shapes.sizes)
        covered &= np.bincount(region, cells, len(names)) >= _LEAST_COVER * areas
    if not covered.all():
        warn(
            f"The cells cover under {_LEAST_COVER:.0%} of {count_text((~covered).sum(), 'region')} "
            f"({values_text(list(names[~covered]))}). Each average is over the cells that a region "
            "has, if any. Use a finer or a wider grid."
        )
    matrix = sparse.csr_array((sizes[column], (region, column)), (len(names), len(rows)))
    return Regions(pd.Index(names, name=by or "feature"), rows, matrix)


def _cell_areas(
    x: np.ndarray, y: np.ndarray, lattice: Lattice, crs: str | None, target: str | None
) -> np.ndarray:
    """In the units of another coordinate system."""
    width, height = lattice.x[1] - lattice.x[0], lattice.y[1] - lattice.y[0]
    centre, east, north = (
        np.array(reproject(x + dx * _STEP, y + dy * _STEP, crs, target))
        for dx, dy in ((0, 0), (width, 0), (0, height))
    )
    (a, b), (c, d) = east - centre, north - centre
    return np.abs(a * d - b * c) / _STEP**2


def _given_weights(frame: pd.DataFrame, name: str) -> np.ndarray:
    sizes = pd.to_numeric(find_column(frame, name), errors="coerce").to_numpy(float)
    if (wrong := ~(np.isfinite(sizes) & (sizes >= 0))).any():
        raise CovregError(
            f"The weights {name!r} must be numbers from 0, and are not in "
            f"{rows_text(frame.index[wrong])}. Correct them."
        )
    return sizes


def summarise_regions(
    regions: Regions,
    surfaces: np.ndarray,
    responses: np.ndarray | None,
    level: float,
    *,
    total: bool,
) -> pd.DataFrame:
    """Rows with no prediction are left out of their region; `rows` counts those that are in."""
    known = np.isfinite(surfaces).all(axis=1)
    weights = regions.weights[:, np.flatnonzero(known)]
    columns = {"rows": (weights > 0).sum(axis=1)}
    for prefix, values in (("", surfaces), ("response_", responses)):
        if values is not None:
            with np.errstate(invalid="ignore"):
                averages = weights @ values[known] / (1 if total else weights.sum(axis=1)[:, None])
            lower, upper = np.quantile(averages, [(1 - level) / 2, (1 + level) / 2], axis=1)
            found = {
                "mean": averages.mean(1),
                "sd": averages.std(1),
                "lower": lower,
                "upper": upper,
            }
            columns |= {prefix + name: column for name, column in found.items()}
    return pd.DataFrame(columns, regions.names)
