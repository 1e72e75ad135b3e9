"""One iteration of Sampler 4, as a pure function of a state and a key."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.inference.gibbs import conjugate, proposals
from covreg_jax.inference.gibbs.proposals import VARIANCE_MOVES
from covreg_jax.inference.gibbs.variates import Variates, draw_variates
from covreg_jax.inference.mcmc.chains import key_from
from covreg_jax.inference.posterior import Posterior
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.protocol import log_likelihood

CHUNK = 100


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tuning:
    root: Any  # block-diagonal by move: a random walk's step is root · normal
    sigma_hat: Any  # for the inverse-Wishart proposal of Ψ; None for the random walk
    conjugate: Any  # whether to try steps 3 to 5
    width: int = field(default=1, metadata={"static": True})  # proposals evaluated at once


class State(NamedTuple):
    theta: Any
    beta: Any
    walk_variances: Any  # steps 3 to 5 were not taken, so the next sweep starts with τ² and σ0²


class Info(NamedTuple):
    normal: Any  # behind the random walks' steps
    acceptance: Any  # each move's probability; NaN if it was not tried
    failures: Any  # of Cholesky factors of K
    value: Any  # log N(z; Xβ, K) + log p(θ) after step 2


def init(posterior: Posterior, theta: np.ndarray) -> State:
    return State(np.asarray(theta, float), posterior.prior.beta_mean, np.False_)


def step(posterior: Posterior, tuning: Tuning, state: State, key: jax.Array) -> tuple[State, Info]:
    noise = draw_variates(posterior, key)
    state, value = _draw_beta(posterior, state, noise.beta)
    theta, info = _sweep(posterior, tuning, state, value, noise)
    theta, singular = jax.lax.cond(
        tuning.conjugate,
        lambda: conjugate.update_variances(posterior, theta, state.beta, noise),
        lambda: (theta, jnp.array(True)),
    )
    return State(theta, state.beta, singular), info


def _draw_beta(posterior: Posterior, state: State, normal: jax.Array) -> tuple[State, jax.Array]:
    """Step 1. The density at the new β follows from Bayes' rule, with no second factor of K."""
    prior, (marginal, conditional) = posterior.prior, posterior.log_density(state.theta)
    beta = posterior.beta(conditional, normal)
    scaled = (beta - prior.beta_mean) / prior.beta_sd
    change = cholesky.log_determinant(conditional.chol) - normal @ normal + scaled @ scaled
    defined = jnp.isfinite(value := marginal + change / 2)
    state = state._replace(beta=jnp.where(defined, beta, state.beta))
    return state, jnp.where(defined, value, -jnp.inf)


def _sweep(
    posterior: Posterior, tuning: Tuning, state: State, value: jax.Array, noise: Variates
) -> tuple[jax.Array, Info]:
    """Step 2. Of the proposals evaluated at once, those after the first acceptance are dropped.

    They are evaluated again from the new state, so the chain is the same for any width.
    """
    prior, steps = posterior.prior, tuning.root @ noise.steps
    proposed, hastings = proposals.propose(
        prior, state.theta, steps, tuning.sigma_hat, noise.wishart
    )
    block_index, count, lanes = (
        proposals.block_index(prior),
        len(hastings),
        jnp.arange(tuning.width),
    )

    def log_density(theta: jax.Array) -> jax.Array:
        params = prior.params(theta).replace(beta=state.beta)
        return log_likelihood(posterior.system, params) + prior.log_density(theta)

    def judge(carry: tuple[jax.Array, jax.Array, Info]) -> tuple[jax.Array, jax.Array, Info]:
        first, theta, info = carry
        moves = first + lanes
        trials = jnp.where(block_index == moves[:, None], proposed, theta)
        values = jax.vmap(log_density)(trials) if len(lanes) > 1 else log_density(trials[0])[None]
        ratios = values - info.value + hastings[moves]
        ratios = jnp.where(jnp.isfinite(values) & ~jnp.isnan(ratios), ratios, -jnp.inf)
        accepted = (noise.moves[moves] < ratios) & (moves < count)
        moved = accepted.any()
        last = jnp.where(moved, accepted.argmax(), len(lanes) - 1)
        judged = (lanes <= last) & (moves < count)
        chances = jnp.exp(jnp.minimum(ratios, 0))
        places = jnp.where(judged, moves, count)
        info = info._replace(
            acceptance=info.acceptance.at[places].set(chances, mode="drop"),
            failures=info.failures + jnp.sum(judged & jnp.isnan(values)),
            value=jnp.where(moved, values[last], info.value),
        )
        return first + last + 1, jnp.where(moved, trials[last], theta), info

    first = jnp.where(state.walk_variances, 0, VARIANCE_MOVES).astype(int)
    info = Info(noise.steps, jnp.full(count, jnp.nan), jnp.isinf(value).astype(int), value)
    return jax.lax.while_loop(lambda carry: carry[0] < count, judge, (first, state.theta, info))[1:]


class Record(NamedTuple):
    params: Params
    acceptance: Any
    failures: Any
    value: Any


def run_chunk(posterior: Posterior, chain: tuple) -> tuple[Tuning, State, Record]:
    """`count` iterations, at most CHUNK. Steps adapt unless `age`, the number so far, is NaN."""
    prior, (tuning, state, raw, count, age) = posterior.prior, chain

    def advance(index: jax.Array, carry: tuple) -> tuple:
        root, state, rows = carry
        key = jax.random.fold_in(key_from(raw), index)
        state, info = step(posterior, replace(tuning, root=root), state, key)
        learned = proposals.adapted(prior, root, info.normal, info.acceptance, age + index)
        row = (state.theta, state.beta, info.acceptance, info.failures, info.value)
        rows = tuple(column.at[index].set(x) for column, x in zip(rows, row, strict=True))
        return jnp.where(jnp.isnan(age), root, learned), state, rows

    moves = proposals.block_index(prior).max() + 1
    blank = tuple(
        jnp.zeros((CHUNK, *shape)) for shape in ((prior.size,), state.beta.shape, (moves,), (), ())
    )
    root, state, rows = jax.lax.fori_loop(0, count, advance, (tuning.root, state, blank))
    params = jax.vmap(prior.params)(rows[0]).replace(beta=rows[1])
    return replace(tuning, root=root), state, Record(params, *rows[2:])
