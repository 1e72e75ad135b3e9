"""A call's program, traced once and compiled as a loop over its lanes.

The number of lanes is an argument, so one compiled program serves any number up to its capacity.

A pytree as one vector of float64, which also holds booleans and integers below 2⁵³ exactly.

Sending an array to a device has a fixed cost, and a call has dozens of small ones.
"""

import math
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.runtime import cache
from covreg_jax.runtime.compilation import wanted_options
from covreg_jax.runtime.machine import batch_bytes, cores, float64, is_batched
from covreg_jax.runtime.signatures import signature

LARGE = 2**15  # numbers

_PROGRAMS_KEPT = 128
_BUFFER_NUMBERS = 2**19  # in the items or the results of one launch on one device
_LIVE_ARRAYS = 16  # as large as its largest, that a lane may hold at once

_tracing = threading.Lock()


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


class Program:
    def __init__(self, function: Callable, data: Packing, item: Packing, quick: bool) -> None:
        self.data, self.item, self.quick = data, item, quick
        self._function = jax.jit(lambda data, item: function(data, item))
        self._signature = signature(function, data, item, is_batched(), batch_bytes(), cores())
        with float64():
            self.result, self.lane_bytes = cache.remembered(self._signature, self._sizes)
        self._compiled: dict[Hashable, Any] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    def _sizes(self) -> tuple[Packing, int]:
        traced = self._function.trace(self.data.abstract(), self.item.abstract())
        largest = max(_array_sizes(traced.jaxpr), default=1)
        return Packing.of(traced.out_info), _LIVE_ARRAYS * 8 * largest

    @property
    def most_lanes(self) -> int:
        """How many items and results fit in one launch's buffers."""
        return max(_BUFFER_NUMBERS // max(self.item.size, self.result.size, 1), 1)

    def lane(self, data: Any, item: jax.Array) -> jax.Array:
        """From a packed item to a packed result."""
        return self.result.pack(self._function(data, self.item.unpack(item)), xp=jnp)

    def compiled(self, variant: Hashable, build: Callable[[], tuple[Callable, tuple]]) -> Any:
        """Compile once, however many threads ask. `build` gives a function and its arguments."""
        with self._locks.setdefault(variant, threading.Lock()):
            if variant not in self._compiled:
                with float64():
                    function, arguments = build()
                    options, devices = wanted_options(quick=self.quick), _devices(arguments)
                    known = self._signature and f"{self._signature} {variant} {devices}"
                    executable = cache.compiled(function, arguments, options, devices, known)
                    self._compiled[variant] = executable
        return self._compiled[variant]


def program_of(function: Callable, data: Packing, item: Packing, quick: bool) -> Program:
    with _tracing:
        return _cached(function, data, item, quick, is_batched())


@lru_cache(_PROGRAMS_KEPT)
def _cached(
    function: Callable, data: Packing, item: Packing, quick: bool, _batched: bool
) -> Program:
    return Program(function, data, item, quick)


def first_of(function: Callable, items: jax.Array, count: Any, shape: tuple[int, ...]) -> jax.Array:
    """`function`, whose result has this shape, of the first `count` items. The rest are zeros."""
    return jax.lax.fori_loop(
        0,
        count,
        lambda k, results: results.at[k].set(function(items[k])),
        jnp.zeros((len(items), *shape), np.float64),
    )


def _devices(arguments: tuple) -> list[Any]:
    sharding = getattr(jax.tree.leaves(arguments)[-1], "sharding", None)
    return jax.local_devices()[:1] if sharding is None else list(sharding.mesh.devices.flat)


def _array_sizes(jaxpr: Any) -> Iterator[int]:
    for equation in jaxpr.eqns:
        yield from (math.prod(getattr(out.aval, "shape", ())) for out in equation.outvars)
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                if hasattr(inner, "eqns"):
                    yield from _array_sizes(inner)
