"""Sharing a sweep among the processes that `jax.distributed` has joined."""

import json
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

_PATIENCE_MS = 7 * 24 * 3600 * 1000
_exchanges = 0


def is_mine(number: int) -> bool:
    return number % jax.process_count() == jax.process_index()


def exchange(mine: Any) -> list[Any]:
    """Every process's value, in order. Each must call this, with something that JSON can hold."""
    if jax.process_count() == 1:
        return [mine]
    _wait_for_all()
    text = np.frombuffer(json.dumps(mine).encode(), np.uint8)
    sizes = multihost_utils.process_allgather(np.int32(len(text)))
    texts = multihost_utils.process_allgather(np.pad(text, (0, sizes.max() - len(text))))
    return [json.loads(text[:size].tobytes()) for text, size in zip(texts, sizes, strict=True)]


def _wait_for_all() -> None:
    """A collective gives up on a late process within a minute, and folds can differ by hours."""
    from jax._src.distributed import global_state  # JAX has no public barrier that waits

    global _exchanges
    _exchanges += 1
    assert global_state.client is not None
    global_state.client.wait_at_barrier(f"covreg-{_exchanges}", _PATIENCE_MS)
