"""Anderson's acceleration of a fixed-point iteration x ← x + f(x) (Walker and Ni, 2011)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from covreg_jax.solvers.linalg import cholesky

_DEPTH, _RIDGE = 3, 1e-10


class History(NamedTuple):
    """The latest points, with their f."""

    points: Float[Array, "depth kinds n"]
    residuals: Float[Array, "depth kinds n"]
    count: Any  # of those that are in use, from the first

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "History":
        return cls(jnp.zeros((_DEPTH, *shape)), jnp.zeros((_DEPTH, *shape)), jnp.zeros((), int))

    def added(self, point: jax.Array, residual: jax.Array) -> "History":
        points = jnp.concatenate([point[None], self.points[:-1]])
        return History(
            points, jnp.concatenate([residual[None], self.residuals[:-1]]), self.count + 1
        )

    def kept_if(self, condition: jax.Array) -> "History":
        return self._replace(count=jnp.where(condition, self.count, 0))

    def step(
        self, point: jax.Array, residual: jax.Array, damping: jax.Array, scaled: Callable
    ) -> jax.Array:
        """From the affine combination of the points whose `scaled` f would be the least."""
        used = jnp.arange(_DEPTH) < self.count
        gaps = jnp.where(used[:, None], jax.vmap(scaled)(residual - self.residuals), 0.0)
        gram = gaps @ gaps.T
        chol = cholesky.factor(gram + jnp.diag(_RIDGE * jnp.diagonal(gram) + 1e-300))
        half = cholesky.whiten(chol, (gaps @ scaled(residual))[:, None])
        shares = jax.lax.stop_gradient(cholesky.whiten(chol, half, transpose=True)[:, 0])
        ahead = point + damping * residual
        return ahead - jnp.tensordot(shares, ahead - self.points - damping * self.residuals, 1)
