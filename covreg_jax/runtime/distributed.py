"""Joining several processes, sharing a sweep among them, and stopping when one of them is lost."""

import json
import os
import sys
import threading
from typing import Any, NoReturn

import jax
import numpy as np

from covreg_jax.errors import CovregError
from covreg_jax.runtime import lifeline, private_jax

_PATIENCE_MS = 7 * 24 * 3600 * 1000  # folds can differ by hours
_NO_CHECKPOINT = "With a checkpoint on a shared disk, a later run could go on from where it was."

_exchanges, _remedy, _stopping = 0, _NO_CHECKPOINT, threading.Lock()


def join(coordinator: str | None, processes: int | None, process: int | None) -> None:
    if coordinator is not None and not (processes and process is not None and process < processes):
        raise CovregError(
            "With a coordinator, give the number of processes and this one's place, from 0."
        )
    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.config.update("jax_enable_preemption_service", False)  # which would swallow SIGTERM
    # A coordinator on loopback should not listen to the network.
    local = coordinator is not None and coordinator.startswith(("127.", "localhost:"))
    state = private_jax.distributed_state()
    try:
        with private_jax.coordination_service(lifeline.Service):
            jax.distributed.initialize(
                coordinator,
                processes,
                process,
                local_device_ids=local_device_ids(),
                coordinator_bind_address=coordinator if local else None,
                # Which would give a process the GPU of its rank in some unrelated job.
                cluster_detection_method=None if coordinator is None else "deactivate",
            )
        lifeline.watch(state, loopback=local, on_loss=stop_for_lost_peer)
    except (OSError, RuntimeError, ValueError) as error:
        raise CovregError(
            f"Could not join the other processes: {error} Outside a cluster job, give "
            "coordinator, processes and process."
        ) from None


def local_device_ids() -> list[int] | None:
    """Under Slurm JAX gives each task one GPU. An empty list lets a node's only task have all."""
    tasks, nodes = (os.environ.get(f"SLURM_STEP_NUM_{name}") for name in ("TASKS", "NODES"))
    return [] if tasks and tasks == nodes and "JAX_LOCAL_DEVICE_IDS" not in os.environ else None


def remember(remedy: str | None) -> None:
    """What to advise if a peer is lost from now on."""
    global _remedy
    _remedy = remedy or _NO_CHECKPOINT


def stop_for_lost_peer() -> NoReturn:
    """End the process from any thread: the main one may be waiting for the peer for ever."""
    _stopping.acquire()  # one message is enough
    message = f"Another process of this run has died or cannot be reached. {_remedy}"
    print(f"\nError: {message}", file=sys.stderr, flush=True)
    os._exit(2)


def is_mine(number: int) -> bool:
    return number % jax.process_count() == jax.process_index()


def stretch_of(numbers: list[int]) -> list[int]:
    """This process's share, as one unbroken stretch."""
    return np.array_split(np.array(numbers, int), jax.process_count())[jax.process_index()].tolist()


def exchange(mine: Any) -> list[Any]:
    """Every process's value, in order. Each must call this, with something that JSON can hold."""
    if jax.process_count() == 1:
        return [mine]
    global _exchanges
    _exchanges += 1
    client, key = private_jax.distributed_state().client, f"covreg/{_exchanges}"
    client.key_value_set(f"{key}/{jax.process_index()}", json.dumps(mine))
    # JAX's collectives give up on a late process within a minute.
    keys = [f"{key}/{process}" for process in range(jax.process_count())]
    return [json.loads(client.blocking_key_value_get(key, _PATIENCE_MS)) for key in keys]
