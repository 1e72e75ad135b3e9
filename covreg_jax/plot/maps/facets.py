"""Which rows a map shows, and in which panels."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from covreg_jax.design.cubes import at_times
from covreg_jax.diagnostics.accessors import (
    Fitted,
    column_of,
    kind_of,
    occasion_columns,
    place_covariates,
    training_of,
)
from covreg_jax.diagnostics.occasions import at_occasions, evenly, some_note, thin
from covreg_jax.errors import CovregError
from covreg_jax.io.coercion import clean
from covreg_jax.io.raster.grid import Lattice, infer_lattice
from covreg_jax.io.shapes import Shapes
from covreg_jax.model.training import Training
from covreg_jax.plot.maps.axes import Plane
from covreg_jax.plot.maps.basemap import PLAIN, Basemap, checked
from covreg_jax.plot.maps.projection import Projection
from covreg_jax.plot.style import number
from covreg_jax.util.names import values_text

At = Mapping[str, Any] | None  # values of the time, replicate, period or third coordinate
_FEWEST_IN_PANEL, _MOST_PANELS = 10, 60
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
    if len(names) == 3 or place_covariates(training):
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
    by: Sequence[str] | None = None,
) -> Facets:
    """A panel for each time or the like in `at`, or up to so many, thinned to `most` rows in all.

    `by` names the columns that tell the panels apart, if they are not the model's own.
    """
    at, further = dict(at or {}), (*occasion_columns(training.model), *training.model.coords[2:])
    if unknown := [name for name in at if name not in (known := further if by is None else by)]:
        raise CovregError(
            f"at takes the time, replicate, period or third coordinate "
            f"({values_text(list(known)) or 'there is none'}), not {values_text(unknown)}."
        )
    if by is None:
        at = {name: _listed(training, name, values) for name, values in at.items()}
        frame, of_times = at_occasions(training, frame, at, panels)
        columns = {name: column_of(training, frame, name) for name in further}
    else:
        columns = {n: pd.Series(clean(frame[n], kind_of(frame[n]), ())) for n in by}
        of_times = ""
    plane, basemap = Plane.of(training, frame), checked(basemap)
    if basemap.border_layers or basemap.mask_layer:
        x, y = plane.points(training.frame)[:, plane.east_first].T
        basemap = basemap.near(x, y, plane.crs)
    points = plane.points(frame)
    placed = np.flatnonzero(np.isfinite(points).all(axis=1))
    if not len(placed):
        raise CovregError("There is nothing to map: no row has its coordinates.")
    slices, notes = _slices(columns, placed, at, panels)
    shown: list[Panel] = []
    chosen: list[np.ndarray] = []
    for title, rows in slices.items():
        lattice = infer_lattice(*points[rows].T)
        if basemap.mask_layer is not None and frame is not training.frame:
            rows = rows[_unmasked(plane, basemap.mask_layer, points[rows], lattice)]
            lattice = lattice and infer_lattice(*points[rows].T)
        if len(rows) > most / len(slices):
            kept, note = thin(len(rows), lattice, int(most / len(slices)))
            rows, notes = rows[kept], [*notes, note]
            lattice = lattice and infer_lattice(*points[rows].T)
        places = sum(map(len, chosen)) + np.arange(len(rows))
        shown.append(Panel(title, places, points[rows], lattice))
        chosen.append(rows)
    rows = np.concatenate(chosen)
    facets = Facets(
        plane, frame.iloc[rows], rows, shown, [*filter(None, [of_times]), *notes], basemap
    )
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


def _listed(training: Training, name: str, values: Any) -> pd.Series:
    """With any ranges written out."""
    return at_times(pd.DataFrame(index=[0]), {name: values}, training.frame)[name]


def _wanted(column: pd.Series, name: str, values: Any) -> pd.Series:
    """One value of `at` or several, read as the column is."""
    listed = list(values) if pd.api.types.is_list_like(values) else [values]
    wanted = pd.Series(clean(pd.Series(listed, name=name), kind_of(column), ()))
    if wanted.empty or wanted.isna().any():
        raise CovregError(f"at needs one or more values of {name}, not {values!r}.")
    return wanted


def _slices(
    columns: dict[str, pd.Series], rows: np.ndarray, at: dict[str, Any], most: int
) -> tuple[dict[str, np.ndarray], list[str]]:
    notes, asked = [], 1
    for name, values in at.items():
        wanted, column = _wanted(columns[name], name, values), columns[name].iloc[rows]
        if len(absent := wanted[~wanted.isin(column)]):
            known = [number(each, 10) for each in column.dropna().unique()]
            value = number(absent.iloc[0], 10)
            raise CovregError(f"No row has {name} = {value!r}. There are {values_text(known, 10)}.")
        rows, asked = rows[column.isin(wanted).to_numpy()], asked * wanted.nunique()
    if most > 1:  # some figures have one panel for each quantity, and so one time
        most = max(most, asked)
    code = np.zeros(len(rows), int)
    kept: list[str] = []
    for name, column in columns.items():
        own, distinct = pd.factorize(column.iloc[rows], sort=True, use_na_sentinel=False)
        finer, seen = pd.factorize(code * len(distinct) + own, sort=True)
        if name not in at and len(distinct) > 1 and len(rows) < _FEWEST_IN_PANEL * len(seen):
            notes.append(f"All values of {name} are drawn together.")
        else:
            code, kept = finer, [*kept, name]
    count = code.max() + 1
    if min(count, most) > _MOST_PANELS:
        raise CovregError(
            f"A figure holds up to {_MOST_PANELS} maps, not {count:,}. Choose fewer times, or "
            "write them all to a NetCDF file."
        )
    notes.append(some_note(most, count, [n for n in kept if columns[n].iloc[rows].nunique() > 1]))
    slices = {}
    for each in evenly(count, most):
        members = rows[code == each]
        title = ", ".join(f"{n} = {number(columns[n].iloc[members[0]], 10)}" for n in kept)
        slices[title] = members
    return slices, list(filter(None, notes))
