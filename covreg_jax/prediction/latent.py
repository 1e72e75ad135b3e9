"""Conditioning on observations whose field is latent: expectation propagation for each draw."""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances import site_terms
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.errors import CovregError, note, warn
from covreg_jax.prediction.conditioning import Conditioning
from covreg_jax.runtime.jobs import Call, Job, Step, calling, concatenated, taken
from covreg_jax.solvers.latent.exact import Reference
from covreg_jax.solvers.latent.propagation import Approximation, LatentModel, propagate
from covreg_jax.solvers.latent.protocol import LatentKriging, LatentSystem
from covreg_jax.solvers.linalg.padding import bucket, padded
from covreg_jax.solvers.protocol import LooPredictive
from covreg_jax.solvers.vecchia.solver import Vecchia

_TOLERANCE = 5e-3  # in posterior sds
_MOSTLY = 0.9  # of the draws
_SLICES = 40  # from the approximation to an exact draw of the field
_KNOWN = 1e6  # the precision of a drawn value, over that of its posterior


@dataclass(frozen=True, eq=False)
class LatentConditioning(Conditioning):
    usual_draws: int = 200  # that a prediction mixes
    exact: bool = False  # whether to draw the field by MCMC

    def moments(
        self, params: Params, new: Sites, nugget: bool
    ) -> Job[tuple[np.ndarray, np.ndarray]]:
        summaries = yield from self._once_for(params, self._summaries(params))
        means, variances = yield from self._latent_kriging.moments(params, summaries, new)
        trend, noise = yield from self._trend_and_noise(params, new)
        return trend + means, variances + noise if nugget else variances

    @property
    def most_draws_for_blocks(self) -> int:
        return 16  # each of which finds the field anew without each block

    def distinct_draws(self, surfaces: int, new: Sites) -> int:
        if self._is_too_large(new):
            return self._by_neighbors.distinct_draws(surfaces, new)
        return self._latent_kriging.distinct_draws(surfaces, self.usual_draws)

    def surfaces(
        self, params: Params, new: Sites, nugget: bool, random: np.random.Generator, count: int = 1
    ) -> Job[np.ndarray]:
        if self._is_too_large(new):
            self._note_neighbors(new)
            return (yield from self._by_neighbors.surfaces(params, new, nugget, random, count))
        summaries = yield from self._once_for(params, self._summaries(params))
        values = yield from self._latent_kriging.surfaces(params, summaries, new, count, random)
        found = yield from self._trend_and_noise(params, new)
        trend, noise = taken(found, np.arange(count) % len(summaries))
        if nugget:
            values += np.sqrt(noise) * random.standard_normal(values.shape)
        return trend + values

    def log_densities(self, params: Params, new: Sites, values: np.ndarray) -> Job[np.ndarray]:
        """The evidence with the new rows, less that without them."""
        rows = np.flatnonzero(new.mask)
        sites = concatenated([self.sites, new.take(rows)])
        system = self._prepared(sites, np.append(self.response, values[rows]), None)
        old = np.asarray(system.source) < len(self.response)
        calls = [
            Call(_log_likelihood, _Rows(system, system.sites.mask & used), params)
            for used in (True, old)
        ]
        together, alone = yield Step(calls, "Predicting", recorded=False)
        return together - alone

    def scored(self, params: Params, new: Sites, values: np.ndarray) -> Job[Any]:
        return self._scored_apart(params, new, values)

    def block_moments(self, *_: Any) -> Any:
        raise CovregError(
            "block= is for a normal response with no censoring or boxcox(). Use fit.average on a "
            "fine grid, with a column that names each cell's block."
        )

    def covariance(self, *_: Any) -> Any:
        raise CovregError(
            "suggest_sites is for a normal response with no censoring or boxcox(), where what a "
            "site would tell does not depend on its value. Choose by the sd from predict instead."
        )

    def leave_out(self, block: np.ndarray | None, prior: Any) -> "LatentLoo":
        source = np.asarray(self._system.source)
        labels, count = (None, 0) if block is None else (block[source], int(block.max()) + 1)
        coefficients = _Coefficients(prior.beta_mean, prior.beta_sd)
        return LatentLoo(self._system, coefficients, self._places, labels, count)

    @cached_property
    def _system(self) -> LatentSystem:
        return self._prepared(self.sites, self.response, self.group_sizes)

    @cached_property
    def _places(self) -> np.ndarray:
        return np.argsort(self._system.source)[-len(self.response) :]

    @cached_property
    def _latent_kriging(self) -> LatentKriging:
        solver: Any = self.solver
        return solver.latent_kriging(self.structure, self.sites, self.typical, self.group_sizes)

    @cached_property
    def _by_neighbors(self) -> "LatentConditioning":
        return dataclasses.replace(self, solver=Vecchia(), exact=False, usual_draws=16)

    def _summaries(self, params: Params) -> Job[np.ndarray]:
        items = (params, np.arange(params.batch_size))
        call = Call(_draw_exactly if self.exact else _summarise, self._system, items)
        found, converged = yield from calling(call, "Predicting", recorded=False)
        unsettled = f"did not settle for {(~converged).sum()} of {len(converged)} draws"
        if converged.mean() < _MOSTLY:
            warn(
                f"Expectation propagation {unsettled}, so the predictions are rough. Near rows "
                'that contradict each other can cause that: give nugget="~ 1", or use cr.Exact.'
            )
        elif not converged.all():
            note(f"Expectation propagation {unsettled}, which are rough.")
        return found[:, self._places]

    def _trend_and_noise(self, params: Params, new: Sites) -> Job[tuple[np.ndarray, np.ndarray]]:
        count = len(new.mask)
        rows = _NewRows(new.take(padded(np.arange(count), bucket(count))), self.structure)
        call = Call(_NewRows.trend_and_noise, rows, params)
        return taken((yield from calling(call, "Predicting", recorded=False)), np.s_[:, :count])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Coefficients:
    beta_mean: Any
    beta_sd: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LatentLoo:
    """A row's cavity is its prediction from the others. Blocks are left out one after another."""

    system: Any
    prior: _Coefficients
    places: Any  # of the rows, in the system
    block: Any
    blocks: int = field(metadata={"static": True})

    @property
    def notes(self) -> list[str]:
        return ["Each prediction is that of expectation propagation without the rows that leave."]

    def omit(self, params: Params) -> LooPredictive:
        system, model = self.system, LatentModel.of(self.system, params, self.prior)

        def without(label: jax.Array, found: tuple) -> tuple:
            leaving = self.block == label
            new = _settled(system, model._replace(used=model.used & ~leaving))
            parts = zip(_cavities(new), found, strict=True)
            return tuple(jnp.where(leaving, *pair) for pair in parts)

        if self.block is None:
            mean, variance, log_density = _cavities(_settled(system, model))
        else:
            blank = (jnp.zeros_like(model.mean),) * 3
            mean, variance, log_density = jax.lax.fori_loop(0, self.blocks, without, blank)
        log_density += system.structure.family.constant(model.observations)
        return taken(LooPredictive(mean, variance + model.noise, log_density), self.places)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _NewRows:
    sites: Sites
    structure: CovarianceStructure = field(metadata={"static": True})

    def trend_and_noise(self, params: Params) -> tuple[jax.Array, jax.Array]:
        return site_terms.mean(params, self.sites), self.structure.family.noise(params, self.sites)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Rows:
    system: Any
    used: Any


def _settled(system: LatentSystem, model: LatentModel) -> Approximation:
    return propagate(system, model, _TOLERANCE, persist=not system.structure.family.log_concave)


def _cavities(found: Approximation) -> tuple[jax.Array, ...]:
    """With their log densities. Those of sweeps that did not settle are undefined."""
    return tuple(
        jnp.where(found.converged, x, jnp.nan) for x in (*found.cavity, found.log_densities)
    )


def _log_likelihood(rows: _Rows, params: Params) -> jax.Array:
    return rows.system.structure.family.log_likelihood(rows.system, params, rows.used)


def _summarise(system: LatentSystem, item: tuple) -> tuple[jax.Array, jax.Array]:
    params, number = item
    found = _settled(system, LatentModel.of(system, params))
    summary = system.summary(found.pseudo.precision, found.solved, jax.random.key(number))
    return summary, found.converged


def _draw_exactly(system: Any, item: tuple) -> tuple[jax.Array, jax.Array]:
    """The summary of a field that has been drawn, and is then as good as known."""
    (params, number), family = item, system.structure.family
    model = LatentModel.of(system, params)
    found = _settled(system, model)
    reference, keys = (
        Reference.of(system, model, found),
        jax.random.split(jax.random.key(number), _SLICES),
    )
    u = jnp.zeros_like(model.mean)
    u, _ = jax.lax.fori_loop(
        0,
        _SLICES,
        lambda k, x: reference.sliced(family, x[0], x[1], keys[k]),
        (u, reference.log_weight(family, u)),
    )
    precision = jnp.where(model.used, _KNOWN / found.marginal.variance, 0.0)
    columns = (precision * (reference.mean + reference.deviation(u) - model.mean))[:, None]
    prepared, work = system.begin(model.field, 1)
    solved = system.solve(prepared, precision, columns, work)
    return system.summary(precision, solved, keys[0]), jnp.isfinite(solved.log_det)
