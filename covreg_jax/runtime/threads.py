"""The CPU's path: a thread for each core, which takes a few lanes and runs them one by one.

A lane's result never depends on the lanes beside it, so it is the same for any number of cores.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from covreg_jax.runtime.launches import Launch, Request
from covreg_jax.runtime.machine import cores
from covreg_jax.runtime.programs import Program, first_of
from covreg_jax.runtime.residency import Residency

_CAPACITY = 32
_LAUNCHES_PER_THREAD = 2  # where there are few lanes: some run longer than others


class Threads:
    def __init__(self, residency: Residency) -> None:
        self._residency, devices = residency, jax.local_device_count()
        self.threads = devices if devices > 1 else cores()

    def cohorts(self, jobs: int) -> tuple[int, int]:
        """How many groups of jobs are under way, and the jobs in each."""
        return self.threads + 1, 1

    def launches(self, requests: list[Request]) -> list[Launch]:
        share = -(-sum(r.lanes for r in requests) // (_LAUNCHES_PER_THREAD * self.threads))
        launches = []
        for request in requests:
            request.usage.add_work([request.lanes])
            data, program = request.data(self._residency.whole, None), request.program
            size, executable = min(share, _capacity(program)), self.executable(program)
            launches += [
                Launch([request], executable, partial(_run, request, data, k, size), False)
                for k in range(0, request.lanes, size)
            ]
        return launches

    def executable(self, program: Program) -> Callable[[], Any]:
        def loop(data: Any, items: jax.Array, count: jax.Array) -> jax.Array:
            return first_of(partial(program.lane, data), items, count, (program.result.size,))

        def build() -> tuple[Callable, tuple]:
            items = jax.ShapeDtypeStruct((_capacity(program), program.item.size), np.float64)
            return loop, (program.data.abstract(), items, np.int32(0))

        return partial(program.compiled, "serial", build)


def _capacity(program: Program) -> int:
    return min(_CAPACITY, program.most_lanes)


def _run(request: Request, data: Any, start: int, size: int, executable: Any) -> None:
    count = min(size, request.lanes - start)
    items = np.zeros((_capacity(request.program), request.items.shape[1]))
    items[:count] = request.items[start : start + count]
    results = np.asarray(executable(data, items, np.int32(count)))
    request.results[start : start + count] = results[:count]
