"""Running each measurement in a fresh process, on a stated number of cores."""

import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from covreg_jax.errors import CovregError, CovregWarning
from covreg_jax.runtime.machine import cores
from covreg_jax.runtime.setup import setup

Result = TypeVar("Result")

CAN_PIN = hasattr(os, "sched_setaffinity")
_THREAD_COUNTS = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def in_child(
    task: Callable[..., Result],
    *arguments: Any,
    on_cores: int | None = None,
    cpu_devices: int | None = None,
    cache: str | None = None,
    batched: bool | None = None,
    deadline: float | None = None,
) -> Result:
    """`task(*arguments)` with float64, BLAS on one thread, and no cache unless one is named.

    With `on_cores` the process has that many CPU cores and no accelerator. Otherwise it has all.
    It is stopped at the `deadline`, on the monotonic clock.
    """
    variables = os.environ | dict.fromkeys(_THREAD_COUNTS, "1")
    variables |= {
        "JAX_ENABLE_X64": "1",
        "JAX_ENABLE_COMPILATION_CACHE": str(cache is not None),
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    if on_cores:
        variables["JAX_PLATFORMS"] = "cpu"
    request = (task, arguments, cpu_devices or on_cores or cores(), cache, batched)
    with tempfile.TemporaryDirectory(prefix="covreg-bench-") as folder, _pinned(on_cores):
        path = Path(folder, "exchange")
        path.write_bytes(pickle.dumps(request))
        command = [sys.executable, "-P", "-c", f"import {__name__} as m; m.serve()", str(path)]
        seconds = None if deadline is None else max(deadline - time.monotonic(), 0)
        try:
            ended = subprocess.run(command, env=variables, capture_output=True, timeout=seconds)
        except subprocess.TimeoutExpired:
            raise CovregError("The time ran out.") from None
        if ended.returncode < 0:
            raise CovregError(
                f"Its process was killed by signal {-ended.returncode}. If memory ran out, "
                "choose smaller sizes."
            )
        if ended.returncode:
            lines = ended.stderr.decode(errors="replace").strip().splitlines()
            raise CovregError("Its process failed:\n" + "\n".join(lines[-12:]))
        result = pickle.loads(path.read_bytes())
    if isinstance(result, CovregError):
        raise result
    return result


def serve() -> None:
    """The child's main function."""
    path = Path(sys.argv[1])
    task, arguments, cpu_devices, cache, batched = pickle.loads(path.read_bytes())
    setup(cpu_devices=cpu_devices, batched=batched, cache=cache or False)
    warnings.simplefilter("ignore", CovregWarning)  # some chains are short on purpose
    try:
        result = task(*arguments)
    except CovregError as error:
        result = error
    path.write_bytes(pickle.dumps(result))


@contextmanager
def _pinned(count: int | None) -> Iterator[None]:
    """A child inherits this thread's cores, so every thread that it ever starts is pinned."""
    if count is None or not CAN_PIN:
        yield
        return
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[-count:])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)
