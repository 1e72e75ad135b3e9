"""All that is used of JAX beyond its stable interface.

Each name is imported where it is needed. If a release of JAX drops one, a single feature is lost,
and a message says which.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from covreg_jax.errors import CovregError, warn

# Run by itself, with the arguments of the coordination service.
SERVICE_SCRIPT = """
import json, os, sys, time
from jaxlib import _jax
arguments, options = json.loads(sys.argv[1])
service = _jax.get_distributed_runtime_service(*arguments, **options)
print(flush=True)
if not sys.stdin.read():
    time.sleep(2)
os._exit(0)
"""


def _required(module: str, name: str, loss: str) -> Any:
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError):
        raise CovregError(
            f"JAX {jax.__version__} has no {module}.{name}, so {loss}. Upgrade covreg-jax, or "
            "install the JAX that its requirements.txt names."
        ) from None


@functools.cache
def _optional(module: str, name: str, loss: str) -> Any:
    try:
        return _required(module, name, loss)
    except CovregError as error:
        warn(str(error))
        return None


def cholesky_primitive() -> Any:
    """Which leaves the other triangle as it is, or None."""
    return _optional("jax.lax.linalg", "cholesky_p", "factorisations are slower")


def potrf_target(dtype: np.dtype) -> str | None:
    """The name of LAPACK's Cholesky factorisation for `jax.ffi`, or None."""
    prepare = _optional("jaxlib.lapack", "prepare_lapack_call", "likelihoods on a CPU are slower")
    return prepare and prepare("potrf_ffi", dtype)


@functools.cache
def core_mesh(count: int) -> Mesh | None:
    """A device for each core, in a process where JAX has only one, or None.

    XLA runs the loops of one program in turn, even independent ones, and JAX's number of CPU
    devices is the user's setting. A second client changes nothing that the user sees.
    """
    loss = "a large fit uses one core unless cr.setup() is called first"
    make = _optional("jaxlib.xla_client", "make_cpu_client", loss)
    return make and Mesh(np.array(make(num_devices=count).devices()), ("shards",))


def serialisers() -> tuple[Callable, Callable] | None:
    """From an executable to bytes, and back."""
    loss = "programs are compiled on every run unless cr.setup() is called first"
    names = ("serialize", "deserialize_and_load")
    found = [_optional("jax.experimental.serialize_executable", name, loss) for name in names]
    return (found[0], found[1]) if all(found) else None


def least_seconds_cached() -> Callable[[float], AbstractContextManager] | None:
    """Sets, for one thread, how long a compilation must take for JAX's own cache to keep it."""
    loss = "programs are traced on every run"
    return _optional("jax._src.config", "persistent_cache_min_compile_time_secs", loss)


@functools.cache
def replace_damaged_cache_entries() -> None:
    """JAX never overwrites an entry of its cache, so one that cannot be read must be deleted."""
    module, name = "jax._src.compilation_cache", "get_executable_and_time"
    if not (read := _optional(module, name, "a damaged entry of its cache is not replaced")):
        return

    def read_or_delete(key: str, *arguments: Any, **options: Any) -> tuple:
        try:
            return read(key, *arguments, **options)
        except Exception:  # of the decompressor or of XLA
            folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
            with suppress(OSError):
                Path(folder, f"{key}-cache").unlink()
            return None, None

    setattr(import_module(module), name, read_or_delete)


def distributed_state() -> Any:
    """With the `client` of the processes' key-value store."""
    return _required("jax._src.distributed", "global_state", "processes cannot be joined")


@contextmanager
def coordination_service(stand_in: Callable) -> Iterator[None]:
    """`jax.distributed.initialize` has no argument for a service that is already running."""
    module, name = "jaxlib._jax", "get_distributed_runtime_service"
    original = _required(module, name, "processes cannot be joined")
    setattr(import_module(module), name, stand_in)
    try:
        yield
    finally:
        setattr(import_module(module), name, original)
