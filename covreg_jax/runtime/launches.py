"""What both paths make of a call: packed items, arrays for the results, and launches to fill it."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from covreg_jax.runtime.jobs import Call
from covreg_jax.runtime.programs import Packing, Program, program_of
from covreg_jax.runtime.residency import Residency


@dataclass
class Usage:
    device_calls: int = 0  # one after another, each waiting for the last one's results
    padded_lanes: float = 0.0
    uploaded_bytes: int = 0
    work: Counter[int] = field(default_factory=Counter)  # real lanes, by device

    def add_work(self, by_device: Iterable[int]) -> None:
        self.work.update(dict(enumerate(map(int, by_device))))

    @classmethod
    def side_by_side(cls, usages: Iterable["Usage"]) -> "Usage":
        """Of jobs that ran at the same time, so that only the longest chain of calls counts."""
        total = cls()
        for usage in usages:
            total.device_calls = max(total.device_calls, usage.device_calls)
            total.padded_lanes += usage.padded_lanes
            total.uploaded_bytes += usage.uploaded_bytes
            total.work.update(usage.work)
        return total

    @classmethod
    def in_turn(cls, usages: Sequence["Usage"]) -> "Usage":
        """Of runs that followed one another."""
        return replace(cls.side_by_side(usages), device_calls=sum(u.device_calls for u in usages))

    def statistics(self) -> dict[str, float]:
        real, padded = self.work.total(), round(self.padded_lanes)
        return {
            "device_calls": self.device_calls,
            "lanes": real + padded,
            "padded_lanes": padded,
            "uploaded_bytes": self.uploaded_bytes,
            "least_device_share": min(self.work.values()) / real if real else 1.0,
        }


class Request:
    """A call on its way through the devices."""

    def __init__(self, call: Call, residency: Residency, usage: Usage) -> None:
        self.call, self.usage, self._residency = call, usage, residency
        self.lanes, item = call.lanes, Packing.of(call.items, leading_axes=1)
        self.program = program_of(call.program, residency.packing(call.data), item, not call.long)
        self.items = item.pack(call.items, (self.lanes,))
        self.results = np.empty((self.lanes, self.program.result.size))
        self.error: Exception | None = None

    def data(self, upload: Callable[[Any, Any], Any], place: Any) -> Any:
        """The data on the devices, by one of the residency's methods, at this job's expense."""
        before = self._residency.uploaded_bytes
        data = upload(self.call.data, place)
        self.usage.uploaded_bytes += self._residency.uploaded_bytes - before
        return data


class Launch(NamedTuple):
    """One run of a compiled program, which writes into the results of its requests."""

    requests: list[Request]
    executable: Callable[[], Any]  # compiles on first use
    run: Callable[[Any], None]
    in_order: bool = True  # or on any free thread


def sharded_launches(request: Request, residency: Residency) -> list[Launch]:
    """A program that divides its own work over the devices takes one item at a time."""
    shards = request.call.shards
    assert shards is not None
    data = request.data(residency.whole, shards.mesh)
    request.usage.add_work(request.lanes * shards.lanes)
    request.usage.padded_lanes += request.lanes * shards.padded

    def run(lane: int, executable: Any) -> None:
        request.results[lane] = executable(data, request.items[lane])

    executable = sharded_executable(request.program, shards.mesh)
    return [Launch([request], executable, partial(run, lane)) for lane in range(request.lanes)]


def sharded_executable(program: Program, mesh: Any) -> Callable[[], Any]:
    def build() -> tuple[Callable, tuple]:
        sharding = None if mesh is None else NamedSharding(mesh, PartitionSpec())
        item = jax.ShapeDtypeStruct((program.item.size,), np.float64)
        return program.lane, jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding),
            (program.data.abstract(), item),
        )

    return partial(program.compiled, "sharded", build)
