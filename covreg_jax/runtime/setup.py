"""Settings for the whole process. The command applies them; a library call never does unasked."""

import os
from pathlib import Path

import jax

from covreg_jax.errors import CovregError
from covreg_jax.runtime.cache import configure
from covreg_jax.runtime.distributed import join
from covreg_jax.runtime.machine import cores, grow_gpu_memory, set_batched


def setup(
    *,
    cpu_devices: int | None = None,
    batched: bool | None = None,
    cache: bool | str | Path = True,
    distributed: bool = False,
    coordinator: str | None = None,
    processes: int | None = None,
    process: int | None = None,
) -> None:
    """Prepare JAX. Call this first, before anything makes an array.

    Args:
        cpu_devices: By default one for each core, unless JAX has been given a number already.
        batched: Whether to take an accelerator's path, with wide batches under `vmap`. By default
            it is taken on anything but a CPU. On CPU devices it is a rehearsal, and slower.
        cache: Keep compiled programs on disk, in this folder or else in the user's cache folder.
        distributed: Join the other processes of a cluster job, such as Slurm's.
        coordinator: Outside a cluster job, the first process's "host:port".
        processes: Their number, with `coordinator`.
        process: This one's place among them, from 0.

    Example:
        >>> cr.setup(batched=True, cpu_devices=4)  # doctest: +SKIP
    """
    if not isinstance(batched, bool | None):
        raise CovregError(f"batched is True, False or None, not {batched!r}.")
    set_batched(batched)
    configure(cache)
    grow_gpu_memory()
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
        join(coordinator, processes, process)
