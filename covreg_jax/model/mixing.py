"""The jobs behind every prediction: kriging for the draws of a weighted set of fits."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from covreg_jax.covariances.sites import Sites
from covreg_jax.design.extract import like_training
from covreg_jax.errors import CovregError, warn
from covreg_jax.families.family import Moments
from covreg_jax.io.coercion import clean
from covreg_jax.model.back_transform import log_jacobian
from covreg_jax.model.draws import Part, PosteriorDraws, find_part
from covreg_jax.model.expected_response import in_own_units
from covreg_jax.model.local_parameters import ellipse_axes, local_draws
from covreg_jax.model.predicted_columns import PredictedColumns
from covreg_jax.model.training import Training
from covreg_jax.priors.scales import some_rows
from covreg_jax.runtime.jobs import Job, concatenated, reporting, stacked, taken, together
from covreg_jax.runtime.scheduler import run
from covreg_jax.solvers.linalg.padding import bucket, padded
from covreg_jax.util.counts import check_count, check_length
from covreg_jax.util.lonlat import KM_PER_DEGREE
from covreg_jax.util.names import find_column

_ORDERS = (4, 6, 8, 12, 16, 24)  # points along a side; few values, so few programs
_POINTS_PER_SPACING = 3  # between observed sites, and along a range
_NUMBERS_AT_ONCE = 2**24
_SAMPLE = 256

_BLOCK_CELLS = 2**22  # draws × rows held at once
_SUMMARY_ROWS, _BLOCK_SAMPLES = 1024, 1024
_MOST_SIMULATED = 500_000_000


class Quadrature(NamedTuple):
    """Gauss and Legendre's points in a block. Covariates are taken to be constant within it."""

    offsets: np.ndarray  # from the centre, along the first two coordinates
    weights: np.ndarray
    enclosed: int  # the observed sites in one of the fuller blocks

    @classmethod
    def of(cls, fit: PosteriorDraws, frame: pd.DataFrame, side: float) -> "Quadrature":
        """Points that are close together beside both the sites' spacing and the range."""
        if fit.training.presence:
            raise CovregError(
                "block is not for a delta family, whose mean is a product of two surfaces. Use "
                "fit.average on a finer grid, with each cell's block as `by`."
            )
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


class Mixing:
    training: Training  # of a model that reads every column that any component reads

    @property
    def components(self) -> Sequence[tuple[float, PosteriorDraws]]:
        raise NotImplementedError

    def new_rows(self, data: Any, *, check: bool = True) -> pd.DataFrame:
        """Any kind of table as a DataFrame in the training coordinates."""
        frame = like_training(data, self.training.frame, self.training.model.columns)
        if check:
            self.training.encoder.check_new(frame)
        return frame

    def draws_to_mix(self, draws: int | None) -> int:
        if draws is None:
            return min(fit.prediction_draws for _, fit in self.components)
        return check_count("draws", draws)

    def mixture_job(
        self, frame: pd.DataFrame, *, nugget: bool, draws: int, part: Part | None = None
    ) -> Job[tuple[Moments, np.ndarray]]:
        """Each row's kriging moments by draw, and whether the row has all that it needs."""
        shares = self.shares(draws)
        paired = self.training.presence is not None and part is None
        sites = [
            concatenated(
                x.scaled_sites(frame, nugget=nugget, part=part) for x in _pair(fit, paired)
            )
            for _, fit, _ in shares
        ]
        moments = yield from together(
            [
                fit.conditioning.moments(fit.thinned(count), new, nugget)
                for (_, fit, count), new in zip(shares, sites, strict=True)
            ]
        )
        means, variances = concatenated(moments)
        mixture = _mixture(shares, means, variances, sites[0])
        if paired:
            mixture = mixture.paired((yield from self._correlations(shares, sites, variances)))
        return mixture, self._complete(frame, sites, len(frame))

    def observed_job(self, frame: pd.DataFrame, draws: int) -> Job[tuple[Moments, np.ndarray]]:
        """The same for rows that have a response, with how it was observed."""
        mixture, complete = yield from self.mixture_job(frame, nugget=True, draws=draws)
        return mixture._replace(
            extras=self.components[0][1].training.observed_sites(frame).extras
        ), complete

    def scored_job(
        self, frame: pd.DataFrame, draws: int, size: int
    ) -> Job[tuple[Moments, np.ndarray, np.ndarray]]:
        """`observed_job`, filled up to `size` rows, and by draw their joint log density."""
        rows, shares = padded(np.arange(len(frame)), size), self.shares(draws)
        paired = self.training.presence is not None
        fits = [_pair(fit, paired) for _, fit, _ in shares]
        values = concatenated(f.training.encoder.response(frame)[rows] for f in fits[0])
        sites = [
            concatenated(f.scaling.apply(f.training.observed_sites(frame)).take(rows) for f in pair)
            for pair in fits
        ]
        found = yield from together(
            [
                fit.conditioning.scored(fit.thinned(count), new, values)
                for (_, fit, count), new in zip(shares, sites, strict=True)
            ]
        )
        means, variances, densities = concatenated(found)
        mixture = _mixture(shares, means, variances, sites[0])
        if paired:
            mixture = mixture.paired((yield from self._correlations(shares, sites, variances)))
        return mixture.at(rows.clip(0)), self._complete(frame, sites, size)[: len(frame)], densities

    def shares(self, draws: int) -> list[tuple[float, PosteriorDraws, int]]:
        """Each component with the number of its draws to mix."""
        each = -(-draws // len(self.components))
        return [(w, fit, min(each + each % 2 * (each > 1), fit.size)) for w, fit in self.components]

    def _complete(self, frame: pd.DataFrame, sites: list[Sites], size: int) -> np.ndarray:
        if self.components[0][1].training is self.training:
            return sites[0].mask.reshape(len(sites[0].mask) // max(size, 1) or 1, -1).all(axis=0)
        return self.training.new_sites(frame).mask

    def _correlations(self, shares: list, sites: list[Sites], variances: np.ndarray) -> Job[Any]:
        """Between the amounts, which are the first half of the sites, and their presences."""
        if self.training.model.parts_apart:
            return 0.0
        pairs = np.arange(variances.shape[1]).reshape(2, -1)
        jobs = [
            fit.conditioning.block_moments(
                fit.thinned(count), new.take(pairs[0]), new.take(pairs.T.ravel()), np.ones(2), 0, 0
            )
            for (_, fit, count), new in zip(shares, sites, strict=True)
        ]
        found = concatenated((yield from together(jobs)))
        covariances = (found.variance - found.variances.sum(axis=2)) / 2
        scales = np.sqrt(found.variances.prod(axis=2) * variances[:, pairs[0]].clip(1e-300))
        scales /= np.sqrt(found.variances[..., 0].clip(1e-300))  # the amount may have a nugget
        return (covariances / scales.clip(1e-300)).clip(-1, 1)

    def _predicting(
        self, frame: pd.DataFrame, wanted: PredictedColumns, draws: int, blocks: Quadrature | None
    ) -> Job[dict[str, np.ndarray]]:
        table, failed = np.full((len(wanted.names), len(frame)), np.nan), 0
        for rows, stage in _blocks(len(frame), draws):
            job = self._columns(frame.iloc[rows], wanted, draws, blocks)
            columns, complete = yield from reporting(job, *stage)
            table[:, rows] = np.where(complete, columns, np.nan)
            failed += int((complete & ~np.isfinite(columns[:2]).all(axis=0)).sum())
        if failed:
            warn(
                f"No prediction in {failed:,} rows, where the covariance is undefined for some "
                "draws. Either their covariates are far outside the training range, or a prior of "
                "your own lets the nugget vanish."
            )
        wanted.warn_of_tails(found := dict(zip(wanted.names, table, strict=True)))
        return found

    def _columns(
        self, frame: pd.DataFrame, wanted: PredictedColumns, draws: int, blocks: Quadrature | None
    ) -> Job[tuple[np.ndarray, np.ndarray]]:
        shares, slopes, averages = self.shares(draws), self._slopes(wanted, draws), []
        if blocks is None:
            mixture, complete = yield from self.mixture_job(
                frame, nugget=wanted.nugget, draws=draws, part=wanted.part
            )
        else:
            samples = 0 if wanted.is_linear else -(-_BLOCK_SAMPLES // draws)
            jobs = [blocks.moments(fit, frame, n, wanted.part, samples) for _, fit, n in shares]
            means, variances, *averages = concatenated((yield from together(jobs)))
            sites = self.training.new_sites(frame)
            mixture, complete = _mixture(shares, means, variances, sites), sites.mask
        return (yield from wanted.of(mixture, slopes, *averages)), complete

    def _slopes(self, wanted: PredictedColumns, draws: int) -> np.ndarray | None:
        """By draw, the constant to which a varying coefficient adds."""
        if wanted.part is None or wanted.part.coefficient is None:
            return None
        betas = [fit.scaling.report(fit.thinned(n)).beta for _, fit, n in self.shares(draws)]
        return np.concatenate(betas)[:, wanted.part.coefficient]

    def _scoring(self, frame: pd.DataFrame, draws: int) -> Job[np.ndarray]:
        values, found = self.training.encoder.response(frame), np.empty(len(frame))
        family, slopes = self.training.model.distribution, log_jacobian(self.training, values)
        for rows, stage in _blocks(len(frame), draws):
            mixing = self.observed_job(frame.iloc[rows], draws)
            mixture, complete = yield from reporting(mixing, *stage)
            job = family.log_densities(mixture, values[rows])
            densities = yield from reporting(job, *stage)
            measured = (mixture.extras or {}).get("censoring", 0) == 0
            found[rows] = np.where(
                complete, densities + np.where(measured, slopes[rows], 0), np.nan
            )
        return found

    def _simulating(
        self,
        sites_of: Callable[[PosteriorDraws], Sites],
        sites: Sites,
        count: int,
        nugget: bool,
        random: np.random.Generator,
    ) -> Job[Moments]:
        """Each draw's surface, as a mean with no variance."""
        values = np.full((count, len(sites.mask)), np.nan)
        own = {name: np.ones(count) for name in self.components[0][1].family_params(1)}
        rows = np.flatnonzero(sites.mask)
        owner = random.choice(len(self.components), count, p=[w for w, _ in self.components])
        for k, (_, fit) in enumerate(self.components):
            if len(draws := np.flatnonzero(owner == k)) and len(rows):
                new = sites_of(fit).take(rows)
                distinct = min(len(draws), fit.draws_for_surfaces)
                job = fit.conditioning.surfaces(
                    fit.thinned(distinct), new, nugget, random, len(draws)
                )
                values[np.ix_(draws, rows)] = yield from job
                for name, drawn in fit.family_params(distinct).items():
                    own[name][draws] = np.resize(drawn, len(draws))
        return Moments(None, values, np.zeros((1, len(sites.mask))), own, sites.extras)

    def _surfaces(
        self,
        frame: Any,
        draws: int,
        nugget: bool,
        random: np.random.Generator,
        progress: Any,
        responses: Sequence[str | None] = (None,),
        part: str | None = None,
    ) -> Moments:
        """The responses' rows follow one another."""
        presences = [None if part else self.training.about(name).presence for name in responses]
        responses = [*responses, *(each.model.response for each in presences if each)]

        def sites_of(fit: PosteriorDraws) -> Sites:
            each = [replace(fit, training=fit.training.about(name)) for name in responses]
            parts = [find_part(one.training, part) for one in each]
            pairs = zip(each, parts, strict=True)
            return concatenated(one.scaled_sites(frame, nugget=nugget, part=p) for one, p in pairs)

        if (count := self.draws_to_mix(draws)) * len(frame) * len(responses) > _MOST_SIMULATED:
            raise CovregError(
                f"{count:,} draws at {len(frame):,} rows are more than the limit of "
                f"{_MOST_SIMULATED:,} numbers. Ask for fewer at a time, with different seeds."
            )
        sites = concatenated(self.training.about(name).new_sites(frame) for name in responses)
        found = run(self._simulating(sites_of, sites, count, nugget, random), progress)
        return found.folded([each is not None for each in presences])


def _pair(fit: PosteriorDraws, paired: bool) -> list[PosteriorDraws]:
    """With the same fit about its presence."""
    presence = fit.training.presence
    return [fit, replace(fit, training=presence)] if paired and presence else [fit]


def _blocks(rows: int, draws: int) -> list[tuple[slice, tuple[str, int, int]]]:
    """Rows to predict at a time, each with its stage."""
    size = min(max(bucket(_BLOCK_CELLS // draws) // 2, _SUMMARY_ROWS), 65_536)
    return [(slice(k, k + size), ("Predicting", k, rows)) for k in range(0, rows, size)]


def _mixture(
    shares: list[tuple[float, PosteriorDraws, int]], means: Any, variances: Any, sites: Sites
) -> Moments:
    weights = np.concatenate([np.full(count, weight / count) for weight, _, count in shares])
    own = concatenated(fit.family_params(count) for _, fit, count in shares)
    return Moments(weights, means, variances, own, sites.extras)
