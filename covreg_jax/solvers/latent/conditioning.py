"""The latent field's posterior for given parameters: for kriging, and for leaving rows out."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from covreg_jax.covariances.params import Params
from covreg_jax.runtime.jobs import taken
from covreg_jax.solvers.latent.exact import Reference
from covreg_jax.solvers.latent.propagation import Approximation, LatentModel, propagate
from covreg_jax.solvers.latent.protocol import LatentSystem
from covreg_jax.solvers.protocol import BetaPrior, LooPredictive, State

MOST_DRAWS_FOR_BLOCKS = 16  # each of which finds the field anew without each block
_TOLERANCE, _FINE = 5e-3, 1e-8  # in posterior sds; derivatives converge a little later
_SLICES = 40  # from the approximation to an exact draw of the field
_KNOWN = 1e6  # the precision of a drawn value, over that of its posterior


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LatentField:
    system: Any
    drawn: bool = field(metadata={"static": True})  # by MCMC, and then as good as known
    shards: ClassVar[None] = None

    def condition(self, params: Params, key: jax.Array) -> tuple[State, jax.Array]:
        system, model = self.system, LatentModel.of(self.system, params)
        found = _settled(system, model)
        if not self.drawn:
            return system.state(found.site.precision, found.solved, key), found.converged
        reference, keys = Reference.of(system, model, found), jax.random.split(key, _SLICES)
        family, u = system.structure.family, jnp.zeros_like(model.mean)
        start = (u, reference.log_weight(family, u))
        u, _ = jax.lax.fori_loop(
            0, _SLICES, lambda k, x: reference.sliced(family, x[0], x[1], keys[k]), start
        )
        precision = jnp.where(model.used, _KNOWN / found.marginal.variance, 0.0)
        columns = (precision * (reference.mean + reference.deviation(u) - model.mean))[:, None]
        prepared, work = system.begin(model.field, 1)
        solved = system.solve(prepared, precision, columns, work)
        return system.state(precision, solved, key), jnp.isfinite(solved.log_det)

    def differentiable(self, params: Params) -> State:
        return _state(self.system, params)


@jax.custom_jvp
def _state(system: LatentSystem, params: Params) -> State:
    found = _settled(system, LatentModel.of(system, params), _FINE)
    state = system.state(found.site.precision, found.solved, jax.random.key(0))
    return jax.tree.map(lambda x: jnp.where(found.converged, x, jnp.nan), state)


@_state.defjvp
def _state_jvp(primals: tuple, tangents: tuple) -> tuple[State, State]:
    """Sweeps have only a forward derivative, but a product with their Jacobian has both."""
    (system, params), tangent = primals, ravel_pytree(tangents[1])[0]
    flat, unravel = ravel_pytree(params)

    def along(direction: jax.Array) -> tuple[State, State]:
        return jax.jvp(lambda x: _state.fun(system, unravel(x)), (flat,), (direction,))

    states, jacobian = jax.lax.map(along, jnp.eye(len(flat)))
    return taken(states, 0), jax.tree.map(lambda x: jnp.tensordot(tangent, x, 1), jacobian)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LatentLoo:
    """A row's cavity is its prediction from the others. Blocks are left out one after another."""

    system: LatentSystem
    prior: BetaPrior
    places: Any  # of the rows, in the system
    block: Any
    blocks: int = field(metadata={"static": True})

    @classmethod
    def of(cls, system: LatentSystem, block: np.ndarray | None, prior: BetaPrior) -> "LatentLoo":
        source = np.asarray(system.source)
        labels, count = (None, 0) if block is None else (block[source], int(block.max()) + 1)
        return cls(system, prior, np.argsort(source)[np.sum(source < 0) :], labels, count)

    @property
    def notes(self) -> list[str]:
        return ["Each prediction is that of expectation propagation without the rows that leave."]

    def omit(self, params: Params) -> LooPredictive:
        system, model = self.system, LatentModel.of(self.system, params, self.prior)

        def cavities(leaving: Any) -> jax.Array:
            """With their log densities. Those of sweeps that did not settle are undefined."""
            found = _settled(system, model._replace(used=model.used & ~leaving))
            both = jnp.stack([*found.cavity, found.log_densities])
            return jnp.where(found.converged, both, jnp.nan)

        def without(label: jax.Array, found: jax.Array) -> jax.Array:
            return jnp.where(self.block == label, cavities(self.block == label), found)

        if self.block is None:
            mean, variance, log_density = cavities(np.False_)
        else:
            blank = jnp.zeros((3, len(model.mean)))
            mean, variance, log_density = jax.lax.fori_loop(0, self.blocks, without, blank)
        log_density += system.structure.family.constant(model.observations)
        return taken(LooPredictive(mean, variance + model.noise, log_density), self.places)


def _settled(
    system: LatentSystem, model: LatentModel, tolerance: float = _TOLERANCE
) -> Approximation:
    return propagate(system, model, tolerance, persist=not system.structure.family.log_concave)
