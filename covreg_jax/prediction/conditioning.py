"""Jobs that condition on observations, for a batch of parameters: arrays in, arrays out."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.errors import note
from covreg_jax.inference.mcmc.chains import key_from, raw_key
from covreg_jax.runtime.jobs import Call, Job, Step, stacked, taken
from covreg_jax.solvers.dense.kriging import DenseKriging
from covreg_jax.solvers.dense.solver import Dense
from covreg_jax.solvers.linalg.padding import bucket
from covreg_jax.solvers.protocol import JointPredictor, Kriging, LeaveOut, Predictor, Solver
from covreg_jax.solvers.vecchia.solver import Vecchia

_MANY_SITES = 10_000
_FEW_ENCLOSED = 8  # sites in a block, for which a point's neighbours are enough


@dataclass(frozen=True, eq=False)
class Conditioning:
    structure: CovarianceStructure
    sites: Sites
    response: np.ndarray
    solver: Solver | None
    typical: Params
    joint_rows: int  # the most new sites whose joint distribution is exact
    group_sizes: np.ndarray | None = None
    _latest: dict[bytes, Any] = field(default_factory=dict, init=False)

    def moments(
        self, params: Params, new: Sites, nugget: bool
    ) -> Job[tuple[np.ndarray, np.ndarray]]:
        """Means and variances by draw and new site."""
        results = np.empty((params.batch_size, 2, len(new.mask)))
        parts = self._kriging.marginal(new)
        items = (params, np.full(len(results), bool(nugget)))
        for rows, values in (yield from _map(_moments, parts, lambda: items)):
            results[:, :, rows] = values[..., : len(rows)]
        return results[:, 0], results[:, 1]

    def block_moments(
        self, params: Params, centres: Sites, points: Sites, weights: np.ndarray, enclosed: int
    ) -> Job[tuple[np.ndarray, np.ndarray]]:
        """The same for averages over `points`, in blocks that enclose so many observed sites."""
        kriging, results = self._kriging, np.empty((params.batch_size, 2, len(centres.mask)))
        if not (self.solver or Dense()).exact and enclosed > _FEW_ENCLOSED:
            kriging = self._with(Vecchia(surroundings=min(bucket(4 * enclosed + 60), 512)))
        parts = [
            (rows, _Blocks(each, taken(points, np.resize(rows, len(each.new.mask))), weights))
            for rows, each in kriging.marginal(centres)
        ]
        for rows, values in (yield from _map(_block_moments, parts, lambda: params)):
            results[:, :, rows] = values[..., : len(rows)]
        return results[:, 0], results[:, 1]

    def covariance(self, new: Sites, typical: Params | None = None) -> Job[np.ndarray]:
        """The covariance matrix of the surface at the new sites, under typical parameters."""
        typical = typical or stacked([self.typical])
        matrix, parts = np.zeros((len(new.mask),) * 2), self._kriging.joint(new)
        for rows, values in (yield from _map(_covariance, parts, lambda: typical)):
            matrix[np.ix_(rows, rows)] = values[0, : len(rows), : len(rows)]
        return matrix

    def distinct_draws(self, surfaces: int, new: Sites) -> int:
        """How many draws of the parameters so many surfaces take, in turn."""
        return surfaces

    def surfaces(
        self, params: Params, new: Sites, nugget: bool, random: np.random.Generator, count: int = 1
    ) -> Job[np.ndarray]:
        """`count` joint draws at the new sites, from `distinct_draws` of the parameters."""
        results = np.empty((count, len(new.mask)))

        def items() -> tuple:
            return params, *stacked([(raw_key(random), bool(nugget)) for _ in results])

        for rows, values in (yield from _map(_surface, self._jointly(new).joint(new), items)):
            results[:, rows] = values[:, : len(rows)]
        return results

    def log_densities(self, params: Params, new: Sites, values: np.ndarray) -> Job[np.ndarray]:
        """The joint log density of new observations, for each draw."""
        found = yield from _map(_log_density, self._observed(new, values), lambda: params)
        return np.sum([densities for _, densities in found], axis=0)

    def scored(
        self, params: Params, new: Sites, values: np.ndarray
    ) -> Job[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """`moments` of new observations and their `log_densities`: exact ones share a factor."""
        if not isinstance(self._kriging, DenseKriging) or self._is_too_large(new):
            return (yield from self._scored_apart(params, new, values))
        results, densities = np.empty((2, params.batch_size, len(new.mask))), 0
        for rows, found in (yield from _map(_scored, self._observed(new, values), lambda: params)):
            results[:, :, rows], densities = (
                np.array(found[:2])[..., : len(rows)],
                densities + found[2],
            )
        return results[0], results[1], np.asarray(densities)

    def _scored_apart(self, params: Params, new: Sites, values: np.ndarray) -> Job[Any]:
        means, variances = yield from self.moments(params, new, True)
        return means, variances, (yield from self.log_densities(params, new, values))

    def _observed(self, new: Sites, values: np.ndarray) -> list[tuple[np.ndarray, "_Observed"]]:
        return [
            (rows, _Observed(each, np.pad(values[rows], (0, len(each.new.mask) - len(rows)))))
            for rows, each in self._jointly(new).joint(new)
        ]

    @property
    def most_draws_for_blocks(self) -> int | None:
        """If leaving out a block takes a pass over all rows for each draw."""
        return None

    def leave_out(self, block: np.ndarray | None, prior: Any) -> LeaveOut:
        assert self.solver is not None
        observations = (self.structure, self.sites, self.response, self.typical)
        return self.solver.loo(*observations, block, (prior.beta_mean, prior.beta_sd))

    @cached_property
    def _kriging(self) -> Kriging:
        return self._with(self.solver or Dense())

    def _once_for(self, params: Params, job: Job[Any]) -> Job[Any]:
        """The latest result is kept, since a large grid asks for the same one block after block."""
        key = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(params))
        if key not in self._latest:
            found = yield from job
            self._latest.clear()
            self._latest[key] = found
        return self._latest[key]

    def _prepared(self, sites: Sites, response: np.ndarray, sizes: np.ndarray | None) -> Any:
        assert self.solver is not None
        if (geometry := self.solver.geometry(sites)) is not None:
            geometry, _ = geometry.refitted(self.structure, self.typical, sites, last=True)
        return self.solver.prepare(self.structure, sites, response, sizes, geometry)

    def _jointly(self, new: Sites) -> Kriging:
        if not self._is_too_large(new):
            return self._kriging
        if self.solver is not None and not self.sites.mask.any():  # asked for by name
            self.solver.check(np.unique(new.group, return_counts=True)[1])
            return self._kriging
        self._note_neighbors(new)
        return self._with(Vecchia())

    def _is_too_large(self, new: Sites) -> bool:
        """A dense joint distribution is as limited in new sites as a dense fit is in rows."""
        return bool(
            (self.solver or Dense()).exact and np.bincount(new.group).max() > self.joint_rows
        )

    def _note_neighbors(self, new: Sites) -> None:
        note(
            f"The joint distribution of {np.bincount(new.group).max():,} new sites is Vecchia's "
            f"approximation with {Vecchia().neighbors} neighbours. Up to {self.joint_rows:,} at a "
            "time are exact."
        )

    def _with(self, solver: Solver) -> Kriging:
        return solver.kriging(
            self.structure, self.sites, self.response, self.typical, self.group_sizes
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Observed:
    predictor: JointPredictor
    values: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Blocks:
    predictor: Predictor
    points: Sites
    weights: Any


def _map(
    program: Callable, parts: Iterable[tuple[np.ndarray, Any]], items: Callable[[], Any]
) -> Job[list[tuple[np.ndarray, np.ndarray]]]:
    """Run a program on each part of the new sites, with a lane for each draw."""
    parts = list(parts)
    long = sum(len(rows) for rows, _ in parts) > _MANY_SITES
    calls = [Call(program, predictor, items(), long=long) for _, predictor in parts]
    results = yield Step(calls, "Predicting", recorded=False)
    return [(rows, result) for (rows, _), result in zip(parts, results, strict=True)]


def _moments(predictor: Predictor, item: tuple[Params, Any]) -> jax.Array:
    params, nugget = item
    mean, variance = predictor.moments(params)
    noise = jnp.where(nugget, _noise(predictor, params), 0)
    return jnp.stack([mean, variance + noise])


def _block_moments(blocks: _Blocks, params: Params) -> jax.Array:
    return jnp.stack(blocks.predictor.block_moments(params, blocks.points, blocks.weights))


def _covariance(predictor: JointPredictor, params: Params) -> jax.Array:
    return predictor.covariance(params)


def _surface(predictor: JointPredictor, item: tuple[Params, Any, Any]) -> jax.Array:
    params, raw, nugget = item
    first, second = jax.random.split(key_from(raw))
    sd = jnp.sqrt(jnp.where(nugget, _noise(predictor, params), 0))
    return predictor.draw(params, first) + sd * jax.random.normal(second, sd.shape)


def _noise(predictor: Predictor | JointPredictor, params: Params) -> jax.Array:
    return predictor.structure.family.noise(params, predictor.new)


def _log_density(observed: _Observed, params: Params) -> jax.Array:
    return observed.predictor.log_density(params, observed.values)


def _scored(observed: _Observed, params: Params) -> tuple[jax.Array, jax.Array, jax.Array]:
    return observed.predictor.scored(params, observed.values)  # type: ignore[attr-defined]
