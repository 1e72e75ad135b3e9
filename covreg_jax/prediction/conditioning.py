"""Jobs that condition on observations, for a batch of parameters: arrays in, arrays out.

Rows of the new sites that are masked get NaN.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from covreg_jax.covariances import matrices
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.errors import note, warn
from covreg_jax.inference.chains import key_from, raw_key
from covreg_jax.priors.joint import Prior
from covreg_jax.runtime.jobs import Call, Job, Step, calling, reporting, stacked, taken
from covreg_jax.solvers.dense.solver import Dense
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.linalg.padding import padded
from covreg_jax.solvers.protocol import (
    BlockLimits,
    Conditioner,
    HeldOut,
    Kriging,
    LeaveOut,
    Process,
    Solver,
    State,
)
from covreg_jax.solvers.vecchia.solver import Vecchia

STAGE = "Predicting"
_MANY_SITES, _REPORTED_ROWS = 10_000, 16_384
_NUMBERS_AT_ONCE = 2**25  # of the states that one step sends
_MOSTLY = 0.9  # of the draws
_JOINT_WORK, _FEWEST_JOINT = 5e9, 16  # draws of the parameters, times the cube of the new sites


class BlockMoments(NamedTuple):
    """By draw and block."""

    mean: np.ndarray  # of the block's average
    variance: np.ndarray
    means: np.ndarray  # at its points
    variances: np.ndarray
    noise: np.ndarray
    samples: np.ndarray  # by sample and point


@dataclass(frozen=True, eq=False)
class Conditioning:
    structure: CovarianceStructure
    sites: Sites
    response: np.ndarray
    solver: Solver | None
    plug_in: Params
    joint_rows: int  # the most new sites whose joint distribution is exact
    group_sizes: np.ndarray | None = None
    draws_field: bool = False  # whether a latent field is drawn by MCMC
    _latest: dict[bytes, State] = field(default_factory=dict, init=False)

    def moments(
        self, params: Params, new: Sites, nugget: bool
    ) -> Job[tuple[np.ndarray, np.ndarray]]:
        """Means and variances by draw and new site."""
        means, variances, noise = yield from self._moments(params, new)
        return means, variances + noise if nugget else variances

    def block_moments(
        self,
        params: Params,
        centres: Sites,
        points: Sites,
        weights: np.ndarray,
        enclosed: int,
        samples: int,
    ) -> Job[BlockMoments]:
        """For averages over `points`, in blocks that enclose so many observed sites.

        Each draw's `samples` of the points are stratified by the block's average.
        """
        count, each = params.batch_size, len(weights)
        rows = np.flatnonzero(centres.mask & points.mask.reshape(-1, each).all(axis=1))
        points, random = points.take(padded(rows, len(rows), each)), np.random.default_rng(0)
        parts = self._kriging.marginal(centres.take(rows), points, enclosed) if len(rows) else []
        strata = random.permuted(np.tile(np.arange(count), (samples, 1)), axis=1).T
        strata = ndtri((strata + count * np.arange(samples) + 0.5) / max(count * samples, 1))
        normals = random.standard_normal((count, samples, each))
        more = (np.tile(weights, (count, 1)), strata, normals)
        shapes = [(), (), (each,), (each,), (each,), (samples, each)]
        results = [np.full((count, len(centres.mask), *shape), np.nan) for shape in shapes]
        for part, found in (yield from self._map(_block_moments, parts, params, lambda: more)):
            for result, values in zip(results, found, strict=True):
                result[:, rows[part]] = values[:, : len(part)]
        return BlockMoments(*results)

    def covariance(self, new: Sites) -> Job[np.ndarray]:
        """The covariance matrix of the surface at complete new sites, under typical parameters."""
        matrix, known = np.zeros((len(new.mask),) * 2), self
        if self.draws_field:  # one draw of which leaves no doubt
            known = replace(self, draws_field=False)
        parts = known._kriging.joint(new)
        for rows, values in (yield from known._map(_covariance, parts, stacked([self.plug_in]))):
            matrix[np.ix_(rows, rows)] = values[0, : len(rows), : len(rows)]
        return matrix

    def surfaces(
        self, params: Params, new: Sites, nugget: bool, random: np.random.Generator, count: int = 1
    ) -> Job[np.ndarray]:
        """`count` joint draws at the new sites, which take the draws of the parameters in turn.

        At many sites each has its own draw's means and sds, and the correlations of one of a few.
        """
        rows, values = np.flatnonzero(new.mask), np.full((count, len(new.mask)), np.nan)
        if not len(rows):
            return values
        new, distinct, jointly = new.take(rows), params.batch_size, self._jointly(new)
        few = min(distinct, max(int(_JOINT_WORK / float(len(rows)) ** 3), _FEWEST_JOINT))
        chosen, turns = np.arange(few) * distinct // few, np.arange(count)
        moments, each = np.empty((3, few, len(rows))), 1 << (-(-count // few) - 1).bit_length()
        known, pieces = jointly if self.draws_field else self, -(-len(rows) // _REPORTED_ROWS)
        marginal: list[np.ndarray] = []
        for piece in np.array_split(np.arange(len(rows)), pieces) if few < distinct else ():
            job = reporting(
                known._moments(params, new.take(piece)), STAGE, len(marginal), pieces + 1
            )
            marginal.append((yield from job))

        def keys() -> tuple:
            return (stacked([raw_key(random) for _ in chosen]),)

        drawing = jointly._map(
            _Draws(each), jointly._kriging.joint(new), taken(params, chosen), keys
        )
        deviations, done = np.empty((count, len(rows))), (len(marginal), len(marginal) + 1)
        for part, (mean, noise, found) in (yield from reporting(drawing, STAGE, *done)):
            moments[0][:, part], moments[2][:, part] = mean[:, : len(part)], noise[:, : len(part)]
            deviations[:, part] = found[turns % few, : len(part), turns // few]
        means, variances, noise = np.concatenate(marginal, axis=2) if marginal else moments
        for k, deviation in enumerate(deviations):
            if marginal:
                theirs = variances[chosen[k % few]].clip(1e-300)
                deviation *= np.sqrt(variances[k % distinct] / theirs)
            if nugget:
                with np.errstate(invalid="ignore"):  # a negative nugget is the caller's to name
                    deviation += np.sqrt(noise[k % distinct]) * random.standard_normal(len(rows))
            values[k, rows] = means[k % distinct] + deviation
        return values

    def scored(
        self, params: Params, new: Sites, values: np.ndarray
    ) -> Job[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """`moments` of new observations, and their joint log density for each draw."""
        real, count = np.flatnonzero(new.mask), len(values)
        rows, results = padded(real, count), np.full((2, params.batch_size, count), np.nan)
        # Padding copies complete rows, so that folds of any size share their programs.
        filled, values = new.take(np.resize(real, count)), np.resize(values[real], count)
        held_out = self._jointly(new)._kriging.held_out(filled._replace(mask=rows >= 0), values)
        parts = list(held_out) if len(real) else []
        calls = [Call(_scored, each, params) for _, each in parts]
        found = yield Step(calls, STAGE, recorded=False)
        for (part, _), (_, moments) in zip(parts, found, strict=True):
            if moments is None:
                moments = yield from self.moments(params, filled, True)
                results[:, :, real] = np.array(moments)[..., : len(real)]
                break
            kept = np.flatnonzero(rows[part] >= 0)
            results[:, :, rows[part[kept]]] = moments.swapaxes(0, 1)[..., kept]
        densities = sum((density for density, _ in found), np.zeros(params.batch_size))
        return results[0], results[1], densities

    @property
    def block_limits(self) -> BlockLimits:
        return self._kriging.block_limits

    @property
    def joint_densities(self) -> bool:
        """Whether leaving out a block gives its joint density."""
        return (self.solver or Dense()).exact and self.block_limits.draws is None

    def leave_out(self, block: np.ndarray | None, prior: Prior) -> LeaveOut:
        return self._kriging.leave_out(block, prior.beta)

    @cached_property
    def _kriging(self) -> Kriging:
        observed = (self.structure, self.sites, self.response, self.plug_in, self.group_sizes)
        return (self.solver or Dense()).kriging(*observed)

    @cached_property
    def _conditioner(self) -> Conditioner | None:
        return self._kriging.conditioner(self.draws_field)

    @cached_property
    def _by_neighbors(self) -> "Conditioning":
        return replace(self, solver=Vecchia(), draws_field=False)

    def _jointly(self, new: Sites) -> "Conditioning":
        """A dense joint distribution is as limited in new sites as a dense fit is in rows."""
        sizes = np.unique(new.group[new.mask], return_counts=True)[1]
        if not (self.solver or Dense()).exact or sizes.max(initial=0) <= self.joint_rows:
            return self
        if self.solver is not None and not self.sites.mask.any():  # asked for by name
            self.solver.check(sizes)
            return self
        note(
            f"The joint distribution of {sizes.max():,} new sites is Vecchia's approximation with "
            f"{Vecchia().neighbors} neighbours. Up to {self.joint_rows:,} at a time are exact."
        )
        return self._by_neighbors

    def _moments(self, params: Params, new: Sites) -> Job[np.ndarray]:
        """The means, the variances and the noise."""
        rows = np.flatnonzero(new.mask)
        results = np.full((params.batch_size, 3, len(new.mask)), np.nan)
        parts = self._kriging.marginal(new.take(rows)) if len(rows) else []
        for part, values in (yield from self._map(_moments, parts, params)):
            results[:, :, rows[part]] = values[..., : len(part)]
        return results.swapaxes(0, 1)

    def _map(
        self,
        program: Callable,
        parts: Iterable[tuple[np.ndarray, Process]],
        params: Params,
        more: Callable[[], tuple] = tuple,
    ) -> Job[list[tuple[np.ndarray, Any]]]:
        """Run a program on each part of the new sites, with a lane for each draw."""
        parts, states, results = list(parts), (yield from self._states(params)), []
        long = sum(len(rows) for rows, _ in parts) > _MANY_SITES
        calls = [Call(program, each, (params, states, *more()), long=long) for _, each in parts]
        size = max(_NUMBERS_AT_ONCE // (1 + sum(x.size for x in jax.tree.leaves(states))), 1)
        for start in range(0, len(calls), size):
            results += yield Step(calls[start : start + size], STAGE, recorded=False)
        return [(rows, result) for (rows, _), result in zip(parts, results, strict=True)]

    def _states(self, params: Params) -> Job[State]:
        """The latest are kept, since a large grid asks for the same ones block after block."""
        if (conditioner := self._conditioner) is None:
            return None
        key = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(params))
        if key not in self._latest:
            items = (params, np.arange(params.batch_size))
            call = Call(_condition, conditioner, items, conditioner.shards)
            states, converged = yield from calling(call, STAGE, recorded=False)
            self._latest.clear()
            self._latest[key] = states
            unsettled = f"did not settle for {(~converged).sum()} of {len(converged)} draws"
            if converged.mean() < _MOSTLY:
                warn(
                    f"Expectation propagation {unsettled}, so the predictions are rough. Near rows "
                    'that contradict each other can cause that: give nugget="~ 1", or use cr.Exact.'
                )
            elif not converged.all():
                note(f"Expectation propagation {unsettled}, which are rough.")
        return self._latest[key]


def _condition(conditioner: Conditioner, item: tuple) -> tuple[State, jax.Array]:
    return conditioner.condition(item[0], jax.random.key(item[1]))


def _noise(process: Process, params: Params) -> jax.Array:
    return process.structure.family.noise(params, process.new)


def _moments(process: Process, item: tuple[Params, State]) -> jax.Array:
    mean, variance = process.moments(*item)
    return jnp.stack([mean.ravel(), variance.ravel().clip(0), _noise(process, item[0])])


def _block_moments(process: Process, item: tuple) -> tuple[jax.Array, ...]:
    params, state, weights, strata, normals = item
    means, covariances = process.moments(params, state)
    with_average = covariances @ weights
    variance = (with_average @ weights).clip(1e-300)

    def deviations(block: tuple) -> jax.Array:
        """Draws, moved by their regression on the average until that has the wanted values."""
        covariance, scale, with_average, variance = block
        drawn = normals @ cholesky.square_root(covariance, scale).T
        gaps = strata * jnp.sqrt(variance) - drawn @ weights
        return drawn + gaps[:, None] * with_average / variance

    samples = means[:, None] + jnp.zeros(normals.shape)
    if len(strata):
        scales = matrices.variance(process.structure, params, process.new).reshape(means.shape)
        samples += jax.lax.map(deviations, (covariances, scales, with_average, variance))
    variances = jnp.diagonal(covariances, axis1=1, axis2=2).clip(0)
    noise = _noise(process, params).reshape(means.shape)
    return means @ weights, variance, means, variances, noise, samples


def _covariance(process: Process, item: tuple[Params, State]) -> jax.Array:
    return process.covariance(*item)


@dataclass(frozen=True)
class _Draws:
    count: int

    def __call__(self, process: Process, item: tuple) -> tuple[jax.Array, ...]:
        params, state, raw = item
        mean, deviations = process.draws(params, state, key_from(raw), self.count)
        return mean, _noise(process, params), deviations


def _scored(held_out: HeldOut, params: Params) -> tuple[jax.Array, jax.Array | None]:
    return held_out.scored(params)
