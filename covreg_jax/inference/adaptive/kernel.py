"""Metropolis-Hastings around a mixture of t distributions, q, that imitates the posterior.

A move of reach 1 is an independent draw from q. A shorter one picks a component by its share of q
at the current point, and takes a Crank-Nicolson step within it, which leaves q invariant. Where
posterior/q is large such moves are nearly all refused, so there the chain mostly takes random-walk
steps. The Hastings ratio includes the chance of choosing the move, and so the chain is exact.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.inference.adaptive.t_mixture import Proposal
from covreg_jax.inference.posterior import Conditional, Posterior

CHUNK = 512
_LEAST_CHANCE = 0.04  # of each kind of move
_WALK_SCALE = 2.0


class Moves(NamedTuple):
    proposal: Proposal
    sticky: Any  # the log of posterior/q at which half the moves are random-walk steps


class State(NamedTuple):
    theta: Any
    value: Any
    conditional: Conditional


class Info(NamedTuple):
    theta: Any
    value: Any
    beta: Any
    acceptance: Any  # NaN if the trial's covariance had no Cholesky factor
    trial: Any
    trial_value: Any
    walked: Any


class Variates(NamedTuple):
    """A step's randomness. Drawn on the host, it leaves less to compile."""

    reach: Any
    uniform: Any
    chi_square: Any
    normal: Any
    beta: Any


def draw_variates(
    random: np.random.Generator, reach: np.ndarray, proposal: Proposal, betas: int
) -> Variates:
    count, size = len(reach), proposal.centres.shape[1]
    return Variates(
        reach,
        random.random((count, 3)),
        random.chisquare(np.where(reach == 1, proposal.df, proposal.df + size)),
        random.standard_normal((count, size)),
        random.standard_normal((count, betas)),
    )


def step(posterior: Posterior, moves: Moves, state: State, noise: Variates) -> tuple[State, Info]:
    proposal, (kind, choice, threshold) = moves.proposal, noise.uniform
    here = _survey(moves, state)
    walk = kind < here.walking
    fresh = (noise.reach == 1) & ~walk
    odds = jnp.exp(jnp.where(fresh, proposal.log_weights, here.scores - here.log_q))
    k = jnp.sum(jnp.cumsum(odds)[:-1] < choice)
    # A t is a normal with a random scale, which is drawn here given the current point.
    scale = noise.reach * jnp.sqrt((proposal.df + ~fresh * here.squares[k]) / noise.chi_square)
    scale = jnp.where(walk, _WALK_SCALE / np.sqrt(len(state.theta)), scale)
    kept = jnp.where(walk, 1.0, jnp.sqrt(1 - noise.reach**2)) * (state.theta - proposal.centres[k])
    theta = proposal.centres[k] + kept + scale * (proposal.roots[k] @ noise.normal)

    trial = State(theta, *posterior.log_density(theta))
    there = _survey(moves, trial)
    hastings = here.log_q - there.log_q
    hastings += jnp.where(
        walk,
        there.scores[k] - here.scores[k] + jnp.log(there.walking / here.walking),
        jnp.log((1 - there.walking) / (1 - here.walking)),
    )
    log_ratio = jnp.where(trial.value < jnp.inf, trial.value - state.value + hastings, jnp.nan)
    acceptance = jnp.exp(jnp.minimum(log_ratio, 0.0))
    state = jax.tree.map(lambda a, b: jnp.where(threshold < acceptance, a, b), trial, state)
    beta = posterior.beta(state.conditional, noise.beta)
    return state, Info(state.theta, state.value, beta, acceptance, theta, trial.value, walk)


def run_chunk(
    posterior: Posterior, moves: Moves, state: State, noise: Variates, count: Any
) -> tuple[State, Info, Params]:
    """The first `count` steps that `noise` has room for. The rest of the record is blank."""

    def advance(index: jax.Array, carry: tuple[State, Info]) -> tuple[State, Info]:
        state, info = step(posterior, moves, carry[0], jax.tree.map(lambda x: x[index], noise))
        return state, jax.tree.map(lambda record, x: record.at[index].set(x), carry[1], info)

    points, numbers = jnp.zeros_like(noise.normal), jnp.zeros_like(noise.reach)
    blank = Info(points, numbers, 0 * noise.beta, numbers, points, numbers, numbers > 0)
    state, record = jax.lax.fori_loop(0, count, advance, (state, blank))
    return state, record, jax.vmap(posterior.prior.params)(record.theta).replace(beta=record.beta)


class _Survey(NamedTuple):
    squares: jax.Array  # each component's squared distance
    scores: jax.Array  # the log of each component's part of q
    log_q: jax.Array
    walking: jax.Array  # the chance of a random-walk step


def _survey(moves: Moves, state: State) -> _Survey:
    proposal, theta = moves.proposal, state.theta
    white = jnp.sum(proposal.inverse_roots * (theta - proposal.centres)[:, None, :], axis=-1)
    squares = jnp.sum(white**2, axis=-1)
    scores = proposal.log_heights - (proposal.df + len(theta)) / 2 * jnp.log1p(
        squares / proposal.df
    )
    log_q = jax.nn.logsumexp(scores)
    stuck = jax.nn.sigmoid(state.value - log_q - moves.sticky)
    return _Survey(squares, scores, log_q, _LEAST_CHANCE + (1 - 2 * _LEAST_CHANCE) * stuck)
