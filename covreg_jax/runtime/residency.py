"""Keeping data on the devices between calls, for as long as the host keeps them."""

import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from covreg_jax.runtime.programs import Packing

_ALIGNMENT = 64  # bytes


class Residency:
    """Copies on the devices, by the identity of what they copy. Nothing changes an array."""

    def __init__(self) -> None:
        self.uploaded_bytes = 0
        self._kept: dict[int, tuple[weakref.ref, dict[Hashable, Any]]] = {}

    def packing(self, data: Any) -> Packing:
        return self._memo(data, "packing", lambda: Packing.of(data))

    def whole(self, data: Any, mesh: Mesh | None) -> Any:
        """On the first device, or on each of a mesh. Data that share an array upload it once."""

        def array(leaf: Any) -> jax.Array:
            if isinstance(leaf, np.ndarray):
                return self._memo(leaf, mesh, lambda: self._counted(placed(leaf, mesh)))
            return self._counted(placed(leaf, mesh))

        return self._memo(data, mesh, lambda: jax.tree.map(array, data))

    def packed(self, data: Any, device: Any) -> list[jax.Array]:
        """As a few rows, on one device."""

        def upload() -> list[jax.Array]:
            rows = self.packing(data).as_rows(data)
            return [self._counted(jax.device_put(row[None], device)) for row in rows]

        return self._memo(data, device, upload)

    def clear(self) -> None:
        self._kept.clear()

    def _counted(self, array: jax.Array) -> jax.Array:
        self.uploaded_bytes += array.nbytes
        return array

    def _memo(self, owner: Any, key: Hashable, make: Callable[[], Any]) -> Any:
        if owner is None:
            return make()
        number, kept = id(owner), self._kept
        if number not in kept:
            kept[number] = weakref.ref(owner, lambda _: kept.pop(number, None)), {}
        copies = kept[number][1]
        if key not in copies:
            copies[key] = make()
        return copies[key]


def placed(array: Any, mesh: Mesh | None) -> jax.Array:
    """A copy on the first device, or on every device of a mesh, which may span processes."""
    array = _aligned_copy(np.asarray(array))  # a CPU device would keep the original alive
    if mesh is None:
        return jax.device_put(array)
    everywhere = NamedSharding(mesh, PartitionSpec())
    return jax.make_array_from_callback(array.shape, everywhere, array.__getitem__)


def _aligned_copy(array: np.ndarray) -> np.ndarray:
    """CPU devices adopt an array at such an address, so that all cores share one copy."""
    room = np.empty(array.nbytes + _ALIGNMENT, np.uint8)
    copy = np.ndarray(array.shape, array.dtype, room, -room.ctypes.data % _ALIGNMENT)
    copy[...] = array
    return copy
