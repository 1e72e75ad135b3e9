"""Conditioning under an approximate solver, which integrates random effects out over all rows."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.prediction.conditioning import Conditioning
from covreg_jax.runtime.jobs import Call, Job, calling, stacked, taken
from covreg_jax.solvers.dense.solver import Dense
from covreg_jax.solvers.protocol import LeaveOut
from covreg_jax.solvers.vecchia.effects.coefficients import Effects
from covreg_jax.solvers.vecchia.effects.loo import GroupedLoo, Leaving
from covreg_jax.solvers.vecchia.effects.system import GroupedSystem
from covreg_jax.solvers.vecchia.solver import Vecchia

_DRAWS_FOR_SURFACES, _DRAWS_FOR_BLOCKS = 16, 4  # each of which takes a pass over all rows


def conditioning_for(structure: CovarianceStructure) -> type[Conditioning]:
    return GroupedConditioning if structure.groupings else Conditioning


@dataclass(frozen=True, eq=False)
class GroupedConditioning(Conditioning):
    """The effects' posterior is found once for each draw, and goes to kriging with the draw."""

    def moments(self, params: Params, *arguments: Any, **options: Any) -> Job[Any]:
        params = yield from self._informed(params)
        return (yield from super().moments(params, *arguments, **options))

    def block_moments(self, params: Params, *arguments: Any, **options: Any) -> Job[Any]:
        params = yield from self._informed(params)
        return (yield from super().block_moments(params, *arguments, **options))

    def covariance(self, new: Sites, typical: Params | None = None) -> Job[np.ndarray]:
        typical = yield from self._informed(typical or stacked([self.typical]))
        return (yield from super().covariance(new, typical))

    def log_densities(self, params: Params, new: Sites, values: np.ndarray) -> Job[np.ndarray]:
        params = yield from self._jointly_by(new)._informed(params)
        return (yield from super().log_densities(params, new, values))

    def distinct_draws(self, surfaces: int, new: Sites) -> int:
        exact = self._jointly_by(new)._system is None
        return surfaces if exact else min(surfaces, _DRAWS_FOR_SURFACES)

    def surfaces(
        self, params: Params, new: Sites, nugget: bool, random: np.random.Generator, count: int = 1
    ) -> Job[np.ndarray]:
        if (effects := (yield from self._jointly_by(new)._effects(params))) is not None:
            turns = np.arange(count) % len(effects.mean)
            normals = random.standard_normal((count, effects.mean.shape[1]))
            drawn = [
                effects.mean[k] + effects.root[k] @ e for k, e in zip(turns, normals, strict=True)
            ]
            params = Effects(np.array(drawn), None).added_to(taken(params, turns))
        return (yield from super().surfaces(params, new, nugget, random, count))

    @property
    def most_draws_for_blocks(self) -> int | None:
        return None if self._system is None else _DRAWS_FOR_BLOCKS

    def leave_out(self, block: np.ndarray | None, prior: Any) -> LeaveOut:
        rows: Any = super().leave_out(block, prior)
        if self._system is None:
            return rows
        labels, alone, system = self.sites.labels or {}, np.arange(len(self.response)), self._system
        leaving = Leaving.of(alone if block is None else block, labels.get("sample", alone))
        if len(leaving.wide):
            sites = self.sites._replace(labels=labels | {"block": leaving.block})
            system = self._prepared(sites, self.response, self.group_sizes)
        return GroupedLoo(rows, system, leaving)

    @cached_property
    def _system(self) -> GroupedSystem | None:
        if (self.solver or Dense()).exact or not self.sites.mask.any():
            return None
        system = self._prepared(self.sites, self.response, self.group_sizes)
        return system if isinstance(system, GroupedSystem) else None

    @cached_property
    def _by_neighbors(self) -> "GroupedConditioning":
        return dataclasses.replace(self, solver=Vecchia())

    def _jointly_by(self, new: Sites) -> "GroupedConditioning":
        return self._by_neighbors if self._is_too_large(new) else self

    def _informed(self, params: Params) -> Job[Params]:
        effects = yield from self._effects(params)
        return params if effects is None else effects.added_to(params)

    def _effects(self, params: Params) -> Job[Effects | None]:
        if (system := self._system) is None:
            return None
        call = Call(GroupedSystem.effects, system, params, system.shards)
        return (yield from self._once_for(params, calling(call, "Predicting", recorded=False)))
