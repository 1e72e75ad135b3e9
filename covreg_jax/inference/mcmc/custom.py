"""Samplers that are not ours: a user's `init` and `step`, and draws that were made elsewhere."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.errors import CovregError
from covreg_jax.inference.evaluation import betas, densities, params_at
from covreg_jax.inference.mcmc.chains import collect, in_chunks, key_from, raw_key
from covreg_jax.inference.problem import Draws, Problem
from covreg_jax.inference.target import Target
from covreg_jax.runtime.jobs import Call, Job, calling, stacked, taken
from covreg_jax.util.counts import check_counts

_CHUNK = 100
_LIKELIHOODS_PER_STEP = 10  # a guess, which only sets how often progress is reported


@dataclass(frozen=True)
class External:
    """What a fit records of a sampler whose code it cannot hold."""

    label: str = "draws given to target.fit"

    def sample(self, problem: Problem, random: np.random.Generator) -> Job[Draws]:
        raise CovregError(f"A fit keeps only the name of {self.label}. Pass the sampler itself.")


@dataclass(frozen=True, kw_only=True)
class Chains:
    """Runs an object with `init(target, key)` and `step(target, key, state)`."""

    kernel: Any
    chains: int = 4
    warmup: int = 1000
    draws: int | None = None
    max_draws: int = 10_000

    def __post_init__(self) -> None:
        check_counts(self, draws=1, warmup=0, chains=1, max_draws=1)

    @classmethod
    def of(cls, kernel: Any) -> "Chains":
        """With the lengths that the kernel has as attributes."""
        names = [n for n in ("chains", "warmup", "draws", "max_draws") if hasattr(kernel, n)]
        return cls(kernel=kernel, **{name: getattr(kernel, name) for name in names})

    def sample(self, problem: Problem, random: np.random.Generator) -> Job[Draws]:
        target, shards = Target(problem.posterior, problem.scaling), problem.posterior.system.shards

        def keys() -> np.ndarray:
            return stacked([raw_key(random) for _ in range(self.chains)])

        states = yield from calling(
            Call(_Program(_init, self.kernel), target, keys(), shards), "Starting"
        )
        length = problem.plan.chunk_length(_LIKELIHOODS_PER_STEP, _CHUNK)

        def run(stage: str, done: int, total: int) -> Job[np.ndarray]:
            nonlocal states
            count = min(total - done, length)
            items = (states, keys(), np.full(self.chains, count))
            call = Call(_Program(_run_chunk, self.kernel), target, items, shards, long=True)
            states, thetas = yield from calling(call, stage, done, total)
            return taken(thetas, np.s_[:, :count])

        def advance(done: int, total: int) -> Job[Params]:
            thetas = yield from run("Sampling", done, total)
            return (yield from with_beta(problem, thetas, random))

        for done in range(0, self.warmup, length):
            yield from run("Warming up", done, self.warmup)
        lengths: dict[str, Any] = {"draws": self.draws, "max_draws": self.max_draws}
        params = yield from collect(in_chunks(advance), problem, chains=self.chains, **lengths)
        return Draws(params, {})


def with_beta(problem: Problem, thetas: np.ndarray, random: np.random.Generator) -> Job[Params]:
    """The parameters at each θ by chain and draw, with β drawn given it."""
    prior = problem.posterior.prior
    # A rejected proposal repeats a point, which then needs no second likelihood.
    distinct, where = np.unique(thetas.reshape(-1, prior.size), axis=0, return_inverse=True)
    found = yield from densities(problem, distinct, "Drawing")
    found = taken(found, where.reshape(thetas.shape[:2]))
    if len(undefined := np.argwhere(~np.isfinite(found.value))):
        raise CovregError(
            f"The posterior density is zero at {len(undefined):,} of the draws, first in chain "
            f"{undefined[0, 0]}. Draws must be the target's θ, after warm-up."
        )
    beta = betas(prior, found.conditional, random.standard_normal(found.conditional.shift.shape))
    return (yield from params_at(prior, thetas)).replace(beta=beta)


@dataclass(frozen=True, eq=False)
class _Program:
    """One for each kernel object, which need not be hashable."""

    function: Callable
    kernel: Any

    def __call__(self, target: Target, item: Any) -> Any:
        return self.function(self.kernel, target, item)

    def __hash__(self) -> int:
        return hash((self.function, id(self.kernel)))

    def __eq__(self, other: Any) -> bool:
        same = isinstance(other, _Program) and other.function is self.function
        return same and other.kernel is self.kernel


def _init(kernel: Any, target: Target, raw: jax.Array) -> Any:
    state = kernel.init(target, key_from(raw))
    if np.shape(getattr(state, "position", 0)) != (target.size,):
        raise CovregError(
            f"The state of {type(kernel).__name__} must have θ as its `position`, with the shape "
            f"({target.size},). A NamedTuple with that field will do."
        )
    return state


def _run_chunk(kernel: Any, target: Target, chain: tuple) -> tuple[Any, jax.Array]:
    state, raw, count = chain

    def advance(index: jax.Array, carry: tuple) -> tuple:
        state, _ = kernel.step(target, jax.random.fold_in(key_from(raw), index), carry[0])
        return state, carry[1].at[index].set(state.position)

    return jax.lax.fori_loop(0, count, advance, (state, jnp.zeros((_CHUNK, target.size))))
