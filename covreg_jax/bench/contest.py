"""Timing rival ways to compute one thing, by turns, once each is seen to get it right."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from covreg_jax.bench.figures import Figure
from covreg_jax.bench.settings import Settings
from covreg_jax.errors import CovregError

_FEWEST_ROUNDS = 3


@dataclass(frozen=True)
class Contestant:
    call: Callable[[], Any]
    check: Callable[[Any], None]  # of what `call` gives
    evaluations: int = 1  # in one call
    prepare: Callable[[], None] = lambda: None  # before each call, and not timed
    compile_seconds: float | None = None
    memory_mb: float | None = None


def compiled(
    jitted: Any, arguments: tuple, check: Callable[[Any], None], evaluations: int = 1
) -> Contestant:
    """Compilation includes tracing. The memory is what XLA plans to hold on one device."""
    jax.clear_caches()  # or it would gain from what was traced for the others
    start = time.perf_counter()
    program = jitted.lower(*arguments).compile()
    seconds, memory = time.perf_counter() - start, program.memory_analysis()
    held = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    arguments = jax.device_put(arguments, program.input_shardings[0])

    def call() -> Any:
        result = program(*arguments)
        (result[0] if isinstance(result, tuple) else result).block_until_ready()
        return result

    return Contestant(call, check, evaluations, compile_seconds=seconds, memory_mb=held / 1e6)


def require_equal(found: Any, expected: float, tolerance: float) -> None:
    if not abs(float(found) - expected) <= tolerance:
        raise CovregError(f"it gives {float(found)!r} where NumPy gives {float(expected)!r}")


def hold(contestants: dict[str, Contestant], settings: Settings, n: int) -> dict[str, Figure]:
    """Milliseconds for one evaluation, in each round."""
    calls = {}
    for name, contestant in contestants.items():
        seconds, result = _timed(contestant)
        try:
            contestant.check(result)
        except CovregError as error:
            raise CovregError(f'At n = {n:,}, "{name}" is not timed, because {error}.') from None
        if seconds < settings.repeat_seconds:  # a first call is often slow
            seconds, _ = _timed(contestant)
        calls[name] = max(math.ceil(settings.repeat_seconds / seconds), 1)

    times: dict[str, list[float]] = {name: [] for name in contestants}
    random, start = np.random.default_rng(settings.seed), time.perf_counter()
    for done in range(settings.repeats):
        if done >= _FEWEST_ROUNDS and time.perf_counter() - start > settings.contest_seconds:
            break
        for name in random.permutation(list(contestants)):
            total = sum(_timed(contestants[name])[0] for _ in range(calls[name]))
            times[name].append(1000 * total / (calls[name] * contestants[name].evaluations))
    return {
        name: Figure(name, "ms", times[name], n, c.compile_seconds, c.memory_mb)
        for name, c in contestants.items()
    }


def _timed(contestant: Contestant) -> tuple[float, Any]:
    contestant.prepare()
    start = time.perf_counter()
    result = contestant.call()
    return time.perf_counter() - start, result
