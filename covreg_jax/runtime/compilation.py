"""Compiling outermost programs with the options that suit the back end."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from covreg_jax.runtime.machine import backend

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Each core has a chain of its own, so splitting a small loop over the cores only adds waiting.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# The older code generator compiles in half the time. Its gradients run about a quarter slower.
_QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False}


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
    return jax.jit(function, compiler_options=compiler_options(platform) or None)


def compiler_options(platform: str | None = None, *, quick: bool = False) -> dict[str, Any]:
    return accepted(wanted_options(platform, quick=quick))


def wanted_options(platform: str | None = None, *, quick: bool = False) -> dict[str, Any]:
    """`quick` is for programs that spend longer in the compiler than they do running."""
    if (platform or backend()) != "cpu":
        return {}
    return _CPU_OPTIONS | (_QUICK_OPTIONS if quick else {})


def accepted(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if _is_accepted(name, value)}


@functools.cache
def _is_accepted(name: str, value: Any) -> bool:
    """XLA's options come and go between releases."""
    try:
        jax.jit(lambda: 0).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
