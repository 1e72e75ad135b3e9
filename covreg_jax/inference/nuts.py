"""`cr.NUTS`: NumPyro's No-U-Turn kernel, with a dense metric that the chains learn together."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.errors import CovregError
from covreg_jax.inference.chains import MCMC, Chains, iterate
from covreg_jax.inference.modes import find_modes
from covreg_jax.inference.optimisers import Laplace
from covreg_jax.inference.problem import GRADIENT_COST, Draws, Posterior, Problem
from covreg_jax.runtime.jobs import Call, Job, concatenated, stacked

CHUNK = 32
_FIRST_STEP = 0.25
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


class Record(NamedTuple):
    theta: Any
    info: Info
    params: Params


def run_chunk(posterior: Posterior, chain: tuple) -> tuple[tuple[Tuning, State], Record]:
    """`count` transitions, at most CHUNK, each recorded with a draw of β."""
    from numpyro.infer.hmc_util import dual_averaging

    def transition(carry: tuple, key: jax.Array, _: jax.Array) -> tuple[tuple, Record]:
        (tuning, state), (first, second) = carry, jax.random.split(key)
        adapting = ~jnp.isnan(tuning.target)
        step_size = jnp.exp(jnp.where(adapting, tuning.averaging[0], tuning.averaging[1]))
        state, info = step(posterior, tuning.root, step_size, state, first)
        updated = dual_averaging()[1](tuning.target - info.acceptance, tuning.averaging)
        averaging = jax.tree.map(lambda a, b: jnp.where(adapting, a, b), updated, tuning.averaging)
        params = posterior.draw(state.theta, posterior.log_density(state.theta)[1], second)
        return (tuning._replace(averaging=averaging), state), Record(state.theta, info, params)

    (tuning, state), raw, count = chain
    params = posterior.prior.params(state.theta).replace(beta=posterior.prior.beta_mean)
    row = Record(state.theta, Info(0.0, 0, False), params)
    return iterate(transition, (tuning, state), row, raw, count, CHUNK)


def start_tuning(root: np.ndarray, step_size: float, target: float) -> Tuning:
    log_size, zero = np.log(step_size), np.float64(0)
    return Tuning(root, np.float64(target), (log_size, log_size, zero, np.int64(0), log_size + 1))


@dataclass(frozen=True, kw_only=True)
class NUTS(MCMC):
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

    target_acceptance: float = 0.85

    likelihoods_per_draw: ClassVar[int] = 15 * GRADIENT_COST

    def __post_init__(self) -> None:
        super().__post_init__()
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
        tuning = start_tuning(laplace.root, _FIRST_STEP, self.target_acceptance)
        state = stacked([(tuning, State(*laplace.point[:3]))] * self.chains)
        length = problem.plan.chunk_length(GRADIENT_COST * _TYPICAL_STEPS, CHUNK)
        return _Chains(problem, state, random.spawn(self.chains), length, laplace).run(self)


@dataclass(eq=False)
class _Chains(Chains[Record]):
    laplace: Laplace

    usual_warmup: ClassVar[int] = 300
    windows: ClassVar[tuple[float, ...]] = (0.1, 0.3, 0.75, 1.0)

    def call(self, keys: np.ndarray, counts: np.ndarray, adapted: float) -> Call:
        return self.problem.call(run_chunk, (self.state, keys, counts), chains=True)

    def end_window(self, records: list[Record], *, last: bool) -> None:
        """All go on with their mean step size. Until the last window, the metric is renewed."""
        tunings, states = self.state
        root, size = tunings.root[0], len(tunings.root[0])
        if records and not last:
            # Chains may sit on opposite signs of Γ, so each is centred on its own mean.
            points = concatenated(records, axis=1).theta
            points = (points - points.mean(axis=1, keepdims=True)).reshape(-1, size)
            scatter = points.T @ points + 2 * size * root @ root.T
            root = np.linalg.cholesky(scatter / (len(points) + 2 * size))
        target = np.nan if last else tunings.target[0]
        tuning = start_tuning(root, np.exp(tunings.averaging[1].mean()), target)
        self.state = stacked([tuning] * len(self.randoms)), states

    def result(self, params: Params, warmup: list[Record], record: Record) -> Draws:
        steps, info = sum(int(each.info.steps.sum()) for each in (*warmup, record)), record.info
        statistics = {
            "acceptance": float(info.acceptance.mean()),
            "gradients": self.laplace.evaluations + steps,
            "divergences": int(info.diverged.sum()),
        }
        doubt = (
            f"{info.diverged.mean():.0%} of the NUTS transitions diverged, so a part of the "
            "posterior may be missed. Use cr.NUTS(target_acceptance=0.95), or fewer terms."
        )
        doubts = (doubt,) if info.diverged.mean() > _TOLERATED_DIVERGENCES else ()
        return Draws(params, statistics, doubts=doubts)
