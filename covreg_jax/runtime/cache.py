"""Compiled programs on disk, with no change to JAX's settings.

An entry's name is a digest of the program's whole text, and of all that its machine code depends
on. A small entry leads to it from the program's signature, so that a second run traces nothing.
Where the user has given JAX a folder for its own cache, the entries go there.
"""

import functools
import hashlib
import os
import pickle
import platform
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from covreg_jax.errors import CovregError
from covreg_jax.runtime import private_jax
from covreg_jax.runtime.compilation import accepted
from covreg_jax.util.atomic import replacing

Value = TypeVar("Value")

_enabled = True


def default_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "covreg-jax")


def configure(cache: bool | str | Path) -> None:
    """For `cr.setup`, which may change JAX's settings, so that every other program is kept too."""
    global _enabled
    _enabled = bool(cache)
    if not cache:
        return
    preset = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    folder = Path((preset or default_folder()) if isinstance(cache, bool) else cache)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        if cache is True:
            return  # a home that cannot be written costs only time
        raise CovregError(f"Cannot keep a cache in {folder}: {error.strerror}.") from None
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    private_jax.replace_damaged_cache_entries()


def remembered(key: Any, make: Callable[[], Value]) -> Value:
    """`make()`, or what it gave in an earlier process. With no key nothing is kept."""
    if key is None or not _is_wanted():
        return make()
    path = _path(key, "signature")
    with suppress(Exception):  # an entry that is absent or damaged is made again
        return pickle.loads(_read(path))
    _write(path, partial(pickle.dumps, value := make()))
    return value


def compiled(
    function: Callable,
    arguments: tuple,
    options: dict[str, Any],
    devices: list[Any],
    signature: str | None,
) -> Any:
    """A function with one array as its result, for these devices. It is traced only if need be."""
    pair, least = private_jax.serialisers(), private_jax.least_seconds_cached()
    if not _is_wanted() or pair is None or least is None:
        return jax.jit(function).lower(*arguments).compile(accepted(options))

    def kept(*arguments: Any) -> jax.Array:
        """A name that JAX's own cache never holds: what it loads cannot be serialised again."""
        return function(*arguments)

    (serialise, load), lowered = pair, functools.cache(lambda: jax.jit(kept).lower(*arguments))
    if not private_jax.potrf_target(np.dtype(float)):  # which binds LAPACK, as lowering would
        signature = None
    digest = remembered(signature, lambda: hashlib.sha256(lowered().as_text().encode()).hexdigest())
    path = _path((digest, options, [(each.id, each.device_kind) for each in devices]), "program")
    with suppress(Exception):
        trees = (jax.tree.structure((arguments, {})), jax.tree.structure(0))
        return load(_read(path), *trees, backend=devices[0].client, execution_devices=devices)
    with least(np.inf):
        executable = lowered().compile(accepted(options))
    _write(path, lambda: serialise(executable)[0])
    return executable


def _is_wanted() -> bool:
    config: Any = jax.config
    local = jax.process_count() == 1 and "://" not in (config.jax_compilation_cache_dir or "")
    return _enabled and config.jax_enable_compilation_cache and local


def _path(key: Any, kind: str) -> Path:
    config: Any = jax.config
    text = repr((key, sorted(config.values.items()), _machine()))
    folder = Path(config.jax_compilation_cache_dir or default_folder())
    return folder / f"{hashlib.sha256(text.encode()).hexdigest()}.{kind}"


def _read(path: Path) -> bytes:
    digest, content = (stored := path.read_bytes())[:32], stored[32:]
    if hashlib.sha256(content).digest() != digest:
        raise ValueError(f"{path} is damaged")
    return content


def _write(path: Path, make: Callable[[], bytes]) -> None:
    """A failure costs only time."""
    with suppress(OSError, CovregError, ValueError, AttributeError, pickle.PicklingError):
        content = make()
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with replacing(path) as temporary:
            temporary.write_bytes(hashlib.sha256(content).digest() + content)


@functools.cache
def _machine() -> tuple:
    """A home folder may be shared by nodes with different processors."""
    features = np.show_config(mode="dicts")["SIMD Extensions"]
    versions = (jax.__version__, jax.lib.__version__, jax.devices()[0].client.platform_version)
    system = (platform.platform(), sys.version, np.__version__)
    return system, features, versions, os.environ.get("XLA_FLAGS")
