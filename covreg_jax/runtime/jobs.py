"""Fits and predictions as jobs: generators that ask for device work and are sent its results.

A job never runs a program itself. That lets one scheduler batch the work of many jobs over the
devices, and lets a checkpoint replay any job from the results it was sent.
"""

from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

Result = TypeVar("Result")
Progress = Callable[[str, float, float], None]  # a stage's name, the work done, and its total


class Shards(NamedTuple):
    """How a program divides its own work, which is then counted in place of the call's lanes."""

    mesh: Mesh | None  # None where the shards are loops on the cores of one device
    lanes: np.ndarray  # of real work, by shard
    padded: int


class Call(NamedTuple):
    """`program(data, item)` for each of the items, which are independent: a lane each.

    The program is pure and hashable. `data` is a dataclass pytree or None, and stays on the devices
    for as long as it lives. `items` is a pytree of arrays that lead with the lanes, and so is the
    result. A call with `shards` runs alone. A `long` one will run for longer than it takes to
    compile, so it is compiled for speed.
    """

    program: Callable
    data: Any
    items: Any
    shards: Shards | None = None
    long: bool = False

    @property
    def lanes(self) -> int:
        return len(jax.tree.leaves(self.items)[0])


class Step(NamedTuple):
    """Independent calls. The job is sent their results, as a list of pytrees of NumPy arrays."""

    calls: list[Call]
    stage: str
    done: float = 0
    total: float = 1
    precompile: tuple[Call, ...] = ()  # like calls to come, which an idle core may compile now
    recorded: bool = True  # false where the results are large and quick to compute again


Job = Generator[Step, list[Any], Result]


def calling(call: Call, stage: str, done: float = 0, total: float = 1, **options: Any) -> Job[Any]:
    """The job of one call."""
    return (yield Step([call], stage, done, total, **options))[0]


def stacked(items: Sequence[Any]) -> Any:
    """One pytree with a leading axis, from a list of like pytrees."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *items)


def concatenated(items: Iterable[Any], axis: int = 0) -> Any:
    """One pytree from like ones, joined along an axis that they have."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis), *items)


def taken(items: Any, index: Any) -> Any:
    """Index the leading axes of every array in a pytree."""
    return jax.tree.map(lambda leaf: leaf[index], items)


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
    return with_steps(job, lambda step: step._replace(stage=stage, done=done, total=total))


def ahead(job: Job[Result], *calls: Call) -> Job[Result]:
    """The same job, during which an idle core may compile the programs of these later calls."""
    return with_steps(job, lambda step: step._replace(precompile=(*step.precompile, *calls)))


def with_steps(job: Job[Result], change: Callable[[Step], Step]) -> Job[Result]:
    """The same job, with a change to each step's report."""
    reply: Any = None
    while True:
        try:
            step = job.send(reply)
        except StopIteration as end:
            return end.value
        reply = yield change(step)
