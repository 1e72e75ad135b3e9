"""A pytree as one vector of float64, which also holds booleans and integers below 2⁵³ exactly.

Sending an array to a device has a fixed cost, and a call has dozens of small ones.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

LARGE = 2**15  # numbers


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

    @property
    def rows(self) -> list[tuple[int, np.dtype]]:
        """The length and type of each row of `as_rows`."""
        rest, apart = self._divided(range(len(self.leaves)))
        sizes = [(math.prod(self.leaves[k][0]), self.leaves[k][1]) for k in apart]
        return [(self._of(rest).size, np.dtype(np.float64)), *sizes]

    def as_rows(self, tree: Any) -> list[np.ndarray]:
        """For data that stay on a device: one vector, and each large leaf in its own type."""
        rest, apart = self._divided(leaves := jax.tree.leaves(tree))
        small = self._of(self._divided(range(len(leaves)))[0]).pack(rest)
        return [small, *(np.array(leaf).ravel() for leaf in apart)]

    def from_rows(self, rows: Sequence[Any]) -> Any:
        rest, apart = self._divided(range(len(self.leaves)))
        found = dict(
            zip([*rest, *apart], [*self._of(rest).unpack(rows[0]), *rows[1:]], strict=True)
        )
        leaves = [found[k].reshape(shape) for k, (shape, _) in enumerate(self.leaves)]
        return jax.tree.unflatten(self.tree, leaves)

    def _divided(self, values: Iterable[Any]) -> tuple[list[Any], list[Any]]:
        pairs = [
            (x, math.prod(leaf[0]) > LARGE) for x, leaf in zip(values, self.leaves, strict=True)
        ]
        return [x for x, large in pairs if not large], [x for x, large in pairs if large]

    def _of(self, numbers: list[int]) -> "Packing":
        return Packing(jax.tree.structure(numbers), tuple(self.leaves[k] for k in numbers))

    def abstract(self) -> Any:
        return jax.tree.unflatten(self.tree, [jax.ShapeDtypeStruct(*leaf) for leaf in self.leaves])
