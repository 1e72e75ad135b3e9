"""Running batches of calls on this process's devices.

Several devices get one `shard_map` program, with a lane for each call. A GPU takes many lanes at
once, so that its factorisations are batched. A lone CPU device gets a thread for each core.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg  # noqa: F401  (JAX factors with SciPy's BLAS, which must be loaded to be limited)
from jax.sharding import Mesh, PartitionSpec
from threadpoolctl import threadpool_limits

from covreg_jax.runtime.compilation import tuned_jit
from covreg_jax.runtime.machine import cores
from covreg_jax.runtime.packed import Parcel, through_parcels

_MOST_LANES = 64
_MEMORY_SHARE = 0.25  # of a GPU, for one batch; two may be in flight
_ASSUMED_BYTES = 4 * 2**30  # of a GPU whose allocator does not say
_PROGRAMS_KEPT = 128


class Call(NamedTuple):
    """`program(data, *arguments)`, for a pure and hashable program and pytrees of arrays.

    `data` is what stays the same through a job. If `spread` is true the program shards its own
    work over the devices, and so runs alone.
    """

    program: Callable
    data: Any
    arguments: tuple = ()
    spread: bool = False


def float64() -> AbstractContextManager:
    """Turn float64 on in this thread, whatever the user's setting."""
    return jax.enable_x64(True)


def signature(call: Call) -> tuple:
    """Calls with the same signature share a compiled program."""
    leaves, structure = jax.tree.flatten((call.data, call.arguments))
    shapes = tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
    return call.program, structure, shapes, call.spread


def result_structure(call: Call) -> Any:
    """The pytree structure of the call's result, found without compiling it."""
    with float64():
        return jax.tree.structure(jax.eval_shape(call.program, call.data, *call.arguments))


def over_lanes(program: Callable, devices: Sequence[Any], *, batched: bool) -> Callable:
    """The program for arguments with a leading axis of lanes, divided among the devices."""

    def alone(*lane: Any) -> Any:
        result = program(*jax.tree.map(lambda x: x[0], lane))
        return jax.tree.map(lambda x: x[None], result)

    lanes = PartitionSpec("lanes")
    return jax.shard_map(
        jax.vmap(program) if batched else alone,
        mesh=Mesh(np.array(devices), ("lanes",)),
        in_specs=lanes,
        out_specs=lanes,
        check_vma=False,
    )


def planned_bytes(compiled: Any) -> int:
    """What a compiled program holds on one device while it runs."""
    memory = compiled.memory_analysis()
    return memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes


def lanes_that_fit(bytes_per_lane: int, devices: Sequence[Any]) -> int:
    """The largest power of two that the smallest of these GPUs holds with room to spare."""
    device_bytes = min((d.memory_stats() or {}).get("bytes_limit", _ASSUMED_BYTES) for d in devices)
    fitting = int(_MEMORY_SHARE * device_bytes / max(bytes_per_lane, 1))
    return 1 << (min(max(fitting, 1), _MOST_LANES).bit_length() - 1)


class Workers:
    """Threads that feed the devices, so that the host's share of a job overlaps theirs."""

    def __init__(self) -> None:
        self._devices = jax.local_devices()
        self._on_cpu = self._devices[0].platform == "cpu"
        self._threads_only = self._on_cpu and len(self._devices) == 1
        self.count = cores() if self._threads_only else 3 if self._on_cpu else 2
        lanes = self.count * len(self._devices) * (1 if self._on_cpu else _MOST_LANES // 4)
        self.jobs_at_once = lanes + 1
        self._stack = ExitStack()

    def __enter__(self) -> "Workers":
        # Threaded BLAS beside busy chains can be a thousand times slower.
        self._stack.enter_context(threadpool_limits(1, user_api="blas"))
        self._pool = ThreadPoolExecutor(self.count + 1, "covreg")
        self._stack.callback(self._pool.shutdown, cancel_futures=True)
        # Collectives match only if every process runs them one at a time, in the same order.
        self._in_order = ThreadPoolExecutor(1, "covreg-spread")
        self._stack.callback(self._in_order.shutdown, cancel_futures=True)
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def width(self, call: Call) -> int:
        """How many such calls make a full batch."""
        if self._threads_only or call.spread:
            return 1
        if self._on_cpu:
            return len(self._devices)
        try:
            needed = planned_bytes(_compiled(call, (), 0))
        except Exception:  # raised again when the call runs, where it fails that job alone
            return len(self._devices)
        return len(self._devices) * lanes_that_fit(needed, self._devices)

    def prepare(self, calls: Sequence[Call]) -> None:
        if self._on_cpu and cores() > 1:
            for call in calls:
                self._pool.submit(self._program, call)

    def submit(self, calls: list[Call]) -> Future:
        return (self._in_order if calls[0].spread else self._pool).submit(self._run, calls)

    def _program(self, call: Call) -> Any:
        if self._threads_only or call.spread:
            return _compiled(call, (), 0)
        return _compiled(call, tuple(self._devices), self.width(call))

    def _run(self, calls: list[Call]) -> list[Any]:
        first, program = calls[0], self._program(calls[0])
        with float64():
            if self._threads_only or first.spread:
                return [jax.device_get(program(first.data, *first.arguments))]
            filled = calls + calls[-1:] * (self.width(first) - len(calls))
            results = jax.device_get(program(_in_lanes(filled)))
        return [jax.tree.map(itemgetter(lane), results).opened() for lane in range(len(calls))]


def _in_lanes(calls: list[Call]) -> Parcel:
    parcels = [Parcel.of((call.data, *call.arguments)) for call in calls]
    return jax.tree.map(lambda *x: np.stack(x), *parcels)


_programs: OrderedDict[Hashable, Future] = OrderedDict()
_programs_lock = threading.Lock()


def _compiled(call: Call, devices: tuple, width: int) -> Any:
    """Compile once, however many threads ask. With no devices, the program is not in lanes."""
    key = (signature(call), devices, width)
    with _programs_lock:
        first = key not in _programs
        future = _programs.setdefault(key, Future())
        _programs.move_to_end(key)
        if len(_programs) > _PROGRAMS_KEPT:
            _programs.popitem(last=False)
    if first:
        try:
            future.set_result(_compile(call, devices, width))
        except BaseException as error:
            future.set_exception(error)
            with _programs_lock:
                _programs.pop(key, None)
    return future.result()


def _compile(call: Call, devices: tuple, width: int) -> Any:
    program, arguments = call.program, (call.data, *call.arguments)
    with float64():
        if devices:
            program = partial(through_parcels, program)
            program = over_lanes(program, devices, batched=width > len(devices))
            arguments = (_in_lanes([call] * width),)
        return tuned_jit(program).lower(*arguments).compile()
