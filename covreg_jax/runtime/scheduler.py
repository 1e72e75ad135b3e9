"""Running jobs side by side on this process's devices.

Jobs advance in cohorts. The calls of a cohort's jobs go to the devices together, and when all are
back each job takes its next step. What shares a batch therefore never depends on the clock.
"""

import re
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from queue import SimpleQueue
from typing import Any, Protocol

import numpy as np

from covreg_jax.errors import CovregError
from covreg_jax.runtime import distributed
from covreg_jax.runtime.batches import Batches
from covreg_jax.runtime.jobs import Call, Job, Progress, Result, Step
from covreg_jax.runtime.launches import Launch, Request, Usage, sharded_executable, sharded_launches
from covreg_jax.runtime.machine import cores, float64, is_batched, one_blas_thread
from covreg_jax.runtime.residency import Residency
from covreg_jax.runtime.threads import Threads

_LIFELINE_SECONDS = 2.0
# XLA, cuSolver and cuBLAS each have their own words, and the error's class varies too.
_OUT_OF_MEMORY = re.compile(
    r"resource.exhausted|out.of.memory|alloc(ation)?.fail|failed to allocate"
)


class Journal(Protocol):
    """A record of each step's packed results."""

    @property
    def remedy(self) -> str:
        """A sentence on how to take up the work after it was cut short."""

    def recall(self, job: int, number: int, requests: list[Request]) -> list[np.ndarray] | None: ...

    def record(self, job: int, number: int, requests: list[Request]) -> None: ...


def run(
    job: Job[Result],
    progress: Progress | None = None,
    journal: Journal | None = None,
    usage: Usage | None = None,
) -> Result:
    """Run one job to its end."""
    ((_, result),) = run_all({0: job}, progress, journal, {0: usage or Usage()})
    if isinstance(result, Exception):
        raise result
    return result


def run_all(
    jobs: dict[int, Job[Result]],
    progress: Progress | None = None,
    journal: Journal | None = None,
    usages: dict[int, Usage] | None = None,
    most_at_once: int | None = None,
) -> Iterator[tuple[int, Result | Exception]]:
    """Give each job's number with its result or its error, as it ends. `usages` is filled in."""
    usages = {} if usages is None else usages
    waiting = [_Active(n, job, usages.setdefault(n, Usage())) for n, job in jobs.items()]
    distributed.remember(journal.remedy if journal else None)
    with ExitStack() as stack:
        scheduler = _Scheduler(stack, progress, journal)
        yield from scheduler.run(waiting, min(len(jobs), most_at_once or len(jobs)))
    for listener in listeners:
        listener(Usage.side_by_side(usages.values()))


listeners: list[Any] = []  # functions that are given the usage of each run, as by the benchmark


@dataclass(eq=False)
class _Active:
    number: int
    job: Job
    usage: Usage
    steps: int = 0
    recorded: bool = False
    requests: list[Request] = field(default_factory=list)


class _Scheduler:
    def __init__(
        self, stack: ExitStack, progress: Progress | None, journal: Journal | None
    ) -> None:
        self._progress, self._journal, self._residency = progress, journal, Residency()
        self._path = (Batches if is_batched() else Threads)(self._residency)
        stack.enter_context(one_blas_thread())
        stack.callback(self._residency.clear)
        self._pool = ThreadPoolExecutor(self._path.threads, "covreg")
        # Collectives match only if every process runs them one at a time, in the same order.
        self._in_order = ThreadPoolExecutor(1, "covreg-in-order")
        self._compilers = ThreadPoolExecutor(cores(), "covreg-compile")
        for pool in (self._pool, self._in_order, self._compilers):
            stack.callback(pool.shutdown, cancel_futures=True)
        self._returned: SimpleQueue[list[_Active]] = SimpleQueue()
        self._ended: list[tuple[int, Any]] = []
        self._announced: set[Any] = set()

    def run(self, waiting: list[_Active], at_once: int) -> Iterator[tuple[int, Any]]:
        count, size = self._path.cohorts(at_once)
        for _ in range(under_way := min(count, at_once)):
            self._returned.put([])
        while under_way:
            cohort = [a for a in self._returned.get() if self._advance(a, self._reply(a))]
            while waiting and len(cohort) < size:
                if self._advance(active := waiting.pop(0), None):
                    cohort.append(active)
            if cohort:
                self._submit(cohort)
            else:
                under_way -= 1
            while self._ended:
                yield self._ended.pop(0)

    def _reply(self, active: _Active) -> list[Any] | Exception:
        for request in active.requests:
            if request.error:
                return self._explained(request.error)
        if self._journal and active.recorded:
            self._journal.record(active.number, active.steps, active.requests)
        return [r.program.result.unpack(r.results) for r in active.requests]

    def _advance(self, active: _Active, reply: Any) -> bool:
        """Let a job go on until it needs the devices. False if it ends instead."""
        while True:
            active.requests = []  # so that the job can let go of their data
            try:
                with float64():
                    failed = isinstance(reply, Exception)
                    step: Step = active.job.throw(reply) if failed else active.job.send(reply)
                self._prepare(step.precompile)
                requests = [Request(call, self._residency, active.usage) for call in step.calls]
            except Exception as error:
                result = error.value if isinstance(error, StopIteration) else error
                self._ended.append((active.number, result))
                return False
            active.requests, active.recorded = requests, step.recorded
            active.steps += 1
            if self._progress:
                self._progress(step.stage, step.done, step.total)
            known = None if any(r.lanes for r in requests) else [r.results for r in requests]
            if known is None and step.recorded and self._journal:
                known = self._journal.recall(active.number, active.steps, requests)
            if known is None:
                active.usage.device_calls += 1
                active.usage.uploaded_bytes += sum(request.items.nbytes for request in requests)
                return True
            reply = [r.program.result.unpack(rows) for r, rows in zip(requests, known, strict=True)]

    def _prepare(self, calls: tuple[Call, ...]) -> None:
        """Compile ahead on an idle core. A batch's width is not known until its work is."""

        def compile_ahead(call: Call) -> None:
            program = Request(call, Residency(), Usage()).program
            if call.shards:
                sharded_executable(program, call.shards.mesh)()
            elif isinstance(self._path, Threads):
                self._path.executable(program)()

        for call in calls if cores() > 1 else ():
            if (key := (call.program, self._residency.packing(call.data))) not in self._announced:
                self._announced.add(key)
                self._compilers.submit(compile_ahead, call)

    def _submit(self, cohort: list[_Active]) -> None:
        requests = [r for active in cohort for r in active.requests if r.lanes]
        try:
            with float64():
                launches = self._path.launches([r for r in requests if not r.call.shards])
                for request in (r for r in requests if r.call.shards):
                    launches += sharded_launches(request, self._residency)
        except Exception as error:  # the data may not fit
            for request in requests:
                request.error = error
            return self._returned.put(cohort)
        left = threading.Semaphore(len(launches) - 1)

        def perform(launch: Launch) -> None:
            try:
                if not all(request.error for request in launch.requests):
                    with float64():
                        launch.run(launch.executable())
            except Exception as error:
                for request in launch.requests:
                    request.error = error
            if not left.acquire(blocking=False):
                self._returned.put(cohort)

        for launch in {launch.requests[0].program: launch for launch in launches[1:]}.values():
            if launch.requests[0].program is not launches[0].requests[0].program:
                self._compilers.submit(_compile, launch)
        for launch in launches:
            (self._in_order if launch.in_order else self._pool).submit(perform, launch)

    def _explained(self, error: Exception) -> Exception:
        text = str(error).lower()
        if isinstance(error, MemoryError) or _OUT_OF_MEMORY.search(text):
            remedy = self._journal.remedy if self._journal else ""
            return CovregError(
                "A device ran out of memory. Use fewer rows or draws, or cr.Vecchia() with fewer "
                f"neighbours, and check that nothing else holds the device. {remedy}".rstrip()
            )
        if "gloo" in text or "nccl" in text:
            time.sleep(_LIFELINE_SECONDS)  # if a peer has died, the lifeline now ends the process
        return error


def _compile(launch: Launch) -> None:
    with suppress(Exception):  # raised again when the launch runs
        launch.executable()
