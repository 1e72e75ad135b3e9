"""Keeping one field's range longer than another's, so that the two cannot change places."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

_STATIC = {"static": True}
_LEAST_GAP, _SHIFT = math.log(1.5), 1.2  # ratios of ranges: 95% from 2.2 to 37, with the median 6.5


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
