"""Settings for the whole process. The command applies them; a library call never does unasked."""

import os
from pathlib import Path

import jax

from covreg_jax.errors import CovregError
from covreg_jax.runtime.devices import cores


def setup(
    *,
    cpu_devices: int | None = None,
    cache: bool | str | Path = True,
    distributed: bool = False,
    coordinator: str | None = None,
    processes: int | None = None,
    process: int | None = None,
) -> None:
    """Prepare JAX. Call this first, before anything makes an array.

    cpu_devices: by default one for each core, unless JAX has been given a number already.
    cache: keep compiled programs on disk, in this folder or else in the user's cache folder.
    distributed: join the other processes of a cluster job, such as Slurm's. Elsewhere give the
        first process's `coordinator` address, the number of `processes`, and this `process`.
    """
    if cache:
        _keep_compiled(cache)
    flagged = "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    preset = flagged or jax.config.jax_num_cpu_devices > 0  # type: ignore[attr-defined]
    if cpu_devices is not None and not (isinstance(cpu_devices, int) and cpu_devices >= 1):
        raise CovregError(f"cpu_devices must be a whole number from 1, not {cpu_devices!r}.")
    try:
        if cpu_devices is not None or not preset:
            jax.config.update("jax_num_cpu_devices", cpu_devices or cores())
    except RuntimeError:
        if cpu_devices is not None:  # otherwise threads will use the cores
            raise CovregError(
                "JAX has already started, so its number of CPU devices is fixed. "
                "Call cr.setup before anything else."
            ) from None
    if distributed or coordinator is not None:
        _join(coordinator, processes, process)


def _keep_compiled(cache: bool | str | Path) -> None:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    preset = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    folder = Path((preset or home / "covreg-jax") if isinstance(cache, bool) else cache)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        if cache is True:
            return  # a home that cannot be written costs only time
        raise CovregError(f"Cannot keep a cache in {folder}: {error.strerror}.") from None
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def _join(coordinator: str | None, processes: int | None, process: int | None) -> None:
    if coordinator is not None and not (processes and process is not None and process < processes):
        raise CovregError(
            "With a coordinator, give the number of processes and this one's place, from 0."
        )
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    # A coordinator on loopback should not listen to the network.
    local = coordinator is not None and coordinator.startswith(("127.", "localhost:"))
    try:
        jax.distributed.initialize(
            coordinator, processes, process, coordinator_bind_address=coordinator if local else None
        )
    except (RuntimeError, ValueError) as error:
        raise CovregError(
            f"Could not join the other processes: {error} Outside a cluster job, give "
            "coordinator, processes and process."
        ) from None
