"""One iteration of Sampler 4 of Risser and Calder (2015), as a pure function of a state and a key.

With K = Ω + τ²I, where Ω is the matrix of the process's covariance, and Y includes the mean Xβ:

1. Draw β | z from its normal conditional, with Y integrated out.
2. Update each element of Γ, then Ψ, then each element of α, by Metropolis-Hastings on N(z; Xβ, K).
3. Draw Y | z from its normal conditional.
4. Draw τ² ~ inverse-gamma(a + n/2, b + ½ |z − Y|²).
5. Draw σ0² ~ inverse-gamma(a + n/2, b + ½ (Y − Xβ)'(Ω/σ0²)⁻¹(Y − Xβ)).

The proposals and steps 3 to 5 are in `moves`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.inference.gibbs.moves import (
    VARIANCE_MOVES,
    Variates,
    adapted,
    block_index,
    draw_variates,
    propose,
    update_variances,
)
from covreg_jax.inference.mcmc.chains import iterate
from covreg_jax.inference.posterior import Posterior
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.protocol import log_likelihood

CHUNK = 100

# From a key, a parameter's coordinates and their log conditional density, to new coordinates.
CustomStep = Callable[[jax.Array, jax.Array, Callable[[jax.Array], jax.Array]], jax.Array]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tuning:
    root: Any  # block-diagonal by move: a random walk's step is root · normal
    sigma_hat: Any  # for the inverse-Wishart proposal of Ψ; None for the random walk
    conjugate: Any  # whether to try steps 3 to 5
    width: int = field(default=1, metadata={"static": True})  # proposals evaluated at once
    custom: tuple[tuple[str, CustomStep], ...] = field(default=(), metadata={"static": True})


class State(NamedTuple):
    theta: Any
    beta: Any
    walk_variances: Any  # steps 3 to 5 were not taken, so the next sweep starts with τ² and σ0²


class Info(NamedTuple):
    """What happened in one iteration.

    Attributes:
        normal: The variates behind the random walks' steps.
        acceptance: Each Metropolis-Hastings move's probability. NaN if it was not tried.
        failures: The number of proposals for which K had no Cholesky factor.
        value: log N(z; Xβ, K) + log p(θ) after step 2.
    """

    normal: Any
    acceptance: Any
    failures: Any
    value: Any


def init(posterior: Posterior, theta: np.ndarray) -> State:
    return State(np.asarray(theta, float), posterior.prior.beta_mean, np.False_)


def step(posterior: Posterior, tuning: Tuning, state: State, key: jax.Array) -> tuple[State, Info]:
    variates, custom = draw_variates(posterior, key), dict(tuning.custom)
    keys = {name: jax.random.fold_in(key, 100 + k) for k, name in enumerate(custom)}
    if "beta" in custom:
        state, value = _custom_beta(posterior, state, custom.pop("beta"), keys["beta"])
    else:
        state, value = _draw_beta(posterior, state, variates.beta)
    theta, info = _sweep(posterior, tuning, state, value, variates)
    for name, update in custom.items():
        theta = _custom_step(posterior, theta, state.beta, name, update, keys[name])
    if custom:
        info = info._replace(value=_given_beta(posterior, state.beta, theta))
    theta, singular = jax.lax.cond(
        tuning.conjugate,
        lambda: update_variances(posterior, theta, state.beta, variates, skip=custom),
        lambda: (theta, jnp.array(True)),
    )
    return State(theta, state.beta, singular), info


def _given_beta(posterior: Posterior, beta: jax.Array, theta: jax.Array) -> jax.Array:
    """log N(z; Xβ, K) + log p(θ)."""
    params = posterior.prior.params(theta).replace(beta=beta)
    return log_likelihood(posterior.system, params) + posterior.prior.log_density(theta)


def _custom_step(
    posterior: Posterior, theta: Any, beta: jax.Array, name: str, update: CustomStep, key: jax.Array
) -> jax.Array:
    part = posterior.prior.slices[name]

    def log_density(u: jax.Array) -> jax.Array:
        value = _given_beta(posterior, beta, theta.at[part].set(u))
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    return theta.at[part].set(update(key, theta[part], log_density))


def _custom_beta(
    posterior: Posterior, state: State, update: CustomStep, key: jax.Array
) -> tuple[State, jax.Array]:
    def log_density(beta: jax.Array) -> jax.Array:
        scaled = (beta - posterior.prior.beta_mean) / posterior.prior.beta_sd
        return _given_beta(posterior, beta, state.theta) - scaled @ scaled / 2

    beta = update(key, state.beta, log_density)
    return state._replace(beta=beta), _given_beta(posterior, beta, state.theta)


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
    posterior: Posterior, tuning: Tuning, state: State, value: jax.Array, variates: Variates
) -> tuple[jax.Array, Info]:
    """Step 2. Of the proposals evaluated at once, those after the first acceptance are dropped.

    They are evaluated again from the new state, so the chain is the same for any width.
    """
    prior, steps = posterior.prior, tuning.root @ variates.steps
    proposed, hastings = propose(prior, state.theta, steps, tuning.sigma_hat, variates.wishart)
    move_of, offsets = block_index(prior), jnp.arange(tuning.width)
    replaced = [move_of[prior.slices[name]] for name, _ in tuning.custom if name != "beta"]
    order = np.setdiff1d(move_of, np.concatenate([[], *replaced]))
    count, log_density = len(order), partial(_given_beta, posterior, state.beta)

    def evaluate(carry: tuple[jax.Array, jax.Array, Info]) -> tuple[jax.Array, jax.Array, Info]:
        first, theta, info = carry
        positions = first + offsets
        moves = jnp.append(order, len(hastings))[jnp.minimum(positions, count)]
        trials = jnp.where(move_of == moves[:, None], proposed, theta)
        values = jax.vmap(log_density)(trials) if len(offsets) > 1 else log_density(trials[0])[None]
        ratios = values - info.value + hastings[moves]
        ratios = jnp.where(jnp.isfinite(values) & ~jnp.isnan(ratios), ratios, -jnp.inf)
        accepted = (variates.moves[moves] < ratios) & (positions < count)
        moved = accepted.any()
        last = jnp.where(moved, accepted.argmax(), len(offsets) - 1)
        reached = (offsets <= last) & (positions < count)
        chances = jnp.exp(jnp.minimum(ratios, 0))
        places = jnp.where(reached, moves, len(hastings))
        info = info._replace(
            acceptance=info.acceptance.at[places].set(chances, mode="drop"),
            failures=info.failures + jnp.sum(reached & jnp.isnan(values)),
            value=jnp.where(moved, values[last], info.value),
        )
        return first + last + 1, jnp.where(moved, trials[last], theta), info

    first = jnp.where(state.walk_variances, 0, np.sum(order < VARIANCE_MOVES)).astype(int)
    info = Info(
        variates.steps, jnp.full(len(hastings), jnp.nan), jnp.isinf(value).astype(int), value
    )
    return jax.lax.while_loop(lambda carry: carry[0] < count, evaluate, (first, state.theta, info))[
        1:
    ]


class Record(NamedTuple):
    params: Params
    acceptance: Any
    failures: Any
    value: Any


def run_chunk(posterior: Posterior, chain: tuple) -> tuple[tuple[Tuning, State], Record]:
    """`count` iterations, at most CHUNK. Steps adapt unless `age`, the number so far, is NaN."""
    prior, ((tuning, state), raw, count, age) = posterior.prior, chain

    def advance(carry: tuple, key: jax.Array, index: jax.Array) -> tuple:
        root, state = carry
        state, info = step(posterior, replace(tuning, root=root), state, key)
        learned = adapted(prior, root, info.normal, info.acceptance, age + index)
        row = (state.theta, state.beta, info.acceptance, info.failures, info.value)
        return (jnp.where(jnp.isnan(age), root, learned), state), row

    row = (state.theta, state.beta, np.zeros(block_index(prior).max() + 1), 0.0, 0.0)
    (root, state), rows = iterate(advance, (tuning.root, state), row, raw, count, CHUNK)
    params = jax.vmap(prior.params)(rows[0]).replace(beta=rows[1])
    return (replace(tuning, root=root), state), Record(params, *rows[2:])
