"""Fits and predictions as jobs: generators that ask for device work and are sent its results.

A job never runs a program itself. That lets one scheduler batch the chains and folds of many jobs
over the devices, and lets a checkpoint replay any job from the results it was sent.
"""

from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

from covreg_jax.runtime import devices
from covreg_jax.runtime.devices import Call

__all__ = ["Call", "Job", "Journal", "Progress", "Step", "reporting", "run", "run_all", "together"]

Result = TypeVar("Result")
Progress = Callable[[str, float, float], None]  # a stage's name, the work done, and its total


class Step(NamedTuple):
    """Independent calls. The job is sent their results, as a list of pytrees of NumPy arrays."""

    calls: list[Call]
    stage: str
    done: float = 0
    total: float = 1
    soon: tuple[Call, ...] = ()  # like calls to come, which an idle core may compile now
    recorded: bool = True  # false where the results are large and quick to compute again


Job = Generator[Step, list[Any], Result]


class Journal(Protocol):
    def recall(self, job: int, number: int, calls: list[Call]) -> list[Any] | None:
        """The recorded results of a job's step, if there are any."""

    def record(self, job: int, number: int, calls: list[Call], results: list[Any]) -> None: ...


def run(
    job: Job[Result], progress: Progress | None = None, journal: Journal | None = None
) -> Result:
    """Run one job to its end."""
    ((_, result),) = run_all({0: job}, progress, journal)
    if isinstance(result, Exception):
        raise result
    return result


def run_all(
    jobs: dict[int, Job[Result]], progress: Progress | None = None, journal: Journal | None = None
) -> Iterator[tuple[int, Result | Exception]]:
    """Run jobs side by side. Give each one's number with its result or its error, as it ends."""
    with devices.Workers() as workers:
        yield from _Scheduler(workers, progress, journal).run(jobs)


def together(jobs: list[Job[Result]]) -> Job[list[Result]]:
    """One job that advances several in step, so that their calls share the devices."""
    results: list[Any] = [None] * len(jobs)
    answers: dict[int, Any] = dict.fromkeys(range(len(jobs)))
    while True:
        steps = {}
        for number, answer in answers.items():
            try:
                steps[number] = jobs[number].send(answer)
            except StopIteration as end:
                results[number] = end.value
        if not steps:
            return results
        calls = [call for step in steps.values() for call in step.calls]
        replies = iter((yield next(iter(steps.values()))._replace(calls=calls)))
        answers = {n: [next(replies) for _ in step.calls] for n, step in steps.items()}


def reporting(job: Job[Result], stage: str, done: float, total: float) -> Job[Result]:
    """The same job, whose steps report the progress of a larger task."""
    reply: Any = None
    while True:
        try:
            step = job.send(reply)
        except StopIteration as end:
            return end.value
        reply = yield step._replace(stage=stage, done=done, total=total)


@dataclass(eq=False)
class _Active:
    number: int
    job: Job
    steps: int = 0
    step: Any = None
    results: Any = None
    missing: int = 0


class _Scheduler:
    def __init__(
        self, workers: devices.Workers, progress: Progress | None, journal: Journal | None
    ) -> None:
        self._workers, self._progress, self._journal = workers, progress, journal
        self._active: set[_Active] = set()
        self._queued: dict[Any, list[tuple[_Active, int]]] = {}
        self._running: dict[Future, list[tuple[_Active, int]]] = {}
        self._ended: list[tuple[int, Any]] = []

    def run(self, jobs: dict[int, Job]) -> Iterator[tuple[int, Any]]:
        waiting = list(jobs.items())[::-1]
        while waiting or self._active:
            while waiting and len(self._active) < self._workers.jobs_at_once:
                self._active.add(active := _Active(*waiting.pop()))
                self._advance(active, None)
            self._dispatch()
            for future in wait(self._running, return_when=FIRST_COMPLETED).done:
                self._collect(future)
                self._dispatch()
            while self._ended:
                yield self._ended.pop(0)

    def _advance(self, active: _Active, reply: list[Any] | Exception | None) -> None:
        """Let a job go on until it needs the devices, or ends."""
        while True:
            try:
                with devices.float64():
                    failed = isinstance(reply, Exception)
                    step = active.job.throw(reply) if failed else active.job.send(reply)  # type: ignore[arg-type]
            except Exception as error:
                self._active.remove(active)
                result = error.value if isinstance(error, StopIteration) else error
                return self._ended.append((active.number, result))
            active.step, active.steps = step, active.steps + 1
            if self._progress:
                self._progress(step.stage, step.done, step.total)
            reply = None if step.calls else []
            if step.calls and step.recorded and self._journal:
                reply = self._journal.recall(active.number, active.steps, step.calls)
            if reply is None:
                break
        active.results, active.missing = [None] * len(step.calls), len(step.calls)
        for place, call in enumerate(step.calls):
            self._queued.setdefault(devices.signature(call), []).append((active, place))
        self._workers.prepare(step.soon)

    def _dispatch(self) -> None:
        """Start full batches, and one that is not full only when the devices would stand idle."""
        while self._queued and len(self._running) < self._workers.count:
            widths = {
                key: self._workers.width(queue[0][0].step.calls[queue[0][1]])
                for key, queue in self._queued.items()
            }
            full = [key for key, queue in self._queued.items() if len(queue) >= widths[key]]
            if not full and self._running:
                return
            key = (full or list(self._queued))[0]
            queue = self._queued.pop(key)
            batch, rest = queue[: widths[key]], queue[widths[key] :]
            if rest:
                self._queued[key] = rest
            calls = [active.step.calls[place] for active, place in batch]
            self._running[self._workers.submit(calls)] = batch

    def _collect(self, future: Future) -> None:
        batch, error = self._running.pop(future), future.exception()
        for lane, (active, place) in enumerate(batch):
            active.results[place] = error or future.result()[lane]
            active.missing -= 1
            if active.missing == 0:
                errors = [result for result in active.results if isinstance(result, Exception)]
                if self._journal and active.step.recorded and not errors:
                    self._journal.record(
                        active.number, active.steps, active.step.calls, active.results
                    )
                self._advance(active, errors[0] if errors else active.results)
