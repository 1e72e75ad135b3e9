"""Which rows a map shows, and in which panels."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from covreg_jax.diagnostics.accessors import Fitted, column_of, training_of
from covreg_jax.errors import CovregError
from covreg_jax.io.raster.grid import Lattice, infer_lattice
from covreg_jax.io.shapes import Shapes
from covreg_jax.model.training import Training
from covreg_jax.plot.maps.axes import Plane
from covreg_jax.plot.maps.basemap import PLAIN, Basemap, checked
from covreg_jax.plot.maps.projection import Projection
from covreg_jax.plot.style import number
from covreg_jax.util.names import values_text

At = Mapping[str, Any] | None  # values of the time, replicate, period or third coordinate
_FEWEST_IN_PANEL = 10
_OWN_GRID_CELLS = {1: 400, 2: 100}


class Panel(NamedTuple):
    title: str
    rows: np.ndarray  # positions in the facets' frame
    points: np.ndarray
    lattice: Lattice | None

    @property
    def box(self) -> np.ndarray:
        """The lower left and the upper right corner."""
        if (grid := self.lattice) is not None:
            ends = np.column_stack([grid.x[[0, -1]], grid.y[[0, -1]]])
            return ends + np.outer([-0.5, 0.5], [grid.x[1] - grid.x[0], grid.y[1] - grid.y[0]])
        ends = np.array([self.points.min(axis=0), self.points.max(axis=0)])
        sides = ends[1] - ends[0]
        return ends + np.outer([-0.03, 0.03], np.where(sides > 0, sides, 8 * sides.max() or 1.0))


@dataclass(frozen=True)
class Facets:
    plane: Plane
    frame: pd.DataFrame  # the rows that are shown
    source_rows: np.ndarray  # their positions in the table that they came from
    panels: list[Panel]
    notes: list[str]
    basemap: Basemap = PLAIN
    projection: Projection | None = None

    @cached_property
    def box(self) -> np.ndarray:
        corners = np.vstack([panel.box for panel in self.panels])
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    @cached_property
    def view(self) -> np.ndarray:
        """The same on paper."""
        if self.projection is None:
            return self.box
        return self.projection.view(np.vstack([panel.points for panel in self.panels]))

    @property
    def projection_note(self) -> str:
        return f"The projection is {self.projection.name}." if self.projection else ""

    def on_paper(self, points: np.ndarray) -> np.ndarray:
        return points if self.projection is None else self.projection(points)


def sites_to_map(fit: Fitted, grid: Any) -> pd.DataFrame:
    """The user's grid; else one over the data, if it needs no covariates; else the data's rows."""
    training = training_of(fit)
    if grid is not None:
        return fit.new_rows(grid, check=False)
    names = training.model.coords
    if len(names) == 3 or set(training.model.columns.predictors) != set(names):
        return training.frame
    points = Plane.of(training, training.table).points(training.table)[:, : len(names)]
    axes = np.linspace(points.min(axis=0), points.max(axis=0), _OWN_GRID_CELLS[len(names)]).T
    return pd.MultiIndex.from_product(list(axes), names=names).to_frame(index=False)


def lay_out(
    training: Training,
    frame: pd.DataFrame,
    at: At,
    basemap: Basemap | None,
    *,
    panels: int = 4,
    most: float = math.inf,
) -> Facets:
    """Up to so many panels, one for each time or the like, thinned to `most` rows in all."""
    plane, basemap = Plane.of(training, frame), checked(basemap)
    if basemap.border_layers or basemap.mask_layer:
        x, y = plane.points(training.frame)[:, plane.east_first].T
        basemap = basemap.near(x, y, plane.crs)
    points = plane.points(frame)
    placed = np.flatnonzero(np.isfinite(points).all(axis=1))
    if not len(placed):
        raise CovregError("There is nothing to map: no row has its coordinates.")
    slices, notes = _slices(training, frame, placed, dict(at or {}), panels)
    shown: list[Panel] = []
    chosen: list[np.ndarray] = []
    for title, rows in slices.items():
        lattice = infer_lattice(*points[rows].T)
        if basemap.mask_layer is not None and frame is not training.frame:
            rows = rows[_unmasked(plane, basemap.mask_layer, points[rows], lattice)]
            lattice = lattice and infer_lattice(*points[rows].T)
        if len(rows) > most / len(slices):
            kept, note = _thin(len(rows), lattice, int(most / len(slices)))
            rows, notes = rows[kept], [*notes, note]
            lattice = lattice and infer_lattice(*points[rows].T)
        places = sum(map(len, chosen)) + np.arange(len(rows))
        shown.append(Panel(title, places, points[rows], lattice))
        chosen.append(rows)
    rows = np.concatenate(chosen)
    facets = Facets(plane, frame.iloc[rows], rows, shown, notes, basemap)
    if projection := _projection(plane, basemap, facets.box):
        return replace(facets, projection=projection)
    if not (plane.is_line or plane.is_true_to_scale(facets.box)):
        facets.notes.append("The two axes are not to one scale.")
    return facets


def _projection(plane: Plane, basemap: Basemap, box: np.ndarray) -> Projection | None:
    if plane.degrees and plane.crs and plane.east_first.step == 1:
        return Projection.of(basemap.projection, box, plane.crs)
    if basemap.projection not in (None, "auto"):
        raise CovregError(
            "A projection is for coordinates that are longitude and then latitude. Others are "
            "drawn as they are, so leave out projection=."
        )
    return None


def _unmasked(plane: Plane, mask: Shapes, points: np.ndarray, grid: Lattice | None) -> np.ndarray:
    """A cell stays if its centre or a corner is inside, so that the colours reach the outline."""
    offsets = np.zeros((1, 2))
    if grid is not None:
        half = np.array([grid.x[1] - grid.x[0], grid.y[1] - grid.y[0]]) / 2
        offsets = half * np.array([[0, 0], [-1, -1], [-1, 1], [1, -1], [1, 1]])
    x, y = (points[:, None] + offsets).reshape(-1, 2)[:, plane.east_first].T
    return np.any(mask.contains(x, y, plane.crs).reshape(len(points), -1), axis=1)


def _thin(count: int, lattice: Lattice | None, most: int) -> tuple[np.ndarray, str]:
    if lattice is not None:
        step = math.ceil(math.sqrt(count / most))
        kept = np.flatnonzero((lattice.row % step == 0) & (lattice.column % step == 0))
        if len(kept) > most / 20:  # a regular pattern of holes can leave next to nothing
            return kept, f"The grid is thinned to one cell in {step} along each axis."
    kept = np.sort(np.random.default_rng(0).choice(count, most, replace=False))
    return kept, f"A random {most:,} of {count:,} rows are shown."


def _slices(
    training: Training, frame: pd.DataFrame, rows: np.ndarray, at: dict[str, Any], most: int
) -> tuple[dict[str, np.ndarray], list[str]]:
    model, notes = training.model, []
    further = (model.period, model.replicate, model.time, *model.coords[2:])
    columns = {name: column_of(training, frame, name) for name in further if name}
    if unknown := [name for name in at if name not in columns]:
        raise CovregError(
            f"at takes the model's time, replicate, period or third coordinate "
            f"({values_text(list(columns)) or 'it has none'}), not {values_text(unknown)}."
        )
    for name, value in at.items():
        wanted = column_of(training, pd.DataFrame({name: [value]}), name).iloc[0]
        if not (matches := (columns[name] == wanted).to_numpy()[rows]).any():
            known = [number(each, 10) for each in columns[name].iloc[rows].dropna().unique()]
            raise CovregError(f"No row has {name} = {value!r}. There are {values_text(known, 10)}.")
        rows = rows[matches]
    code = np.zeros(len(rows), int)
    kept: list[str] = []
    for name, column in columns.items():
        own, distinct = pd.factorize(column.iloc[rows], sort=True, use_na_sentinel=False)
        finer, seen = pd.factorize(code * len(distinct) + own, sort=True)
        if len(seen) > 1 and len(rows) < _FEWEST_IN_PANEL * len(seen):
            notes.append(f"All values of {name} are drawn together.")
        else:
            code, kept = finer, [*kept, name]
    count = code.max() + 1
    if count > most:
        which = " and ".join(name for name in kept if name not in at)
        notes.append(f"This shows {most} of the {count:,} values of {which}.")
    slices = {}
    for each in np.unique(np.linspace(0, count - 1, most).round()):
        members = rows[code == each]
        title = ", ".join(f"{n} = {number(columns[n].iloc[members[0]], 10)}" for n in kept)
        slices[title] = members
    return slices, notes
