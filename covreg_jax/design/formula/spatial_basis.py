"""The basis of `spatial(k)`: the leading modes of a smooth random surface over the sites."""

from dataclasses import dataclass, field

import numpy as np
import scipy  # which imports each of its parts on first use

from covreg_jax.design.formula.bases import Basis, numbered
from covreg_jax.errors import CovregError
from covreg_jax.util.lonlat import on_unit_sphere

_KNOTS_PER_FUNCTION = 4
_SAMPLE_ROWS = 20_000
_BLOCK_ROWS = 4096
_SAME_SITE = 1e-4  # in units of the sites' spread
# A square grid would give pairs of equal modes, which rounding would then mix at random.
_AXIS_STRETCH = np.array([1.0, 1.001, 1.002])

_Matrix = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Surfaces(Basis):
    """Column j is Σ_m weights[m][j] (1 + r_m) exp(-r_m) - means[j], r_m the distance to knot m."""

    type: str = field(default="surfaces", kw_only=True)
    lonlat: bool
    origin: tuple[float, ...]
    units: tuple[float, ...]
    knots: _Matrix
    weights: _Matrix
    means: tuple[float, ...]

    @classmethod
    def learn(cls, coords: np.ndarray, count: int, lonlat: bool) -> "Surfaces":
        points = on_unit_sphere(coords) if lonlat else coords
        origin, units = points.mean(axis=0), _units(points, lonlat)
        points = (points - origin) / units
        sample = _sample(points)
        knots = _space_filling(sample, _KNOTS_PER_FUNCTION * count)
        if len(knots) <= count:
            raise CovregError(
                f"spatial({count}) needs more than {count} distinct sites, and there are "
                f"{len(knots)}. Ask for fewer functions."
            )
        weights = _leading_modes(sample, knots, count)
        columns = _combine(points, knots, weights)
        size = np.sqrt(columns.var(axis=0).sum())
        return cls(
            lonlat,
            tuple(origin.tolist()),
            tuple(units.tolist()),
            tuple(map(tuple, knots.tolist())),
            tuple(map(tuple, (weights / size).tolist())),
            tuple((columns.mean(axis=0) / size).tolist()),
        )

    def suffixes(self) -> list[str]:
        return numbered(len(self.means))

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        points = ((on_unit_sphere(inputs) if self.lonlat else inputs) - self.origin) / self.units
        return _combine(points, np.array(self.knots), np.array(self.weights)) - self.means


def _units(points: np.ndarray, lonlat: bool) -> np.ndarray:
    if lonlat:
        return np.full(3, np.sqrt(points.var(axis=0).sum() / 2))
    spread = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), 1.0)
    return spread * _AXIS_STRETCH[: len(spread)]


def _sample(points: np.ndarray) -> np.ndarray:
    if len(points) <= _SAMPLE_ROWS:
        return points
    return points[np.random.default_rng(0).choice(len(points), _SAMPLE_ROWS, replace=False)]


def _space_filling(points: np.ndarray, most: int) -> np.ndarray:
    """Each knot is the site farthest from those before it."""
    chosen: list[int] = []
    gaps = np.linalg.norm(points, axis=1)
    while len(chosen) < most and gaps.max() > _SAME_SITE:
        # The first of the near ties, so that rounding in other units picks the same site.
        chosen.append(int(np.argmax(gaps >= gaps.max() * (1 - 1e-7))))
        distances = np.linalg.norm(points - points[chosen[-1]], axis=1)
        gaps = np.minimum(gaps, distances) if len(chosen) > 1 else distances
    return points[chosen]


def _leading_modes(points: np.ndarray, knots: np.ndarray, count: int) -> np.ndarray:
    """The principal components of the kernel's Nyström features, as weights on the knots."""
    eigenvalues, eigenvectors = np.linalg.eigh(_kernel(knots, knots))
    whiten = eigenvectors / np.sqrt(eigenvalues.clip(1e-12))
    features = _combine(points, knots, whiten)
    features -= features.mean(axis=0)
    components = np.linalg.eigh(features.T @ features)[1][:, ::-1][:, :count]
    modes = features @ components
    first_large = np.argmax(np.abs(modes) > np.abs(modes).max(axis=0) / np.e, axis=0)
    return whiten @ components * np.sign(modes[first_large, np.arange(count)])


def _combine(points: np.ndarray, knots: np.ndarray, weights: np.ndarray) -> np.ndarray:
    columns = np.empty((len(points), weights.shape[1]))
    for start in range(0, len(points), _BLOCK_ROWS):
        block = slice(start, start + _BLOCK_ROWS)
        columns[block] = _kernel(points[block], knots) @ weights
    return columns


def _kernel(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    distances = scipy.spatial.distance.cdist(points, knots)
    return (1 + distances) * np.exp(-distances)
