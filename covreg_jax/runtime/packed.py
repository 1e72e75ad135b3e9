"""A pytree as one flat array for each type.

Sending an array to several devices has a fixed cost, and a call has dozens of small ones.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Parcel:
    flat: dict[str, Any]
    structure: Any = field(metadata={"static": True})
    contents: tuple[tuple[str, tuple[int, ...]], ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any, xp: Any = np) -> "Parcel":
        leaves, structure = jax.tree.flatten(tree)
        arrays = [xp.asarray(leaf) for leaf in leaves]
        flat = {
            kind: xp.concatenate([x.ravel() for x in arrays if x.dtype.char == kind])
            for kind in {x.dtype.char for x in arrays}
        }
        return cls(flat, structure, tuple((x.dtype.char, x.shape) for x in arrays))

    def opened(self) -> Any:
        leaves, ends = [], dict.fromkeys(self.flat, 0)
        for kind, shape in self.contents:
            start, ends[kind] = ends[kind], ends[kind] + math.prod(shape)
            leaves.append(self.flat[kind][start : ends[kind]].reshape(shape))
        return jax.tree.unflatten(self.structure, leaves)


def through_parcels(program: Any, parcel: Parcel) -> Parcel:
    return Parcel.of(program(*parcel.opened()), jnp)
