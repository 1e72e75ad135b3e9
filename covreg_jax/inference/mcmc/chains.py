"""Running chains in chunks, for a given length or until they have converged."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.inference.mcmc.convergence import draws_needed
from covreg_jax.inference.problem import Problem
from covreg_jax.runtime.jobs import Job

_FIRST_DRAWS = 1000  # over all chains, before convergence is first judged
_LEAST_GROWTH, _MOST_GROWTH = 1.2, 2.0
_CHUNK_SECONDS = 5.0

# Given the draws that each chain has and should have, it makes some of the rest.
Advance = Callable[[int, int], Job[Params]]


def collect(
    advance: Advance, problem: Problem, *, chains: int, draws: int | None, max_draws: int
) -> Job[Params]:
    """Parameters by chain and draw."""
    parts: list[Params] = []
    done, target = 0, draws or min(max(_FIRST_DRAWS // chains, 100), max_draws)
    while True:
        while done < target:
            parts.append((yield from advance(done, target)))
            done += parts[-1].sigma2.shape[1]
        parts = [jax.tree.map(lambda *x: np.concatenate(x, axis=1), *parts)]
        if draws or done >= max_draws or (factor := draws_needed(problem.monitored(parts[0]))) <= 1:
            return parts[0]
        target = min(int(done * np.clip(1.1 * factor, _LEAST_GROWTH, _MOST_GROWTH)), max_draws)


def chunk_length(problem: Problem, likelihoods_per_step: float, most: int) -> int:
    """Steps between reports of progress. It follows the problem's size, never the clock."""
    seconds = problem.posterior.system.seconds * likelihoods_per_step
    return int(np.clip(_CHUNK_SECONDS / seconds, 1, most))


def by_chain(results: list[Any]) -> Any:
    return jax.tree.map(lambda *x: np.stack(x), *results)


def raw_key(random: np.random.Generator) -> np.ndarray:
    """A key as plain integers, which can be stacked and stored. `key_from` makes it a key."""
    return random.integers(2**32, size=2, dtype=np.uint32)


def key_from(raw: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(raw, impl="threefry2x32")
