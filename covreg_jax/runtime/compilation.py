"""Compiling outermost programs with the options that suit the back end."""

import functools
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
from jax._src import compilation_cache

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Each core has a chain of its own, so splitting a small loop over the cores only adds waiting.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


def tuned_jit(function: Callable, *, platform: str | None = None) -> Any:
    """`jax.jit` with this package's compiler options.

    Args:
        function: A pure function.
        platform: That on which it will run. By default JAX's.

    Returns:
        The compiled function. It cannot be nested in another `jit`.

    Example:
        >>> float(cr.tuned_jit(lambda x: 2 * x)(1.5))
        3.0
    """
    on_cpu = (platform or jax.default_backend()) == "cpu"
    return jax.jit(function, compiler_options=_accepted_cpu_options() if on_cpu else None)


@functools.cache
def replace_damaged_entries() -> None:
    """JAX never overwrites an entry of its cache, so one that cannot be read must be deleted."""
    read = compilation_cache.get_executable_and_time

    def read_or_delete(key: str, *arguments: Any, **options: Any) -> tuple:
        try:
            return read(key, *arguments, **options)
        except Exception:  # of the decompressor or of XLA
            folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
            with suppress(OSError):
                Path(folder, f"{key}-cache").unlink()
            return None, None

    compilation_cache.get_executable_and_time = read_or_delete  # type: ignore[assignment]


@functools.cache
def _accepted_cpu_options() -> dict[str, Any]:
    """XLA's options come and go between releases."""
    accepted = {}
    for name, value in _CPU_OPTIONS.items():
        try:
            jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
            accepted[name] = value
        except jax.errors.JaxRuntimeError:
            continue
    return accepted
