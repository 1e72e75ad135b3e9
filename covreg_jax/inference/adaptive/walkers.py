"""Many short Metropolis-Hastings chains that step together, and the warm-up of their proposal."""

import jax
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.inference import evaluation
from covreg_jax.inference.adaptive import kernel
from covreg_jax.inference.adaptive.adaptation import Adaptation
from covreg_jax.inference.adaptive.correction import Correction
from covreg_jax.inference.evaluation import Density
from covreg_jax.inference.optimize.laplace import Laplace
from covreg_jax.inference.problem import Problem
from covreg_jax.runtime.jobs import Job, stacked, taken

_FIRST_ROUND, _LONGEST_WARMUP = 60, 2000  # likelihoods, for each dimension
_GROWTH = 1.2
_POWERS = (0.8, 1.0)  # of the posterior that the proposal follows, at the start and end of warm-up
_WEIGHT_THRESHOLD = np.log(30.0)  # times the mean of posterior/q
_GOOD, _HOPELESS = 0.45, 0.004  # efficiencies of importance sampling at which to stop learning
_MOST_THINNING = 32
_BURN_IN = 3  # draws' worth of steps, under the final proposal


class Walkers:
    """Their states, and the moves that they now use."""

    def __init__(
        self,
        problem: Problem,
        modes: list[Laplace],
        chains: int,
        each: int,
        random: np.random.Generator,
        correction: Correction | None = None,
    ) -> None:
        self._correction = correction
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

    def warm_up(self, likelihoods: int | None, draws: int) -> Job[float]:
        """Refit the proposal after rounds that grow, and give its efficiency."""
        adaptation, (count, size) = self._adaptation, self._state.theta.shape
        total = -(-(_LONGEST_WARMUP * size if likelihoods is None else likelihoods) // count)
        length, done = _FIRST_ROUND * size / count, 0
        recent: list[float] = []
        while done < total:
            self._moves = self._latest_moves()
            stop = total if done + 2 * length > total else done + max(round(length), 1)
            fresh, visited = [], []
            for step in range(done, stop):
                trial, independent, _ = yield from self._step("Warming up", step, total)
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
            if self._correction and self._correction.wants_more(adaptation.effective):
                yield from self._correct(self._correction, _POWERS[0])
                visited = [self._state[:2]]
            power = float(np.interp(share, (0, 1), _POWERS))
            adaptation.refit(power, *map(np.concatenate, zip(*visited, strict=True)))
            if share >= 1:
                break
        while self._correction and not self._correction.checked:
            yield from self._correct(self._correction, 1.0)
            adaptation.refit(1.0, *self._state[:2])
        efficiency = max(recent, default=adaptation.efficiency)
        short_share = 0.0 if efficiency > 0.2 else 0.3 if efficiency > 0.05 else 0.6
        self._moves = self._latest_moves()._replace(short_share=short_share)
        self._thinning = int(np.clip(round(1 / efficiency), 1, _MOST_THINNING))
        return efficiency

    def extend(self, length: int) -> Job[Params]:
        """Each chain is its walkers' draws end to end, so that their autocorrelation shows."""
        prior, each = self._problem.posterior.prior, -(-length // self._each)
        for draw in range(len(self._kept) or -_BURN_IN, each):
            for _ in range(self._thinning):
                *_, chances = yield from self._step("Sampling", max(draw, 0), each)
                self._acceptances.append(chances.mean())
            if draw >= 0:
                theta, _, conditional = self._state
                normal = self._random.standard_normal(conditional.shift.shape)
                normal = self._correction.beta_variates(normal) if self._correction else normal
                self._kept.append((theta, evaluation.betas(prior, conditional, normal)))
        # Walkers' last draws are left out as needed to give the length that was asked for.
        wanted = (np.arange(each) * self._each + np.arange(self._each)[:, None] < length).ravel()
        thetas, betas = (
            np.stack(part, axis=1).reshape(self._chains, len(wanted), -1)[:, wanted]
            for part in zip(*self._kept, strict=True)
        )
        return (yield from evaluation.params_at(prior, thetas)).replace(beta=betas)

    def statistics(self) -> dict[str, float]:
        return {
            "acceptance": float(np.mean(self._acceptances)),
            "thinning": self._thinning,
            "walkers": len(self._state.value),
            "likelihoods": self._steps,
            "failed_factorisations": self._failures,
        }

    def _correct(self, correction: Correction, power: float) -> Job[None]:
        """Learn from exact likelihoods at draws from posterior^`power`."""
        adaptation, state = self._adaptation, self._state
        before = correction(adaptation.points), correction(state.theta)
        thetas = adaptation.resample(correction.batch, power, self._random)
        yield from correction.learn(thetas, final=power == 1)
        adaptation.shift(correction(adaptation.points) - before[0])
        self._state = state._replace(value=state.value + correction(state.theta) - before[1])

    def _latest_moves(self) -> kernel.Moves:
        threshold = self._adaptation.log_mean_weight + _WEIGHT_THRESHOLD
        return kernel.Moves(self._adaptation.mixture.components(), threshold)

    def _step(self, *progress: object) -> Job[tuple[Density, np.ndarray, np.ndarray]]:
        """The trials, which of them were independent draws, and their chances of acceptance."""
        state, moves = self._state, self._moves
        proposals = kernel.propose(moves, state.theta, state.value, self._random)
        trial = yield from evaluation.densities(self._problem, proposals.theta, *progress)
        if self._correction:
            trial = trial._replace(value=trial.value + self._correction(trial.theta))
        chances = kernel.acceptance(moves, proposals, state.value, trial.value)
        accepted = self._random.random(len(chances)) < chances
        self._state = jax.tree.map(
            lambda new, old: np.where(accepted, new.T, old.T).T, trial, state
        )
        self._steps += len(chances)
        self._failures += int(np.isinf(trial.value).sum())
        return trial, proposals.independent, chances
