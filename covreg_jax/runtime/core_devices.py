"""A device for each core, in a process where JAX has only one.

XLA runs the loops of one program in turn, even independent ones, and JAX's number of CPU devices is
the user's setting. A second client has devices of its own, and changes nothing that the user sees.
"""

import functools
from typing import Any

import numpy as np
from jax.sharding import Mesh


@functools.cache
def core_mesh(count: int) -> Mesh | None:
    """None if this release of jaxlib has no such client, which costs only time."""
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(num_devices=count)
    except (ImportError, TypeError):
        return None
    return Mesh(np.array(client.devices()), ("shards",))
