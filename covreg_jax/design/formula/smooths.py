"""The bases of `s(x)` and `ridge(...)`, and the box over which `surface()` lies.

The columns of each basis have the mean 0 and variances that sum to 1. Their coefficients are
independent normals with one variance, which the data choose: a smooth in its mixed-model form.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy  # which imports each of its parts on first use

from covreg_jax.design.formula.bases import Basis, numbered
from covreg_jax.util.lonlat import on_unit_sphere, shortest_arc, wrap_near

_BY_RANK = 0.7  # the share of the knots that follow the values' ranks, and not their range
_MOST_LEVELS = {1: 8, 2: 6, 3: 4}  # by the axes: a few thousand nodes
_ROWS_PER_STATION, _MOST_STATIONS, _SAME_SITE = 4, 5000, 1e-9
_SITES_PER_CELL = 2
_REGIONAL = (150.0, 75.0)  # degrees of longitude, and the latitude, up to which a map will do

_Matrix = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Smooth(Basis):
    """A cubic spline less its straight line, with a penalty on second differences at the knots.

    It is a spline in the knots' number, so it bends most where the values lie thickest. It is
    constant beyond the knots.
    """

    type: str = field(default="smooth", kw_only=True)
    knots: tuple[float, ...]
    weights: _Matrix  # from `_cardinal` to the columns

    @classmethod
    def learn(cls, x: np.ndarray, count: int) -> "Smooth":
        distinct = np.unique(x)
        count, ranks = min(count, len(distinct)), np.linspace(0, 1, len(distinct))
        scale = _BY_RANK * ranks + (1 - _BY_RANK) * (distinct - distinct[0]) / np.ptp(distinct)
        knots = tuple(np.interp(steps := np.linspace(-1, 1, count), 2 * scale - 1, distinct))
        bends = np.linalg.pinv(np.diff(np.eye(count), 2, axis=0))
        # A line in the knots' number is a curve in x, and counts as much as the widest bend.
        bends = np.c_[bends, steps * np.linalg.norm(bends, 2) / np.linalg.norm(steps)]
        line, splines = np.split(cardinal := _cardinal(knots, x), [2], axis=1)
        weights = np.vstack([-np.linalg.lstsq(line, splines @ bends)[0], bends])
        columns = cardinal @ weights
        weights = weights @ np.linalg.eigh(columns.T @ columns)[1][:, ::-1][:, : count - 2]
        weights *= np.where(steps**3 @ weights[2:] + weights[2] < 0, -1, 1)  # eigh's signs vary
        weights /= np.sqrt((cardinal @ weights).var(axis=0).sum())
        return cls(tuple(map(float, knots)), tuple(map(tuple, weights.tolist())))

    def suffixes(self) -> list[str]:
        return numbered(len(self.weights[0]))

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        return _cardinal(self.knots, inputs[:, 0]) @ np.array(self.weights)


def _cardinal(knots: tuple[float, ...], x: np.ndarray) -> np.ndarray:
    """1, x, and the splines that are 1 at one knot and 0 at the others."""
    numbers, ends = np.arange(len(knots)), (np.array(knots) - knots[0]) / np.ptp(knots)
    x = ((x - knots[0]) / np.ptp(knots)).clip(0, 1)
    splines = scipy.interpolate.CubicSpline(numbers, np.eye(len(knots)), bc_type="natural")
    return np.c_[np.ones(len(x)), x, splines(scipy.interpolate.PchipInterpolator(ends, numbers)(x))]


@dataclass(frozen=True)
class Ridge(Basis):
    """Standardised covariates."""

    type: str = field(default="ridge", kw_only=True)
    names: tuple[str, ...]
    means: tuple[float, ...]
    scales: tuple[float, ...]

    @classmethod
    def learn(cls, inputs: np.ndarray, names: list[str]) -> "Ridge":
        scales = inputs.std(axis=0) * np.sqrt(len(names))
        return cls(tuple(names), tuple(inputs.mean(axis=0).tolist()), tuple(scales.tolist()))

    def suffixes(self) -> list[str]:
        return [f"[{name}]" for name in self.names]

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        return (inputs - self.means) / self.scales


def recur(sites: int, rows: int) -> bool:
    """Whether so many distinct sites are stations, each with rows enough for a scale of its own."""
    return rows >= _ROWS_PER_STATION * sites and 1 < sites <= _MOST_STATIONS


@dataclass(frozen=True)
class Box:
    """It takes the fitted sites into the unit cube. Its sides are halved `levels` times.

    Sites that lie around the globe or near a pole are taken as points in three dimensions.
    """

    low: tuple[float, ...]
    widths: tuple[float, ...]
    levels: int
    lonlat: bool
    stations: tuple[tuple[float, ...], ...] = ()  # the sites, if they recur

    @classmethod
    def learn(cls, coords: np.ndarray, lonlat: bool) -> "Box":
        distinct = np.unique(coords, axis=0)
        points, cells = coords, len(distinct) / _SITES_PER_CELL
        if lonlat:
            west, east = shortest_arc(coords[:, 0])
            points = np.c_[wrap_near(coords[:, 0], (west + east) / 2), coords[:, 1]]
            if east - west > _REGIONAL[0] or np.abs(coords[:, 1]).max() > _REGIONAL[1]:
                points, cells = on_unit_sphere(coords), cells / np.pi
        low, widths = points.min(axis=0), np.ptp(points, axis=0)
        levels = np.clip(np.log2(cells) // coords.shape[1], 1, _MOST_LEVELS[len(low)])
        if len(low) > coords.shape[1]:
            low, widths = low + (widths - widths.max()) / 2, np.full(3, widths.max())
        widths = np.where(widths > 0, widths, 1.0)
        stations = tuple(map(tuple, distinct.tolist())) if recur(len(distinct), len(coords)) else ()
        return cls(tuple(low.tolist()), tuple(widths.tolist()), int(levels), lonlat, stations)

    def station(self, coords: np.ndarray) -> np.ndarray:
        """Each site's number among the stations, as a column. Any other site has the next one."""
        apart, found = scipy.spatial.KDTree(self(np.array(self.stations))).query(self(coords))
        return np.where(apart < _SAME_SITE, found, len(self.stations))[:, None].astype(float)

    def __call__(self, coords: np.ndarray) -> np.ndarray:
        if len(self.low) > coords.shape[1]:
            coords = on_unit_sphere(coords)
        elif self.lonlat:
            coords = np.c_[wrap_near(coords[:, 0], self.low[0] + self.widths[0] / 2), coords[:, 1]]
        return (coords - self.low) / self.widths
