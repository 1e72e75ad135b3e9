"""The joint prior, as a density on one unconstrained vector θ. β is integrated out."""

import math
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.numerics import small_matrices
from covreg_jax.priors.blocks import Block
from covreg_jax.priors.penalties import factors

_STATIC = {"static": True}
_LEAST_GAP, _SHIFT = math.log(1.5), 1.2  # ratios of ranges: 95% from 2.2 to 37, with the median 6.5

_NEXT_TO_NOTHING = 1e-9  # so that θ can still be found from the parameters
_BY_PERIOD = ("psi", "gamma")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RangeOrder:
    """A change of coordinates. Each field's log range is a'u, less a constant that they share.

    The standard normal v = a'u/|a| of one field sets its gap to the other, and not its own range:

        log range = the other's ± (log 1.5 + softplus(v + 1.2))
    """

    weights: Any  # a
    other_weights: Any
    parameter: str = field(metadata=_STATIC)
    other: str = field(metadata=_STATIC)
    longer: bool = field(metadata=_STATIC)

    def applied(self, theta: jax.Array, slices: dict[str, slice]) -> jax.Array:
        own, other = self._levels(theta, slices)
        gap = _LEAST_GAP + jax.nn.softplus(own / jnp.linalg.norm(self.weights) + _SHIFT)
        return self._moved(theta, slices, other + (gap if self.longer else -gap) - own)

    def undone(self, theta: jax.Array, slices: dict[str, slice]) -> jax.Array:
        own, other = self._levels(theta, slices)
        gap = own - other if self.longer else other - own
        normal = jnp.log(jnp.expm1(gap - _LEAST_GAP)) - _SHIFT
        return self._moved(theta, slices, normal * jnp.linalg.norm(self.weights) - own)

    def _levels(self, theta: jax.Array, slices: dict[str, slice]) -> tuple[jax.Array, jax.Array]:
        by_period = theta[slices[self.other]].reshape(-1, len(self.other_weights))
        return theta[slices[self.parameter]] @ self.weights, jnp.mean(
            by_period @ self.other_weights
        )

    def _moved(self, theta: jax.Array, slices: dict[str, slice], step: jax.Array) -> jax.Array:
        direction = self.weights / jnp.sum(self.weights**2)
        return jnp.asarray(theta).at[slices[self.parameter]].add(step * direction)


class Ties(NamedTuple):
    """One part's share of the fields of `Prior` that have these names."""

    relative: tuple[str, ...] = ()
    ratios: tuple[tuple[str, str], ...] = ()
    orders: tuple[RangeOrder, ...] = ()


class BetaPrior(NamedTuple):
    """The elements of β are independent normals, given the other parameters."""

    mean: Any
    sd: Any
    which: Any = None  # as in `Learned`, if the mean has learned terms

    def factors(self, params: Params) -> Any:
        """The λ of each coefficient, or None if there are none."""
        return None if self.which is None else factors(params.as_dict(), "beta", self.which)

    def sds(self, params: Params) -> Any:
        return self.sd if self.which is None else self.sd * self.factors(params)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Prior:
    """θ holds the blocks in alphabetical order."""

    beta_mean: Any
    beta_sd: Any
    blocks: dict[str, Block]
    periods: int = field(default=0, metadata={"static": True})
    # The suffix of each Γ whose η is in units of Ψ's root, which takes the range out of its scale.
    relative: tuple[str, ...] = field(default=(), metadata={"static": True})
    # τ² is its block's value plus this share of σ², so that K always has a Cholesky factor.
    nugget_floor: float = field(default=0.0, metadata={"static": True})
    # Each ratio, and the variance by which its block's value is divided.
    ratios: tuple[tuple[str, str], ...] = field(default=(), metadata={"static": True})
    orders: tuple[RangeOrder, ...] = ()
    penalties: dict[str, Any] = field(default_factory=dict)  # each `Learned.which`, by parameter
    held: bool = field(default=False, metadata={"static": True})  # at 0: all those but the mean's
    of_effects: tuple[str, ...] = field(default=(), metadata={"static": True})  # their parameters

    @property
    def beta(self) -> BetaPrior:
        return BetaPrior(self.beta_mean, self.beta_sd, self.penalties.get("beta"))

    @property
    def slices(self) -> dict[str, slice]:
        """Where each parameter lies in θ."""
        slices, start = {}, 0
        for name in sorted(self.blocks):
            stop = start + self.blocks[name].size * max(self._repeats(name), 1)
            slices[name], start = slice(start, stop), stop
        return slices

    @property
    def size(self) -> int:
        return max(part.stop for part in self.slices.values())

    def params(self, theta: jax.Array) -> Params:
        """Every parameter but β."""
        for order in self.orders:
            theta = order.applied(theta, self.slices)
        values = {name: self._apply(name, "value", theta) for name in self.blocks}
        for name in sorted(self.penalties.keys() - {"beta"}):
            values[name] *= self._factors(values, name)
        for end in self.relative:
            root, gamma = self._apply(f"psi{end}", "root", theta), values[f"gamma{end}"]
            by_rank = gamma.reshape(*gamma.shape[:-2], -1, root.shape[-1], gamma.shape[-1])
            product = small_matrices.product(root[..., None, :, :], by_rank)
            values[f"gamma{end}"] = product.reshape(gamma.shape)
        if self.nugget_floor:
            values["tau2"] += self.nugget_floor * values["sigma2"]
        for ratio, variance in self.ratios:
            values[ratio] /= values[variance]
        return Params.from_dict(values)

    def plain(self, theta: jax.Array) -> tuple[jax.Array, jax.Array]:
        """θ in the blocks' own coordinates, which a subclass may change, and the log Jacobian."""
        return theta, jnp.zeros(())

    def locate(self, params: Params) -> jax.Array:
        """The θ of these parameters: the inverse of `params`."""
        values = {name: jnp.asarray(params.as_dict()[name]) for name in self.slices}
        for ratio, variance in self.ratios:
            values[ratio] *= values[variance]
        if self.nugget_floor:
            values["tau2"] -= self.nugget_floor * values["sigma2"]

        def located(name: str) -> jax.Array:
            locate = self.blocks[name].locate
            return (jax.vmap(locate) if self._repeats(name) else locate)(values[name]).ravel()

        for end in self.relative:
            theta = jnp.zeros(self.size).at[self.slices[f"psi{end}"]].set(located(f"psi{end}"))
            root, gamma = self._apply(f"psi{end}", "root", theta), values[f"gamma{end}"]
            by_rank = gamma.reshape(*gamma.shape[:-2], -1, root.shape[-1], gamma.shape[-1])
            inverse = jnp.linalg.inv(root)[..., None, :, :]
            values[f"gamma{end}"] = (inverse @ by_rank).reshape(gamma.shape)
        for name in sorted(self.penalties.keys() - {"beta"}):
            values[name] /= self._factors(values, name)
        theta = jnp.concatenate([located(name) for name in self.slices])
        for order in reversed(self.orders):
            theta = order.undone(theta, self.slices)
        return theta

    def log_density(self, theta: jax.Array) -> jax.Array:
        return jnp.asarray(
            sum(jnp.sum(self._apply(name, "log_density", theta)) for name in self.slices)
        )

    def sample(self, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A draw of θ and of β."""
        *keys, last = jax.random.split(key, len(self.blocks) + 1)
        parts = [
            jax.vmap(self.blocks[name].sample)(jax.random.split(key, max(self._repeats(name), 1)))
            for name, key in zip(self.slices, keys, strict=True)
        ]
        theta = jnp.concatenate([part.ravel() for part in parts])
        normal = jax.random.normal(last, np.shape(self.beta_mean))
        return theta, self.beta_mean + self.beta.sds(self.params(theta)) * normal

    def own_fields(self) -> dict[str, Any]:
        """Those of `Prior` itself, from which a subclass starts."""
        return {field.name: getattr(self, field.name) for field in fields(Prior)}

    def _factors(self, values: dict[str, Any], name: str) -> jax.Array:
        return factors(values, name, self.penalties[name]) * (_NEXT_TO_NOTHING if self.held else 1)

    def _repeats(self, name: str) -> int:
        return self.periods if name in _BY_PERIOD else 0

    def _apply(self, name: str, method: str, theta: jax.Array) -> jax.Array:
        function, u = getattr(self.blocks[name], method), theta[self.slices[name]]
        if self._repeats(name):
            return jax.vmap(function)(u.reshape(self.periods, -1))
        return function(u)
