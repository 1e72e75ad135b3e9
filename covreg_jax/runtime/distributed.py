"""Joining several processes, sharing a sweep among them, and stopping when one of them is lost.

Noticing at once that another process of a run has died.

JAX notices after minutes, or at once if the process held its coordination service, and then aborts
with a page of logs. So the service runs in a process of its own, which outlives the first process
by a moment, and the first keeps a socket open to each of the others.
"""

import atexit
import json
import os
import select
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import numpy as np

from covreg_jax.errors import CovregError
from covreg_jax.runtime import private_jax
from covreg_jax.runtime.private_jax import SERVICE_SCRIPT

_KEEPALIVE = {"TCP_KEEPIDLE": 20, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 4}  # a lost node is silent
_JOINING_SECONDS, _LEAVING_SECONDS = 300, 30

_PATIENCE_MS = 7 * 24 * 3600 * 1000  # folds can differ by hours
_NO_CHECKPOINT = "With a checkpoint on a shared disk, a later run could go on from where it was."

_exchanges, _remedy, _stopping = 0, _NO_CHECKPOINT, threading.Lock()
_lines: list[socket.socket] = []


class Service:
    """Stands in for JAX's coordination service."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", SERVICE_SCRIPT, json.dumps([arguments, options])],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        if not (self._process.stdout and self._process.stdout.readline()):
            raise RuntimeError(f"nothing can listen at {arguments[0]}.")

    def shutdown(self) -> None:
        """Once the others have left: one that is slow to leave would take this for a crash."""
        deadline = time.monotonic() + _LEAVING_SECONDS
        for line in _lines:
            select.select([line], [], [], max(deadline - time.monotonic(), 0))
        self._process.communicate(b"done")


def watch(state: Any, *, loopback: bool, on_loss: Callable[[], None]) -> None:
    """Connect the processes of JAX's distributed `state`, and call `on_loss` if one dies."""
    if state.process_id == 0:
        both = not loopback and socket.has_dualstack_ipv6()
        family = socket.AF_INET6 if both else socket.AF_INET
        address = ("127.0.0.1" if loopback else "", 0)
        with socket.create_server(address, family=family, dualstack_ipv6=both) as server:
            server.settimeout(_JOINING_SECONDS)
            state.client.key_value_set("covreg/lifeline", str(server.getsockname()[1]))
            lines = [server.accept()[0] for _ in range(state.num_processes - 1)]
    else:
        port = state.client.blocking_key_value_get("covreg/lifeline", 1000 * _JOINING_SECONDS)
        host = "127.0.0.1" if loopback else state.coordinator_address.rpartition(":")[0]
        lines = [socket.create_connection((host.strip("[]"), int(port)), _JOINING_SECONDS)]
    _lines[:] = lines
    for line in lines:
        line.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name in filter(socket.__dict__.__contains__, _KEEPALIVE):
            line.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), _KEEPALIVE[name])
    # This runs before JAX's own handler, in which each process waits for all the others.
    atexit.register((leaving := threading.Event()).set)

    def wait() -> None:
        select.select(lines, [], [])  # nothing is ever sent, so a line is readable once it is cut
        if not leaving.is_set():
            on_loss()

    threading.Thread(target=wait, name="covreg-lifeline", daemon=True).start()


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
        with private_jax.coordination_service(Service):
            jax.distributed.initialize(
                coordinator,
                processes,
                process,
                local_device_ids=local_device_ids(),
                coordinator_bind_address=coordinator if local else None,
                # Which would give a process the GPU of its rank in some unrelated job.
                cluster_detection_method=None if coordinator is None else "deactivate",
            )
        watch(state, loopback=local, on_loss=stop_for_lost_peer)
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
