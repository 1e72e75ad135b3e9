"""The one driver of Markov chains: warm-up, then draws up to a length or until they are enough."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.inference import convergence
from covreg_jax.inference.problem import SAMPLING, WARM_UP, Draws, Plan, Problem, Sampler
from covreg_jax.runtime.jobs import Call, Job, calling, concatenated, stacked, taken
from covreg_jax.util.counts import check_counts

Record = TypeVar("Record")  # a pytree by chain and iteration

_FIRST_DRAWS = 2.5  # for each effective draw that is wanted, before they are first judged
_FEWEST_DRAWS = 0.25  # in each chain, likewise
_LEAST_GROWTH, _MOST_GROWTH = 1.2, 2.0
_LIKELIHOODS_PER_PARAMETER = 1500  # for chains that run until they have converged


@dataclass(frozen=True, kw_only=True)
class MCMC(Sampler):
    """The lengths that every sampler with chains takes."""

    draws: int | None = None
    warmup: int | None = None
    chains: int = 4
    max_draws: int = 5000

    likelihoods_per_draw: ClassVar[int | None] = None  # by default one for each parameter

    def __post_init__(self) -> None:
        check_counts(self, draws=1, warmup=0, chains=1, max_draws=1)

    def seconds(self, plan: Plan, parameters: int) -> dict[str, float]:
        half, each = _LIKELIHOODS_PER_PARAMETER * parameters / 2, self.likelihoods_per_draw
        sampling = self.chains * self.draws * (each or parameters) if self.draws else half
        seconds = plan.likelihood_seconds
        return {WARM_UP: half * seconds, SAMPLING: sampling * seconds}


@dataclass(eq=False)
class Chains(Generic[Record]):
    """Chains that advance side by side, in compiled chunks. A subclass gives the kernel."""

    problem: Problem
    state: Any  # a pytree by chain
    randoms: list[np.random.Generator]  # one for each
    length: int  # the most iterations in a chunk

    usual_warmup: ClassVar[int] = 1000
    windows: ClassVar[tuple[float, ...]] = (1.0,)  # where those of warm-up end, as shares of it

    def call(self, keys: np.ndarray, counts: np.ndarray, adapted: float) -> Call:
        """Its program gives the next state and a record. `adapted` is NaN after warm-up."""
        raise NotImplementedError

    def adapt(self, records: list[Record], done: int, total: int) -> None:
        """After each chunk of warm-up, with the records of its window so far."""

    def end_window(self, records: list[Record], *, last: bool) -> None:
        """After each window of warm-up, which may have had no chunk."""

    def params(self, record: Record) -> Job[Params]:
        """Those of a chunk after warm-up. By default the record has them."""
        yield from ()
        return record.params  # type: ignore[attr-defined]

    def result(self, params: Params, warmup: list[Record], record: Record) -> Draws:
        return Draws(params, {})

    def run(self, lengths: MCMC) -> Job[Draws]:
        total, done = self.usual_warmup if lengths.warmup is None else lengths.warmup, 0
        warmup: list[Record] = []
        for share in self.windows:
            first, stop = len(warmup), int(share * total)
            while count := min(stop - done, self.length):
                warmup.append((yield from self._advance(count, WARM_UP, done, total)))
                done += count
                self.adapt(warmup[first:], done, total)
            self.end_window(warmup[first:], last=share == 1)
        records: list[Record] = []
        parts: list[Params] = []

        def extend(length: int) -> Job[Params]:
            for done in range(sum(part.batch_shape[1] for part in parts), length, self.length):
                count = min(length - done, self.length)
                records.append((yield from self._advance(count, SAMPLING, done, length)))
                parts.append((yield from self.params(records[-1])))
            return concatenated(parts, axis=1)

        params = yield from collect(
            extend, self.problem, lengths.chains, lengths.draws, lengths.max_draws
        )
        return self.result(params, warmup, concatenated(records, axis=1))

    def _advance(self, count: int, stage: str, done: int, total: int) -> Job[Record]:
        keys = stacked([raw_key(random) for random in self.randoms])
        call = self.call(keys, np.full(len(keys), count), done if stage == WARM_UP else np.nan)
        self.state, record = yield from calling(call, stage, done, total)
        return taken(record, np.s_[:, :count])


def iterate(
    step: Callable, state: Any, row: Any, raw: jax.Array, count: jax.Array, most: int
) -> tuple:
    """`count` times `step(state, key, index)`, which gives the next state and a row like `row`.

    The count is no shape, so one program serves every chunk. The rows are padded to `most`.
    """

    def advance(index: jax.Array, carry: tuple) -> tuple:
        state, row = step(carry[0], jax.random.fold_in(key_from(raw), index), index)
        return state, jax.tree.map(lambda rows, x: rows.at[index].set(x), carry[1], row)

    blank = jax.tree.map(lambda x: jnp.zeros((most, *jnp.shape(x)), jnp.result_type(x)), row)
    return jax.lax.fori_loop(0, count, advance, (state, blank))


def effective_draws(problem: Problem) -> int:
    return problem.stopping.effective_draws if problem.stopping else convergence.ENOUGH_ESS


def collect(
    extend: Callable[[int], Job[Params]],
    problem: Problem,
    chains: int,
    draws: int | None,
    most: int,
) -> Job[Params]:
    """Parameters by chain and draw. `extend(length)` brings each chain to that, and gives all."""
    first = effective_draws(problem) * max(_FIRST_DRAWS / chains, _FEWEST_DRAWS)
    length = draws or min(int(first), most)
    while True:
        params = yield from extend(length)
        if draws or length >= most:
            return params
        if problem.stopping:
            factor = yield from problem.stopping.draws_needed(problem, params)
        else:
            factor = convergence.draws_needed(problem.symmetry.monitored(params, problem.scaling))
        if factor <= 1:
            return params
        length = min(int(length * np.clip(1.1 * factor, _LEAST_GROWTH, _MOST_GROWTH)), most)


def raw_key(random: np.random.Generator) -> np.ndarray:
    """A key as plain integers, which can be stacked and stored. `key_from` makes it a key."""
    return random.integers(2**32, size=2, dtype=np.uint32)


def key_from(raw: jax.Array) -> jax.Array:
    return jax.random.wrap_key_data(raw, impl="threefry2x32")
