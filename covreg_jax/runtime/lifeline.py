"""Noticing at once that another process of a run has died.

JAX notices after minutes, or at once if the process held its coordination service, and then aborts
with a page of logs. So the service runs in a process of its own, which outlives the first process
by a moment, and the first keeps a socket open to each of the others.
"""

import atexit
import json
import select
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from typing import Any

from covreg_jax.runtime.private_jax import SERVICE_SCRIPT

_KEEPALIVE = {"TCP_KEEPIDLE": 20, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 4}  # a lost node is silent
_JOINING_SECONDS = 300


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
