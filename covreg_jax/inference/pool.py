"""A growing pool of weighted points, by adaptive importance sampling, and draws from it."""

from typing import Any

import jax
import numpy as np
from scipy.special import softmax

from covreg_jax.covariances.params import Params
from covreg_jax.inference import evaluation
from covreg_jax.inference.correction import BATCH
from covreg_jax.inference.evaluation import Density
from covreg_jax.inference.importance import Adaptation, resampled, truncated
from covreg_jax.inference.optimisers import Laplace
from covreg_jax.inference.problem import Problem
from covreg_jax.runtime.jobs import Job, concatenated, taken

# Of the proposal: with no random walks, its tails must cover the posterior's.
_DF, _WIDTH = 8.0, 1.3
# A point in a region that the mixture lacks outweighs all others until the next round has been
# there. So rounds are short: this many points for each dimension, or this share of the pool.
_ROUND, _GROWTH, _MOST_POINTS = 40, 0.05, 30_000
_TRIAL_POINTS, _HOPELESS = 6000, 0.02  # an efficiency at which to give up after so many
_POWERS = (0.7, 0.8)  # of the posterior that the proposal follows, at first and at last
_TILT, _TILTED_ODDS, _FARTHEST = 1.5, 0.5, 3.0  # the first and last in sds of the kernel's size
_ENOUGH = 4.0  # times √points: a worth that the few largest weights cannot feign


class Pool:
    """`correction` is a `Correction` of the problem's likelihood, or `NoCorrection`."""

    def __init__(
        self,
        problem: Problem,
        modes: list[Laplace],
        random: np.random.Generator,
        correction: Any,
    ) -> None:
        self.quick, self.modes, self._random = problem, modes, random
        self._adaptation = Adaptation(modes, problem.symmetry.sign_flip, _DF, _WIDTH)
        self._correction = correction
        self._centres = np.array([mode.point.theta for mode in modes])
        self._rounds: list[Density] = []

    @property
    def effective(self) -> float:
        if not len(self._adaptation.points):
            return 0.0
        weights = softmax(self._log_weights)
        return float(1 / (weights @ weights))

    @property
    def _log_weights(self) -> np.ndarray:
        return truncated(self._adaptation.log_weights)

    def first_error(self) -> Job[float]:
        """The sd of the quick likelihood's error, before any correction."""
        if len(self._centres) > 1:  # it may misjudge which mode is the highest
            yield from self._correction.learn(self._centres, final=False)
        yield from self._add_round(0.0)
        return self._correction.error

    def grow(self, effective: float, budget: float = np.inf) -> Job[bool]:
        """Until it is worth so many independent draws, or past a `budget` of points, a fair number.

        False if no mixture fits the posterior.
        """
        adaptation, correction = self._adaptation, self._correction
        while True:
            worth, count = self.effective, max(len(adaptation.points), 1)
            share = max(worth / effective, min(count / budget, worth / (_ENOUGH * count**0.5)))
            if count > _TRIAL_POINTS and worth < _HOPELESS * count:
                return False
            if share < 1 and count < _MOST_POINTS:
                yield from self._add_round(share)
            elif correction.checked:
                return True
            else:
                yield from self._correct(1.0)

    def chains(self, count: int, length: int) -> Job[Params]:
        """Resampled systematically along the kernel's size, whose tail is the longest."""
        adaptation, prior, random = self._adaptation, self.quick.posterior.prior, self._random
        params = yield from evaluation.params_at(prior, adaptation.points)
        quantities = np.hstack([x.reshape(len(x), -1) for x in jax.tree.leaves(params)])
        kept = resampled(self._log_weights, self._sizes, quantities, (count, length), random)
        found = taken(concatenated(self._rounds), kept)
        normal = self._correction.beta_variates(
            random.standard_normal(found.conditional.shift.shape)
        )
        return taken(params, kept).replace(beta=evaluation.betas(prior, found.conditional, normal))

    def statistics(self) -> dict[str, float]:
        failures = sum(int(np.isinf(each.value).sum()) for each in self._rounds)
        counts = {
            "likelihoods": len(self._adaptation.points),
            "failed_factorisations": failures,
            "importance_ess": self.effective,
        }
        return counts | self._correction.statistics()

    @property
    def _sizes(self) -> np.ndarray:
        slices = self.quick.posterior.prior.slices
        part = slices.get("psi") or slices.get("sigma2") or slice(0, 1)
        return self._adaptation.points[:, part.start]

    def _log_tilt(self) -> np.ndarray:
        """A third of the proposal goes to long ranges, where few points carry most of Ψ's sd."""
        weights = softmax(self._adaptation.log_weights)
        centred = self._sizes - weights @ self._sizes
        scores = centred / max(np.sqrt(weights @ centred**2), 1e-9)
        tilt = np.exp(_TILT * scores.clip(max=_FARTHEST))
        return np.log1p(_TILTED_ODDS * tilt / (weights @ tilt))

    def _add_round(self, share: float) -> Job[None]:
        adaptation, correction = self._adaptation, self._correction
        count = max(_ROUND * self.quick.posterior.prior.size, _GROWTH * len(adaptation.points))
        thetas = adaptation.mixture.draws(int(count), self._random)
        found = yield from evaluation.densities(self.quick, thetas, "Sampling", share, 1)
        self._rounds.append(found)
        adaptation.observe(thetas, found.value + correction(thetas))
        if correction.wants_more:
            yield from self._correct(_POWERS[0])
        power = float(np.interp(share, (0, 1), _POWERS))
        adaptation.refit(power, thetas[:0], found.value[:0], self._log_tilt())

    def _correct(self, power: float) -> Job[None]:
        """Learn from exact likelihoods at draws from posterior^`power`."""
        adaptation, correction = self._adaptation, self._correction
        before = correction(adaptation.points)
        thetas = adaptation.resample(BATCH, power, self._random)
        if power < 1 and adaptation.effective > BATCH:
            candidates = adaptation.resample(int(adaptation.effective), 1.0, self._random)
            thetas = np.vstack([thetas[::2], correction.spread_out(candidates)])
        yield from correction.learn(thetas, final=power == 1)
        adaptation.shift(correction(adaptation.points) - before)
