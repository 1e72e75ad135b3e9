"""Running chains for a given length, or until their draws are enough."""

from collections.abc import Callable

import jax
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.inference.mcmc import convergence
from covreg_jax.inference.problem import Problem
from covreg_jax.runtime.jobs import Job, concatenated

_FIRST_DRAWS = 2.5  # for each effective draw that is wanted, before they are first judged
_FEWEST_DRAWS = 0.25  # in each chain, likewise
_LEAST_GROWTH, _MOST_GROWTH = 1.2, 2.0

# Given the draws that each chain should have, it makes the rest, and gives them all by chain.
Extend = Callable[[int], Job[Params]]


def effective_draws(problem: Problem) -> int:
    return problem.stopping.effective_draws if problem.stopping else convergence.ENOUGH_ESS


def collect(
    extend: Extend, problem: Problem, *, chains: int, draws: int | None, max_draws: int
) -> Job[Params]:
    """Parameters by chain and draw."""
    first = effective_draws(problem) * max(_FIRST_DRAWS / chains, _FEWEST_DRAWS)
    length = draws or min(int(first), max_draws)
    while True:
        params = yield from extend(length)
        if draws or length >= max_draws:
            return params
        if problem.stopping:
            factor = yield from problem.stopping.draws_needed(problem, params)
        else:
            factor = convergence.draws_needed(problem.symmetry.monitored(params, problem.scaling))
        if factor <= 1:
            return params
        length = min(int(length * np.clip(1.1 * factor, _LEAST_GROWTH, _MOST_GROWTH)), max_draws)


def in_chunks(advance: Callable[[int, int], Job[Params]]) -> Extend:
    """From a function of the draws that each chain has and should have, which makes a few more."""
    parts: list[Params] = []

    def extend(length: int) -> Job[Params]:
        done = sum(part.batch_shape[1] for part in parts)
        while done < length:
            parts.append((yield from advance(done, length)))
            done += parts[-1].batch_shape[1]
        parts[:] = [concatenated(parts, axis=1)]
        return parts[0]

    return extend


def raw_key(random: np.random.Generator) -> np.ndarray:
    """A key as plain integers, which can be stacked and stored. `key_from` makes it a key."""
    return random.integers(2**32, size=2, dtype=np.uint32)


def key_from(raw: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(raw, impl="threefry2x32")
