"""A call's program, traced once and compiled as a loop over its lanes.

The number of lanes is an argument, so one compiled program serves any number up to its capacity.
"""

import math
import threading
from collections.abc import Callable, Hashable, Iterator
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.runtime import cache
from covreg_jax.runtime.compilation import wanted_options
from covreg_jax.runtime.machine import float64, is_batched
from covreg_jax.runtime.packed import Packing

_PROGRAMS_KEPT = 128
_BUFFER_NUMBERS = 2**19  # in the items or the results of one launch on one device
_LIVE_ARRAYS = 16  # as large as its largest, that a lane may hold at once

_tracing = threading.Lock()


class Program:
    def __init__(self, function: Callable, data: Packing, item: Packing, quick: bool) -> None:
        self.data, self.item, self.quick = data, item, quick
        self._function = jax.jit(lambda data, item: function(data, item))
        with float64():
            traced = self._function.trace(data.abstract(), item.abstract())
        self.result = Packing.of(traced.out_info)
        self.lane_bytes = _LIVE_ARRAYS * 8 * max(_array_sizes(traced.jaxpr), default=1)
        self._compiled: dict[Hashable, Any] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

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
                    lowered = jax.jit(function).lower(*arguments)
                    options = wanted_options(quick=self.quick)
                    self._compiled[variant] = cache.compiled(lowered, options, _devices(arguments))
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
