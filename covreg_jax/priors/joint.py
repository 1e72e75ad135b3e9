"""The joint prior, as a density on one unconstrained vector θ. β is apart: it is integrated out."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.numerics import small_matrices
from covreg_jax.priors.blocks import Block

_BY_PERIOD = ("psi", "gamma")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Prior:
    """The elements of β are independent normals. θ holds the blocks in alphabetical order."""

    beta_mean: Any
    beta_sd: Any
    blocks: dict[str, Block]
    periods: int = field(default=0, metadata={"static": True})
    # Whether each η in Γ is in units of Ψ's root, which takes the range out of its scale.
    relative: bool = field(default=False, metadata={"static": True})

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
        values = {name: self._apply(name, "value", theta) for name in self.blocks}
        if self.relative:
            root, gamma = self._apply("psi", "root", theta), values["gamma"]
            by_rank = gamma.reshape(*gamma.shape[:-2], -1, root.shape[-1], gamma.shape[-1])
            values["gamma"] = small_matrices.product(root[..., None, :, :], by_rank).reshape(
                gamma.shape
            )
        return Params(**values)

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
        beta = self.beta_mean + self.beta_sd * jax.random.normal(last, np.shape(self.beta_mean))
        return jnp.concatenate([part.ravel() for part in parts]), beta

    def _repeats(self, name: str) -> int:
        return self.periods if name in _BY_PERIOD else 0

    def _apply(self, name: str, method: str, theta: jax.Array) -> jax.Array:
        function, u = getattr(self.blocks[name], method), theta[self.slices[name]]
        if self._repeats(name):
            return jax.vmap(function)(u.reshape(self.periods, -1))
        return function(u)
