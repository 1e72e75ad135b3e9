"""One Metropolis-Hastings step of many chains, around a mixture of t distributions, q.

A move with the Crank-Nicolson step 1 is an independent draw from q. A shorter one picks a component
by its share of q at the current point, and moves within it, which leaves q invariant. Where
posterior/q is large such moves are nearly all refused, so there a chain mostly takes random-walk
steps. The Hastings ratio includes the chance of choosing the move, and so each chain is exact.

The step is in two halves, between which the devices evaluate all the proposals at once.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from covreg_jax.inference.adaptive.t_mixture import Components, log_sum

_LEAST_CHANCE = 0.04  # of each kind of move
_WALK_SCALE = 2.0
_SHORT_STEP = 0.6


class Moves(NamedTuple):
    components: Components
    weight_threshold: float  # the log of posterior/q at which half the moves are random walks
    short_share: float = 0.0  # of the other moves


class Proposals(NamedTuple):
    """Arrays by chain."""

    theta: np.ndarray
    component: np.ndarray
    walked: np.ndarray
    independent: np.ndarray
    log_backward: np.ndarray  # the current point's part of the Hastings ratio


def propose(
    moves: Moves, theta: np.ndarray, value: np.ndarray, random: np.random.Generator
) -> Proposals:
    q, (count, size), chains = moves.components, theta.shape, np.arange(len(theta))
    squares, scores = q.parts(theta)
    log_q = log_sum(scores)
    walking = _chance_of_walking(moves, value, log_q)
    kind, short, choice = random.random((3, count))
    walked = kind < walking
    independent = ~walked & (short >= moves.short_share)
    odds = np.where(independent, q.weights[:, None], np.exp(scores - log_q))
    k = (odds.cumsum(axis=0)[:-1] < choice).sum(axis=0)
    # A t is a normal with a random scale, which a short move draws given the current point.
    chi_square = random.chisquare(np.where(independent, q.df, q.df + size))
    scale = np.sqrt((q.df + np.where(independent, 0.0, squares[k, chains])) / chi_square)
    kinds = [walked, independent]
    scale = np.select(kinds, [_WALK_SCALE / np.sqrt(size), scale], _SHORT_STEP * scale)
    kept = np.select(kinds, [1.0, 0.0], np.sqrt(1 - _SHORT_STEP**2))
    shock = (q.chols[k] @ random.standard_normal((count, size, 1)))[..., 0]
    proposed = q.centres[k] + kept[:, None] * (theta - q.centres[k]) + scale[:, None] * shock
    backward = _log_choosing(walked, walking, scores[k, chains], log_q)
    return Proposals(proposed, k, walked, independent, backward)


def acceptance(
    moves: Moves, proposals: Proposals, value: np.ndarray, proposed_value: np.ndarray
) -> np.ndarray:
    """min(1, p(θ') g(θ') / p(θ) g(θ)), for the g of `_log_choosing`."""
    scores = moves.components.parts(proposals.theta)[1]
    log_q, own = log_sum(scores), scores[proposals.component, np.arange(len(value))]
    walking = _chance_of_walking(moves, proposed_value, log_q)
    hastings = _log_choosing(proposals.walked, walking, own, log_q) - proposals.log_backward
    return np.exp(np.minimum(proposed_value - value + hastings, 0.0))


def _log_choosing(
    walked: np.ndarray, walking: np.ndarray, score: np.ndarray, log_q: np.ndarray
) -> np.ndarray:
    """log g: for a walk, the chance of it and of its component; otherwise, that chance over q."""
    return np.where(walked, np.log(walking) + score, np.log1p(-walking)) - log_q


def _chance_of_walking(moves: Moves, value: np.ndarray, log_q: np.ndarray) -> np.ndarray:
    stuck = expit(value - log_q - moves.weight_threshold)
    return _LEAST_CHANCE + (1 - 2 * _LEAST_CHANCE) * stuck
