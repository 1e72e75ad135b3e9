"""What this process may use of the machine, and which of the two paths it takes there."""

import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeVar

import jax
import scipy.linalg  # noqa: F401  (JAX factors with SciPy's BLAS, which must be loaded to be limited)
from threadpoolctl import ThreadpoolController

from covreg_jax.errors import CovregError

Item = TypeVar("Item")
Result = TypeVar("Result")

_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_REHEARSAL_BYTES = 2**27  # of a CPU device that stands in for a GPU: wider batches leave the cache
_ASSUMED_BYTES = 2**32  # of a GPU whose allocator does not say
_MEMORY_SHARE = 0.25

_batched: bool | None = None
_blas_lock, _blas_users = threading.Lock(), 0
_blas_before: list[tuple[Any, int]] = []


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_cores(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`function` of each item, side by side, for work in which NumPy and SciPy release the GIL."""
    items = list(items)
    if len(items) < 2 or cores() < 2:
        return list(map(function, items))
    with ThreadPoolExecutor(cores(), "covreg-host") as pool:
        return list(pool.map(function, items))


def float64() -> AbstractContextManager:
    """Turn float64 on in this thread, whatever the user's setting."""
    return jax.enable_x64(True)


def require_float64() -> None:
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise CovregError(
            "A Gaussian process's likelihood needs float64, which is off. First call "
            'jax.config.update("jax_enable_x64", True), or set JAX_ENABLE_X64=1.'
        )


def grow_gpu_memory() -> bool:
    """Have JAX take a GPU's memory as needed. False if the user has chosen how.

    It would take three quarters of every card at once, and leave none for a second process.
    """
    if any(name.startswith("XLA_PYTHON_CLIENT_") for name in os.environ):
        return False
    os.environ[_PREALLOCATE] = "false"
    return True


def backend() -> str:
    _start()
    return jax.default_backend()


@functools.cache
def _start() -> None:
    """If JAX starts here, its environment is then left as it was."""
    changed = grow_gpu_memory()
    try:
        jax.devices()
    finally:
        if changed:
            os.environ.pop(_PREALLOCATE, None)


def set_batched(batched: bool | None) -> None:
    global _batched
    if batched != _batched:
        _batched = batched
        jax.clear_caches()  # what was traced holds the other path's kernels


def is_batched() -> bool:
    """Whether work goes to the devices in wide batches, as suits an accelerator."""
    accelerated = backend() != "cpu"
    return accelerated if _batched is None else _batched


def by_path(*arguments: Any, serial: Callable, batched: Callable) -> Any:
    """One of two kernels for the same result: a CPU's, or an accelerator's."""
    if _batched:
        return batched(*arguments)
    return jax.lax.platform_dependent(*arguments, cpu=serial, default=batched)


def batch_bytes() -> int:
    """The memory that one batch may take on the smallest device."""
    if backend() == "cpu":
        return _REHEARSAL_BYTES
    limits = [(device.memory_stats() or {}).get("bytes_limit") for device in jax.local_devices()]
    return int(_MEMORY_SHARE * min(limit or _ASSUMED_BYTES for limit in limits))


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Threaded BLAS beside busy cores can be a thousand times slower.

    The limit holds for the whole process, so the last thread to leave lifts it.
    """
    global _blas_users, _blas_before
    with _blas_lock:
        if not _blas_users:
            libraries = _blas().lib_controllers
            _blas_before = [(library, library.num_threads) for library in libraries]
            _set_threads([(library, 1) for library in libraries])
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _set_threads(_blas_before)


@functools.cache
def _blas() -> ThreadpoolController:
    """Found once: the search reads all of the process's mappings, and each program adds some."""
    return ThreadpoolController().select(user_api="blas")


def _set_threads(counts: list[tuple[Any, int]]) -> None:
    # Only the thread that last set a count may set another, until it leaves a limit's block.
    with _blas().select(user_api=[]).limit():
        for library, count in counts:
            library.set_num_threads(count)
