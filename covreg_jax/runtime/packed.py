"""A pytree as one vector of float64, which also holds booleans and integers below 2⁵³ exactly.

Sending an array to a device has a fixed cost, and a call has dozens of small ones.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np


class Packing(NamedTuple):
    tree: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]  # each one's shape and type

    @classmethod
    def of(cls, tree: Any, leading_axes: int = 0) -> "Packing":
        leaves, definition = jax.tree.flatten(tree)
        arrays = (leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves)
        return cls(definition, tuple((x.shape[leading_axes:], np.dtype(x.dtype)) for x in arrays))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape, _ in self.leaves)

    def pack(self, tree: Any, lanes: tuple[int, ...] = (), xp: Any = np) -> Any:
        """An array of shape (*lanes, size), from leaves that lead with the axes `lanes`."""
        parts = [
            xp.asarray(leaf, np.float64).reshape(*lanes, math.prod(shape))
            for leaf, (shape, _) in zip(jax.tree.leaves(tree), self.leaves, strict=True)
        ]
        return xp.concatenate(parts, axis=-1) if parts else xp.zeros((*lanes, 0))

    def unpack(self, vectors: Any) -> Any:
        leaves, stop = [], 0
        for shape, dtype in self.leaves:
            start, stop = stop, stop + math.prod(shape)
            leaf = vectors[..., start:stop].reshape((*vectors.shape[:-1], *shape))
            leaves.append(leaf if leaf.dtype == dtype else leaf.astype(dtype))
        return jax.tree.unflatten(self.tree, leaves)

    def abstract(self) -> Any:
        return jax.tree.unflatten(self.tree, [jax.ShapeDtypeStruct(*leaf) for leaf in self.leaves])
