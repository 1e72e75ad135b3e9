"""Compiled programs on disk, with no change to JAX's settings.

An entry's name is a digest of the program's whole text, and of all that its machine code depends
on, so an entry is never stale. Where the user has given JAX a cache of its own, that serves.
"""

import functools
import hashlib
import os
import pickle
import platform
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

from covreg_jax.errors import CovregError
from covreg_jax.runtime import private_jax
from covreg_jax.runtime.compilation import accepted
from covreg_jax.util.atomic import replacing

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


def compiled(lowered: Any, options: dict[str, Any], devices: list[Any]) -> Any:
    """`lowered.compile(options)` for these devices, or what that gave in an earlier process."""
    config: Any = jax.config
    wanted = _enabled and config.jax_enable_compilation_cache and jax.process_count() == 1
    if not wanted or config.jax_compilation_cache_dir or not (pair := private_jax.serialisers()):
        return lowered.compile(accepted(options))
    serialise, load = pair
    places = [(device.id, device.device_kind) for device in devices]
    key = repr((lowered.as_text(), options, sorted(config.values.items()), places, _machine()))
    path = default_folder() / f"{hashlib.sha256(key.encode()).hexdigest()}.program"
    with suppress(Exception):  # an entry that is absent or damaged is made again
        digest, content = (stored := path.read_bytes())[:32], stored[32:]
        if hashlib.sha256(content).digest() == digest:
            trees = (lowered.in_tree, lowered.out_tree)
            return load(content, *trees, backend=devices[0].client, execution_devices=devices)
    executable = lowered.compile(accepted(options))
    with suppress(OSError, CovregError, ValueError, pickle.PicklingError):  # which costs only time
        content = serialise(executable)[0]
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with replacing(path) as temporary:
            temporary.write_bytes(hashlib.sha256(content).digest() + content)
    return executable


@functools.cache
def _machine() -> tuple:
    """A home folder may be shared by nodes with different processors."""
    features = np.show_config(mode="dicts")["SIMD Extensions"]
    versions = (jax.__version__, jax.lib.__version__, jax.devices()[0].client.platform_version)
    return platform.platform(), features, versions, os.environ.get("XLA_FLAGS")
