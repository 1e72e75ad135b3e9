"""`cr.NUTS`: NumPyro's No-U-Turn kernel, with a dense metric that the chains learn together."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.errors import CovregError
from covreg_jax.inference.mcmc.chains import collect, in_chunks, key_from, raw_key
from covreg_jax.inference.optimize.laplace import Laplace
from covreg_jax.inference.optimize.multistart import find_modes
from covreg_jax.inference.plan import GRADIENT_COST
from covreg_jax.inference.posterior import Posterior
from covreg_jax.inference.problem import Draws, Problem
from covreg_jax.runtime.jobs import Job, calling, stacked, taken
from covreg_jax.util.counts import check_counts

CHUNK = 32
_WARMUP = 300
_WINDOWS = (0.1, 0.3, 0.75, 1.0)  # the metric is renewed after each but the last
_MOST_DOUBLINGS = 8
_TYPICAL_STEPS = 10
_TOLERATED_DIVERGENCES = 0.01


class State(NamedTuple):
    theta: Any
    value: Any
    gradient: Any


class Info(NamedTuple):
    acceptance: Any
    steps: Any
    diverged: Any


def step(
    posterior: Posterior, root: Any, step_size: Any, state: State, key: jax.Array
) -> tuple[State, Info]:
    """One transition, in coordinates where the covariance root · root' is the identity."""
    from numpyro.infer.hmc import hmc  # slow to import
    from numpyro.infer.util import ParamInfo

    begin, transition = hmc(
        lambda u: -posterior.log_density(state.theta + root @ u)[0], algo="NUTS"
    )
    start = begin(
        ParamInfo(jnp.zeros_like(state.theta), -state.value, -root.T @ state.gradient),
        num_warmup=0,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        max_tree_depth=_MOST_DOUBLINGS,
        trajectory_length=None,
        rng_key=key,
    )
    end = transition(start._replace(adapt_state=start.adapt_state._replace(step_size=step_size)))
    gradient = -jnp.linalg.solve(root.T, end.z_grad)
    state = State(state.theta + root @ end.z, -end.potential_energy, gradient)
    return state, Info(end.accept_prob, end.num_steps, end.diverging)


class Tuning(NamedTuple):
    """Dual averaging of the log step size toward a `target` acceptance. NaN turns it off."""

    root: Any
    target: Any
    averaging: Any


def run_chunk(posterior: Posterior, chain: tuple) -> tuple[Tuning, State, tuple[Any, Info, Params]]:
    """`count` transitions, at most CHUNK, each recorded with its θ and a draw of β."""
    from numpyro.infer.hmc_util import dual_averaging

    tuning, state, raw, count = chain

    def transition(carry: tuple, key: jax.Array) -> tuple[tuple, tuple]:
        (tuning, state), (first, second) = carry, jax.random.split(key)
        adapting = ~jnp.isnan(tuning.target)
        step_size = jnp.exp(jnp.where(adapting, tuning.averaging[0], tuning.averaging[1]))
        state, info = step(posterior, tuning.root, step_size, state, first)
        updated = dual_averaging()[1](tuning.target - info.acceptance, tuning.averaging)
        averaging = jax.tree.map(lambda a, b: jnp.where(adapting, a, b), updated, tuning.averaging)
        params = posterior.draw(state.theta, posterior.log_density(state.theta)[1], second)
        return (tuning._replace(averaging=averaging), state), (state.theta, info, params)

    def advance(index: jax.Array, carry: tuple) -> tuple:
        ahead, row = transition(carry[0], jax.random.fold_in(key_from(raw), index))
        return ahead, jax.tree.map(lambda record, x: record.at[index].set(x), carry[1], row)

    params = posterior.prior.params(state.theta).replace(beta=posterior.prior.beta_mean)
    row = (state.theta, Info(0.0, 0, False), params)
    blank = jax.tree.map(lambda x: jnp.zeros((CHUNK, *jnp.shape(x)), jnp.result_type(x)), row)
    (tuning, state), record = jax.lax.fori_loop(0, count, advance, ((tuning, state), blank))
    return tuning, state, record


def start_tuning(root: np.ndarray, step_size: float, target: float) -> Tuning:
    log_size, zero = np.log(step_size), np.float64(0)
    return Tuning(root, np.float64(target), (log_size, log_size, zero, np.int64(0), log_size + 1))


@dataclass(frozen=True, kw_only=True)
class NUTS:
    """NumPyro's No-U-Turn kernel, with a dense metric that the chains learn together.

    Args:
        draws: To keep from each chain. By default it runs until it has converged.
        warmup: Transitions before those, by default 300.
        chains: Their number.
        max_draws: Where a run with no `draws` stops.
        target_acceptance: Higher gives shorter steps, and fewer divergences.

    Example:
        >>> cr.NUTS(draws=500).chains
        4
    """

    draws: int | None = None
    warmup: int | None = None
    chains: int = 4
    max_draws: int = 5000
    target_acceptance: float = 0.85

    def __post_init__(self) -> None:
        check_counts(self, draws=1, warmup=0, chains=1, max_draws=1)
        if not (isinstance(self.target_acceptance, float) and 0 < self.target_acceptance < 1):
            raise CovregError(
                f"target_acceptance must lie between 0 and 1, not {self.target_acceptance!r}."
            )

    def sample(self, problem: Problem, random: np.random.Generator) -> Job[Draws]:
        laplace, *_ = yield from find_modes(problem, random)
        return (yield from self.sample_from(problem, laplace, random))

    def sample_from(
        self, problem: Problem, laplace: Laplace, random: np.random.Generator
    ) -> Job[Draws]:
        chains = _Chains(problem, laplace, random.spawn(self.chains))
        yield from chains.warm_up(_WARMUP if self.warmup is None else self.warmup, self)
        params = yield from collect(
            in_chunks(chains.advance),
            problem,
            chains=self.chains,
            draws=self.draws,
            max_draws=self.max_draws,
        )
        info = Info(*(np.concatenate(x, axis=1) for x in zip(*chains.infos, strict=True)))
        statistics = {
            "acceptance": float(info.acceptance.mean()),
            "gradients": laplace.evaluations + chains.gradients,
            "divergences": int(info.diverged.sum()),
        }
        doubt = (
            f"{info.diverged.mean():.0%} of the NUTS transitions diverged, so a part of the "
            "posterior may be missed. Use cr.NUTS(target_acceptance=0.95), or fewer terms."
        )
        doubts = (doubt,) if info.diverged.mean() > _TOLERATED_DIVERGENCES else ()
        return Draws(params, statistics, doubts=doubts)


class _Chains:
    def __init__(self, problem: Problem, laplace: Laplace, randoms: list) -> None:
        self._problem, self._randoms, self._root = problem, randoms, laplace.root
        self._states = stacked([State(*laplace.point[:3])] * len(randoms))
        self._tunings = stacked([start_tuning(self._root, 0.25, np.nan)] * len(randoms))
        self.infos: list[Info] = []
        self.gradients = 0

    def warm_up(self, total: int, settings: NUTS) -> Job[None]:
        done, size = 0, len(self._root)
        for share in _WINDOWS:
            self._retune(settings.target_acceptance)
            thetas = []
            while done < int(share * total):
                theta, _, _ = yield from self._run(
                    int(share * total) - done, "Warming up", done, total
                )
                thetas.append(theta)
                done += theta.shape[1]
            if share < 1 and thetas:
                # Chains may sit on opposite signs of Γ, so each is centred on its own mean.
                points = np.concatenate(thetas, axis=1)
                points = (points - points.mean(axis=1, keepdims=True)).reshape(-1, size)
                scatter = points.T @ points + 2 * size * self._root @ self._root.T
                self._root = np.linalg.cholesky(scatter / (len(points) + 2 * size))
        self._retune(np.nan)

    def advance(self, done: int, total: int) -> Job[Params]:
        _, info, params = yield from self._run(total - done, "Sampling", done, total)
        self.infos.append(info)
        return params

    def _retune(self, target: float) -> None:
        step_size = np.exp(self._tunings.averaging[1].mean())
        self._tunings = stacked([start_tuning(self._root, step_size, target)] * len(self._randoms))

    def _run(self, most: int, stage: str, done: int, total: int) -> Job[tuple]:
        count = min(most, self._problem.plan.chunk_length(GRADIENT_COST * _TYPICAL_STEPS, CHUNK))
        keys = stacked([raw_key(random) for random in self._randoms])
        chains = (self._tunings, self._states, keys, np.full(len(keys), count))
        call = self._problem.call(run_chunk, chains, chains=True)
        self._tunings, self._states, record = yield from calling(call, stage, done, total)
        record = taken(record, np.s_[:, :count])
        self.gradients += int(record[1].steps.sum())
        return record
