"""Block kriging: the surface's average over a square around each row."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from covreg_jax.errors import warn
from covreg_jax.families.family import Moments
from covreg_jax.io.coercion import clean
from covreg_jax.model.draws import PosteriorDraws
from covreg_jax.model.expected_response import in_own_units
from covreg_jax.model.local_parameters import ellipse_axes, local_draws
from covreg_jax.model.parts import Part
from covreg_jax.priors.scales import some_rows
from covreg_jax.runtime.jobs import Job, concatenated, stacked, taken
from covreg_jax.util.counts import check_length
from covreg_jax.util.lonlat import KM_PER_DEGREE
from covreg_jax.util.names import find_column

_ORDERS = (4, 6, 8, 12, 16, 24)  # points along a side; few values, so few programs
_POINTS_PER_SPACING = 3  # between observed sites, and along a range
_NUMBERS_AT_ONCE = 2**24
_SAMPLE = 256


class Quadrature(NamedTuple):
    """Gauss and Legendre's points in a block. Covariates are taken to be constant within it."""

    offsets: np.ndarray  # from the centre, along the first two coordinates
    weights: np.ndarray
    enclosed: int  # the observed sites in one of the fuller blocks

    @classmethod
    def of(cls, fit: PosteriorDraws, frame: pd.DataFrame, side: float) -> "Quadrature":
        """Points that are close together beside both the sites' spacing and the range."""
        side, axes = check_length("block", side), min(len(fit.training.model.coords), 2)
        known, sites = (
            fit.conditioning,
            fit.scaled_sites(frame.iloc[some_rows(len(frame), _SAMPLE)]),
        )
        enclosed, shortest = 0, np.inf
        if len(rows := np.flatnonzero(sites.mask)):
            radius = side / 2 if axes == 1 else side / np.sqrt(np.pi)  # of the same area
            tree = KDTree(np.unique(known.sites.position, axis=0))
            counts = tree.query_ball_point(sites.position[rows], radius, return_length=True)
            kernels = local_draws(known.structure, stacked([known.plug_in]), sites)["kernel"]
            enclosed = int(np.ceil(np.quantile(counts, 0.9)))
            shortest = np.quantile(ellipse_axes(kernels[0, rows])["range_minor"], 0.1)
        wanted = _POINTS_PER_SPACING * max(enclosed ** (1 / axes), side / shortest)
        orders = [order ** (2 // axes) for order in _ORDERS]
        order = next((each for each in orders if each >= wanted), orders[-1])
        if wanted > 2 * order:
            warn(
                f"Blocks of {side:g} are large beside the range or the sites' spacing, and "
                f"{order**axes} points stand for each, so their sds are too large. Choose smaller "
                "blocks, or use fit.average on a fine grid."
            )
        nodes, weights = np.polynomial.legendre.leggauss(order)
        index = np.indices((order,) * axes).reshape(axes, -1).T
        return cls(nodes[index] * side / 2, (weights[index] / 2).prod(axis=1), enclosed)

    def moments(
        self, fit: PosteriorDraws, frame: pd.DataFrame, draws: int, part: Part | None, samples: int
    ) -> Job[tuple[np.ndarray, ...]]:
        """Means and variances by draw and row, and NaN where a covariate is undefined in part.

        With `samples`, the arithmetic mean in the response's units follows, by draw and row: its
        expected value, and then so many draws of it.
        """
        count, parts = len(self.weights), []
        size = 1 << max(_NUMBERS_AT_ONCE // (draws * (samples + 3) * count), 1).bit_length() - 1
        for start in range(0, len(frame), size):
            rows = frame.iloc[start : start + size]
            centres = fit.scaled_sites(rows, part=part)
            points = fit.scaled_sites(self._points(fit, rows), part=part)
            labels = centres.take(np.repeat(np.arange(len(rows)), count)).labels
            points = points._replace(labels=labels)  # a block lies within one level
            found = yield from fit.conditioning.block_moments(
                fit.thinned(draws), centres, points, self.weights, self.enclosed, samples
            )
            parts.append([found.mean, found.variance])
            if samples:
                means = np.concatenate([found.means[:, :, None], found.samples], axis=2)
                variances = np.repeat(found.noise[:, :, None], 1 + samples, axis=2)
                variances[:, :, 0] += found.variances
                point = np.arange(len(points.mask)).reshape(-1, 1, count).repeat(1 + samples, 1)
                flat = means.reshape(draws, -1), variances.reshape(draws, -1)
                moments = Moments(
                    None, *flat, fit.family_params(draws), taken(points.extras, point.ravel())
                )
                expected = in_own_units(fit.training, moments)
                parts[-1].append(expected.reshape(means.shape) @ self.weights)
        return tuple(concatenated(parts, axis=1))

    def _points(self, fit: PosteriorDraws, frame: pd.DataFrame) -> pd.DataFrame:
        model = fit.training.model
        columns = [find_column(frame, name) for name in model.coords[:2]]
        centres = np.column_stack([clean(c, "number", model.missing_codes) for c in columns])[
            :, None
        ]
        places = centres + self.offsets
        if model.lonlat:
            north = (centres[..., 1] + self.offsets[:, 1] / KM_PER_DEGREE).clip(-90, 90)
            shift = self.offsets[:, 0] / KM_PER_DEGREE / np.cos(np.radians(centres[..., 1]))
            places = np.stack([centres[..., 0] + shift.clip(-180, 180), north], axis=-1)
        needed = dict.fromkeys(find_column(frame, name).name for name in model.columns.predictors)
        points = frame[list(needed)].iloc[np.repeat(np.arange(len(frame)), len(self.weights))]
        points = points.reset_index(drop=True)
        for k, column in enumerate(columns):
            points[column.name] = places[..., k].ravel()
        return points
