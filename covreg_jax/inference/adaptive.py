"""`cr.Adaptive`: many short Metropolis-Hastings chains around a learned mixture of t's, q.

A move with the Crank-Nicolson step 1 is an independent draw from q. A shorter one picks a component
by its share of q at the current point, and moves within it, which leaves q invariant. Where
posterior/q is large such moves are nearly all refused, so there a chain mostly takes random-walk
steps. The Hastings ratio includes the chance of choosing the move, and so each chain is exact.

A step is in two halves, between which the devices evaluate all the proposals at once.
"""

from dataclasses import dataclass, fields, replace
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from scipy.special import expit

from covreg_jax.covariances.params import Params
from covreg_jax.inference import evaluation
from covreg_jax.inference.chains import MCMC, collect, effective_draws
from covreg_jax.inference.evaluation import Density
from covreg_jax.inference.importance import Adaptation, Components, log_sum
from covreg_jax.inference.modes import FINE, find_modes
from covreg_jax.inference.nuts import NUTS
from covreg_jax.inference.optimisers import Laplace
from covreg_jax.inference.problem import Draws, Problem
from covreg_jax.inference.reparameterisation import along_ridge
from covreg_jax.runtime.jobs import Job, stacked, taken

_FIRST_ROUND, _LONGEST_WARMUP = 60, 2000  # likelihoods, for each dimension
_GROWTH = 1.2
_DRAWS_PER_EFFECTIVE = 4  # as a rule
_POWERS = (0.8, 1.0)  # of the posterior that the proposal follows, at the start and end of warm-up
_WEIGHT_THRESHOLD = np.log(30.0)  # times the mean of posterior/q
# Efficiencies of importance sampling at which to stop learning, and to give up for NUTS.
_GOOD, _POOR, _HOPELESS = 0.45, 0.015, 0.004
_MOST_THINNING = 32
_FAR_SHORT = 1.5  # the factor by which chains must grow
_BURN_IN = 3  # draws' worth of steps, under the final proposal

_LEAST_CHANCE = 0.04  # of each kind of move
_WALK_SCALE = 2.0
_SHORT_STEP = 0.6


@dataclass(frozen=True, kw_only=True)
class Adaptive(MCMC):
    """The default sampler: exact Metropolis-Hastings, with likelihoods in wide batches.

    Each chain is the draws of several independent walkers, one after another, and all walkers
    take their steps together. A draw is kept every few steps, at a spacing that warm-up chooses.

    Args:
        draws: To keep for each chain. By default it runs until it has converged.
        warmup: Metropolis steps for each chain. By default it ends once the proposal is good.
        chains: Their number.
        max_draws: Where a run with no `draws` stops.

    Example:
        >>> cr.Adaptive(draws=500)
        Adaptive(draws=500, warmup=None, chains=4, max_draws=5000)
    """

    likelihoods_per_draw: ClassVar[int] = 3

    def sample(self, problem: Problem, random: np.random.Generator) -> Job[Draws]:
        if problem.symmetry.has_sign_flip:
            problem = along_ridge(problem)
        elif problem.symmetry.sign_unidentified:
            (laplace,) = yield from find_modes(problem, random, several=False, tolerance=FINE)
            return (yield from self._by_gradients(problem, laplace, random))
        prior = problem.posterior.prior
        blank = np.zeros((1, prior.size))
        precompile = (problem.call(evaluation.density, blank), evaluation.params_call(prior, blank))
        thorough = problem.stopping is None
        search = replace(problem, by_differences=problem.plan.by_differences)
        modes = yield from find_modes(search, random, thorough=thorough, precompile=precompile)
        each = -(-problem.plan.walkers // self.chains)
        walkers = _Walkers(problem, modes, self.chains, min(each, self.draws or each), random)
        wanted = _DRAWS_PER_EFFECTIVE * effective_draws(problem)
        efficiency = yield from walkers.warm_up(
            None if self.warmup is None else self.warmup * self.chains,
            self.draws * self.chains if self.draws else wanted,
        )
        if self.warmup is None and efficiency < _POOR:
            return (yield from self._by_gradients(problem, modes[0], random))
        params = yield from collect(
            walkers.extend, problem, self.chains, self.draws, self.max_draws
        )
        gradients = sum(mode.evaluations for mode in modes)
        return Draws(params, walkers.statistics() | {"gradients": gradients})

    def _by_gradients(
        self, problem: Problem, laplace: Laplace, random: np.random.Generator
    ) -> Job[Draws]:
        nuts = NUTS(**{each.name: getattr(self, each.name) for each in fields(MCMC)})
        draws = yield from nuts.sample_from(problem, laplace, random)
        note = "No mixture fits this posterior well, so the adaptive sampler used NUTS moves."
        return draws._replace(notes=(note, *draws.notes))


class _Walkers:
    """Their states, and the moves that they now use."""

    def __init__(
        self,
        problem: Problem,
        modes: list[Laplace],
        chains: int,
        each: int,
        random: np.random.Generator,
    ) -> None:
        self._problem, self._chains, self._each, self._random = problem, chains, each, random
        # With few rows the posterior is far from normal, and with many a likelihood is expensive.
        df, width = (6.0, 1.3) if problem.plan.inexpensive else (12.0, 1.0)
        self._adaptation = Adaptation(modes, problem.symmetry.sign_flip, df, width)
        starts = stacked(
            [Density(m.point.theta, m.point.value, m.point.conditional) for m in modes]
        )
        self._state = taken(starts, np.arange(chains * each) % len(modes))
        self._moves, self._thinning = self._latest_moves(), 1
        self._steps = self._failures = 0
        self._acceptances: list[float] = []
        self._kept: list[tuple[np.ndarray, np.ndarray]] = []  # θ and β, by walker
        self._seen: list[tuple] = []  # since the proposal last changed: its draws, and the states

    def warm_up(self, likelihoods: int | None, draws: int) -> Job[float]:
        """Refit the proposal after rounds that grow, and give its efficiency."""
        adaptation, (count, size) = self._adaptation, self._state.theta.shape
        total = -(-(_LONGEST_WARMUP * size if likelihoods is None else likelihoods) // count)
        length, done = _FIRST_ROUND * size / count, 0
        recent: list[float] = []
        expected = total
        while done < total:
            self._moves = self._latest_moves()
            stop = total if done + 2 * length > total else done + max(round(length), 1)
            fresh, visited = [], []
            if likelihoods is None:
                usual = draws / count / max(recent, default=_POOR)
                expected = max(min(total, int(usual)), stop)
            for step in range(done, stop):
                trial, independent, _ = yield from self._step("Warming up", step, expected)
                fresh.append((trial.theta[independent], trial.value[independent]))
                visited.append(self._state[:2])
            done, length = stop, length * _GROWTH
            thetas, values = map(np.concatenate, zip(*fresh, strict=True))
            if len(values) <= 2 * size:
                continue
            adaptation.observe(thetas, values)
            recent, share = [*recent[-1:], adaptation.efficiency], done / total
            if likelihoods is None:
                if recent[-1] > _GOOD or (share > 0.15 and max(recent) < _HOPELESS):
                    break
                # Warm up for about as long as sampling would take with this proposal.
                share = max(share, done * count * max(recent) / draws)
            power = float(np.interp(share, (0, 1), _POWERS))
            adaptation.refit(power, *map(np.concatenate, zip(*visited, strict=True)))
            if share >= 1:
                break
        efficiency = max(recent, default=adaptation.efficiency)
        short_share = 0.0 if efficiency > 0.2 else 0.3 if efficiency > 0.05 else 0.6
        self._moves = self._latest_moves()._replace(short_share=short_share)
        self._thinning = int(np.clip(round(1 / efficiency), 1, _MOST_THINNING))
        return efficiency

    def extend(self, length: int) -> Job[Params]:
        """Each chain is its walkers' draws end to end, so that their autocorrelation shows."""
        prior, each = self._problem.posterior.prior, -(-length // self._each)
        if self._kept and each >= _FAR_SHORT * len(self._kept):
            self._relearn()
        for draw in range(len(self._kept) or -_BURN_IN, each):
            for _ in range(self._thinning):
                trial, fresh, chances = yield from self._step("Sampling", max(draw, 0), each)
                self._seen.append((trial.theta[fresh], trial.value[fresh], *self._state[:2]))
                self._acceptances.append(chances.mean())
            if draw >= 0:
                theta, _, conditional = self._state
                normal = self._random.standard_normal(conditional.shift.shape)
                self._kept.append((theta, evaluation.betas(prior, conditional, normal)))
        # Walkers' last draws are left out as needed to give the length that was asked for.
        wanted = (np.arange(each) * self._each + np.arange(self._each)[:, None] < length).ravel()
        thetas, betas = (
            np.stack(part, axis=1).reshape(self._chains, len(wanted), -1)[:, wanted]
            for part in zip(*self._kept, strict=True)
        )
        return (yield from evaluation.params_at(prior, thetas)).replace(beta=betas)

    def _relearn(self) -> None:
        """Chains that are far short have found a region that the proposal lacks, such as a tail."""
        thetas, values, *visited = map(np.concatenate, zip(*self._seen, strict=True))
        if len(values) > 2 * thetas.shape[1]:
            self._adaptation.observe(thetas, values)
            self._adaptation.refit(_POWERS[0], *visited)
            self._moves = self._latest_moves()._replace(short_share=self._moves.short_share)
            self._seen = []

    def statistics(self) -> dict[str, float]:
        return {
            "acceptance": float(np.mean(self._acceptances)),
            "thinning": self._thinning,
            "walkers": len(self._state.value),
            "likelihoods": self._steps,
            "failed_factorisations": self._failures,
        }

    def _latest_moves(self) -> "Moves":
        threshold = self._adaptation.log_mean_weight + _WEIGHT_THRESHOLD
        return Moves(self._adaptation.mixture.components(), threshold)

    def _step(self, *progress: object) -> Job[tuple[Density, np.ndarray, np.ndarray]]:
        """The trials, which of them were independent draws, and their chances of acceptance."""
        state, moves = self._state, self._moves
        proposals = propose(moves, state.theta, state.value, self._random)
        trial = yield from evaluation.densities(self._problem, proposals.theta, *progress)
        chances = acceptance(moves, proposals, state.value, trial.value)
        accepted = self._random.random(len(chances)) < chances
        self._state = jax.tree.map(
            lambda new, old: np.where(accepted, new.T, old.T).T, trial, state
        )
        self._steps += len(chances)
        self._failures += int(np.isinf(trial.value).sum())
        return trial, proposals.independent, chances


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
    innovation = (q.chols[k] @ random.standard_normal((count, size, 1)))[..., 0]
    proposed = q.centres[k] + kept[:, None] * (theta - q.centres[k]) + scale[:, None] * innovation
    backward = _log_choosing(walked, walking, scores[k, chains], log_q)
    return Proposals(proposed, k, walked, independent, backward)


def acceptance(
    moves: Moves, proposals: Proposals, value: np.ndarray, proposed_value: np.ndarray
) -> np.ndarray:
    """min(1, p(θ') g(θ') / p(θ) g(θ)), for the g of `_log_choosing`."""
    scores = moves.components.parts(proposals.theta)[1]
    log_q, score = log_sum(scores), scores[proposals.component, np.arange(len(value))]
    walking = _chance_of_walking(moves, proposed_value, log_q)
    hastings = _log_choosing(proposals.walked, walking, score, log_q) - proposals.log_backward
    return np.exp(np.minimum(proposed_value - value + hastings, 0.0))


def _log_choosing(
    walked: np.ndarray, walking: np.ndarray, score: np.ndarray, log_q: np.ndarray
) -> np.ndarray:
    """log g: for a walk, the chance of it and of its component; otherwise, that chance over q."""
    return np.where(walked, np.log(walking) + score, np.log1p(-walking)) - log_q


def _chance_of_walking(moves: Moves, value: np.ndarray, log_q: np.ndarray) -> np.ndarray:
    stuck = expit(value - log_q - moves.weight_threshold)
    return _LEAST_CHANCE + (1 - 2 * _LEAST_CHANCE) * stuck
