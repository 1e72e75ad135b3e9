"""The latent field's posterior for given parameters: for kriging, and for leaving rows out.

The exact posterior of the field, in the coordinates that its approximation makes standard.

With f = μ + Au, the density of u is N(u; 0, I) · exp(w(u)), where w is the log of the likelihoods
over the pseudo-observations. It hardly varies if the approximation is good, so chains mix quickly.
"""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from covreg_jax.covariances.params import Params
from covreg_jax.priors.joint import BetaPrior
from covreg_jax.runtime.jobs import taken
from covreg_jax.solvers.latent.dense import DenseLatent
from covreg_jax.solvers.latent.propagation import Approximation, LatentModel, propagate
from covreg_jax.solvers.latent.protocol import LatentSystem
from covreg_jax.solvers.protocol import BlockLimits, LooPredictive, State

if TYPE_CHECKING:
    from covreg_jax.families.family import Family

Standard = Float[Array, " coefficients+n"]
_NO_VARIANCE = 1e-10  # as a share of the posterior's, with which a point stands in for a normal
_MOST_SHRINKS = 60

BLOCK_LIMITS = BlockLimits(draws=16, sets=20)  # each draw finds the field anew without each set
_TOLERANCE, _FINE = 5e-3, 1e-8  # in posterior sds; derivatives converge a little later
_SLICES = 40  # from the approximation to an exact draw of the field
_KNOWN = 1e6  # the precision of a drawn value, over that of its posterior


class Reference(NamedTuple):
    """The approximation, as a map from standard normals to β and the field."""

    model: LatentModel
    mean: Any  # of f
    variance: Any
    b: Any  # the mean of the standardised β
    root_of_b: Any
    response_to_b: Any  # of f's mean given b
    root_of_field: Any  # by group
    precision: Any
    slope: Any  # of the pseudo-observations' logs at the mean
    level: Any

    @classmethod
    def of(cls, system: DenseLatent, model: LatentModel, found: Approximation) -> "Reference":
        size, (precision, shift) = len(found.shift), found.site
        return cls(
            model._replace(field=None),
            *found.marginal,
            -found.mix[:size, size],
            found.mix[:size, :size],
            model.design - found.solved.solution[:, :size],
            system.root(found.solved),
            precision,
            shift - precision * (found.marginal.mean - model.mean),
            found.log_evidence - jnp.where(model.used, found.by_row, 0.0).sum(),
        )

    def coefficients(self, u: Standard) -> jax.Array:
        return self.b + self.root_of_b @ u[: len(self.b)]

    def deviation(self, u: Standard) -> Float[Array, " n"]:
        """f − μ."""
        of_b, of_field = jnp.split(u, [len(self.b)])
        field = self.root_of_field @ of_field.reshape(len(self.root_of_field), -1, 1)
        return self.response_to_b @ (self.root_of_b @ of_b) + field.ravel()

    def log_weight(self, family: "Family", u: Standard) -> jax.Array:
        """w(u), with the constant that makes its exponential's mean the true evidence."""
        away, model = self.deviation(u), self.model
        f = self.mean + away
        exact = model.tilted(family, f, _NO_VARIANCE * self.variance, f).log_total
        by_row = exact - self.slope * away + self.precision * away**2 / 2
        return self.level + jnp.where(model.used, by_row, 0.0).sum()

    def sliced(
        self, family: "Family", u: Standard, weight: jax.Array, key: jax.Array
    ) -> tuple[Standard, jax.Array]:
        """A step of elliptical slice sampling (Murray, Adams and MacKay, 2010), and the new w."""
        first, second, third = jax.random.split(key, 3)
        other, least = jax.random.normal(first, u.shape), weight - jax.random.exponential(second)
        uniforms = jax.random.uniform(third, (_MOST_SHRINKS + 1,))

        def shrink(state: tuple) -> tuple:
            _, _, angle, low, high, count = state
            trial = u * jnp.cos(angle) + other * jnp.sin(angle)
            low, high = jnp.where(angle < 0, angle, low), jnp.where(angle < 0, high, angle)
            angle = low + (high - low) * uniforms[count + 1]
            return trial, self.log_weight(family, trial), angle, low, high, count + 1

        angle = 2 * jnp.pi * uniforms[0]
        start = (u, weight - jnp.inf, angle, angle - 2 * jnp.pi, angle, 0)
        new = lax.while_loop(lambda s: ~(s[1] > least) & (s[5] < _MOST_SHRINKS), shrink, start)
        return jnp.where(new[1] > least, new[0], u), jnp.where(new[1] > least, new[1], weight)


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
