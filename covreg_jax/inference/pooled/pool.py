"""Points from one proposal that adapts, with their importance weights in each of some posteriors.

The proposal learns from weights against all the rounds together, which are the steadiest. But it
then sits on the points that were heavy, so those weights overrate what the points are worth. The
draws use each point's own proposal, p(θ)/q_r(θ), with later rounds counting for more.
"""

from copy import copy, deepcopy
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from covreg_jax.inference.adaptive.adaptation import Adaptation
from covreg_jax.inference.adaptive.t_mixture import MOST_COMPONENTS
from covreg_jax.inference.corrected.resampling import resampled
from covreg_jax.inference.optimize.laplace import Laplace
from covreg_jax.inference.pareto import smoothed

_POWER = 0.8  # of the posteriors that the proposal follows, so that it covers their tails
_DF, _WIDTH, _POOLING = 4.0, 1.3, 40.0
_ROUND, _GROWTH = 80, 0.2  # points for each dimension, or a share of the pool
_ALONE = 2.0  # what a round counts for once the proposal serves one posterior
_HEAVIEST_TAIL = 1.0  # Pareto's k, from which the weights have no mean
_NEGLIGIBLE = -600.0


class Sample(NamedTuple):
    """By chain and draw."""

    thetas: np.ndarray
    values: np.ndarray  # the log densities that they were weighted by
    effective: float  # (Σc)²/Σc², for a point that was drawn c times


class Pool:
    def __init__(self, modes: list[Laplace], sign_flip: np.ndarray, posteriors: int) -> None:
        self.sign_flip, most = sign_flip, max(len(modes), MOST_COMPONENTS)
        self._adaptation = Adaptation(modes, sign_flip, _DF, _WIDTH, most=most, pooling=_POOLING)
        self._rounds, self._factor = 0, 1.0
        self._values, self._log_proposed = np.empty((0, posteriors)), np.empty(0)

    def __len__(self) -> int:
        return len(self._values)

    def propose(self, random: np.random.Generator, inherited: int = 0) -> np.ndarray:
        """A round's points, more of them as those that were not `inherited` grow."""
        count = max(_ROUND * len(self.sign_flip), _GROWTH * (len(self) - inherited))
        return self._adaptation.mixture.draws(int(count), random)

    def add(self, thetas: np.ndarray, values: np.ndarray) -> None:
        """What `propose` gave, with the log densities by point and posterior."""
        self._rounds += 1
        proposed = self._adaptation.mixture.log_density(thetas)
        proposed -= np.log(self._factor * self._rounds)
        self._log_proposed = np.append(self._log_proposed, proposed)
        self._values = np.vstack([self._values, np.maximum(values, -1e30)])
        self._adaptation.observe(thetas, values[:, 0])

    def follow(self, posteriors: list[int]) -> None:
        """Refit the proposal to √Σp², which gives the weights of them all the least variance."""
        proposed, values = self._adaptation.log_proposed[:, None], self._values[:, posteriors]
        flattened = _POWER * values - logsumexp(_POWER * values - proposed, axis=0)
        self._adaptation.aim_at(logsumexp(2 * flattened, axis=1) / 2)
        self._adaptation.refit(1.0, self._adaptation.points[:0], np.empty(0))

    def sample(
        self, posterior: int, shape: tuple[int, int], effective: float, random: np.random.Generator
    ) -> Sample | None:
        """Equally weighted draws, unless they would be worth fewer than `effective`."""
        logs, count = self._values[:, posterior] - self._log_proposed, shape[0] * shape[1]
        (logs,), (k,) = smoothed(np.maximum(logs - logs.max(), _NEGLIGIBLE)[None])
        expected = count * np.exp(logs)
        if k > _HEAVIEST_TAIL or count**2 < effective * np.maximum(expected, expected**2).sum():
            return None
        points = self._adaptation.points
        kept = resampled(logs, logs, points, shape, random)
        worth = count**2 / np.sum(np.bincount(kept.ravel()) ** 2)
        found = Sample(points[kept], self._values[kept, posterior], worth)
        return found if worth >= effective else None

    def of_one(self, posterior: int) -> "Pool":
        """A copy that goes on for one of the posteriors."""
        pool = copy(self)
        pool._adaptation, pool._values = deepcopy(self._adaptation), self._values[:, [posterior]]
        pool._factor = _ALONE
        pool.follow([0])
        return pool
