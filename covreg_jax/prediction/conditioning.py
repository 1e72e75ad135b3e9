"""Jobs that condition on observations, for a batch of parameters: arrays in, arrays out."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances import site_terms
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.errors import warn
from covreg_jax.inference.mcmc.chains import key_from, raw_key
from covreg_jax.runtime.jobs import Call, Job, Step
from covreg_jax.solvers.dense.solver import DENSE_ROWS, Dense
from covreg_jax.solvers.protocol import JointPredictor, Kriging, Predictor, Solver
from covreg_jax.solvers.vecchia.solver import Vecchia

_MOST_IN_A_CALL = 25  # draws


@dataclass(frozen=True, eq=False)
class Conditioning:
    structure: CovarianceStructure
    sites: Sites
    response: np.ndarray
    solver: Solver | None
    typical: Params
    group_sizes: np.ndarray | None = None

    def moments(
        self, params: Params, new: Sites, nugget: bool
    ) -> Job[tuple[np.ndarray, np.ndarray]]:
        """Means and variances by draw and new site."""
        results = np.empty((len(params.sigma2), 2, len(new.mask)))
        parts = self._kriging.apart(new)
        for draws, rows, values in (yield from _map(_moments, parts, params, lambda _: nugget)):
            results[draws, :, rows] = values[..., : len(rows)]
        return results[:, 0], results[:, 1]

    def surfaces(
        self, params: Params, new: Sites, nugget: bool, random: np.random.Generator
    ) -> Job[np.ndarray]:
        """A joint draw at the new sites for each draw of the parameters."""
        results = np.empty((len(params.sigma2), len(new.mask)))
        parts = self._jointly(new).together(new)
        for draws, rows, values in (
            yield from _map(_surfaces, parts, params, lambda _: (raw_key(random), nugget))
        ):
            results[draws, rows] = values[:, : len(rows)]
        return results

    def log_densities(self, params: Params, new: Sites, values: np.ndarray) -> Job[np.ndarray]:
        """The joint log density of new observations, for each draw."""
        parts = list(self._jointly(new).together(new))
        size, results = len(parts[0][1].new.mask), np.zeros(len(params.sigma2))
        for draws, _, densities in (
            yield from _map(
                _log_densities,
                parts,
                params,
                lambda rows: np.pad(values[rows], (0, size - len(rows))),
            )
        ):
            results[draws] += densities
        return results

    @cached_property
    def _kriging(self) -> Kriging:
        return self._with(self.solver or Dense())

    def _jointly(self, new: Sites) -> Kriging:
        """A dense joint distribution is as limited in new sites as a dense fit is in rows."""
        largest = int(np.unique(new.group, return_counts=True)[1].max())
        if isinstance(self.solver, Vecchia) or largest <= DENSE_ROWS:
            return self._kriging
        if self.solver is not None and not self.sites.mask.any():  # asked for by name
            Dense().check(largest)
            return self._kriging
        warn(
            f"The joint distribution of {largest:,} new sites is Vecchia's approximation with "
            f"{Vecchia().neighbors} neighbours. Up to {DENSE_ROWS:,} at a time are exact."
        )
        return self._with(Vecchia())

    def _with(self, solver: Solver) -> Kriging:
        return solver.kriging(
            self.structure, self.sites, self.response, self.typical, self.group_sizes
        )


def _map(
    program: Callable,
    parts: Iterable[tuple[np.ndarray, Any]],
    params: Params,
    argument: Callable[[np.ndarray], Any],
) -> Job[list[tuple[slice, np.ndarray, np.ndarray]]]:
    """Run a program on each part and batch of draws. Give the draws, rows and result of each."""
    count = len(params.sigma2)
    size = min(-(-count // 4), _MOST_IN_A_CALL)
    starts = range(0, count, size)
    batches = [params.select(np.arange(k, k + size).clip(max=count - 1)) for k in starts]
    calls, places = [], []
    for rows, predictor in parts:
        calls += [Call(program, predictor, (batch, argument(rows))) for batch in batches]
        places += [(start, rows) for start in starts]
    results = yield Step(calls, "Predicting", recorded=False)
    return [
        (slice(start, start + size), rows, result[: count - start])
        for (start, rows), result in zip(places, results, strict=True)
    ]


def _moments(predictor: Predictor, batch: Params, nugget: Any) -> jax.Array:
    def one(params: Params) -> jax.Array:
        mean, variance = predictor.moments(params)
        return jnp.stack(
            [mean, variance + jnp.where(nugget, site_terms.noise(params, predictor.new), 0)]
        )

    return jax.lax.map(one, batch)


def _surfaces(predictor: JointPredictor, batch: Params, options: tuple[Any, Any]) -> jax.Array:
    def one(draw: tuple[Params, jax.Array]) -> jax.Array:
        params, (first, second) = draw[0], jax.random.split(draw[1])
        sd = jnp.sqrt(jnp.where(options[1], site_terms.noise(params, predictor.new), 0))
        return predictor.draw(params, first) + sd * jax.random.normal(second, sd.shape)

    return jax.lax.map(one, (batch, jax.random.split(key_from(options[0]), len(batch.sigma2))))


def _log_densities(predictor: JointPredictor, batch: Params, values: jax.Array) -> jax.Array:
    return jax.lax.map(lambda params: predictor.log_density(params, values), batch)
