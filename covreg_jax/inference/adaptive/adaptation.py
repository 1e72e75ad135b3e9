"""Learning a proposal by adaptive importance sampling, from every point that warm-up has tried.

Early rounds aim at a flattened posterior, which finds the small modes and the tails.
"""

from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from covreg_jax.inference.adaptive.t_mixture import TMixture
from covreg_jax.inference.optimize.laplace import Laplace

_MOST_POINTS = 5000  # the heaviest, for EM
_NEW_COMPONENTS = 2
_POINTS_PER_DIMENSION = 1.5  # effective ones, for each component
_TEMPERING = 0.7  # a power on the weights: light components are proposed more than their due


class Adaptation:
    def __init__(
        self, modes: list[Laplace], sign_flip: np.ndarray, df: float, width: float, **options: Any
    ) -> None:
        """`options` are the last fields of `TMixture`."""
        weights = softmax([mode.log_evidence / 2 for mode in modes]) + 1e-3
        centres = np.array([mode.point.theta for mode in modes])
        scales = np.array([mode.root @ mode.root.T for mode in modes])
        scales = width * (scales + np.average(scales, axis=0, weights=weights)) / 2
        self._fitted = TMixture(df, sign_flip, weights, centres, scales, **options)
        self._used: list[tuple[TMixture, int]] = []
        self.points = np.empty((0, len(sign_flip)))
        self._values = self.log_proposed = np.empty(0)
        self.efficiency = 0.5  # of importance sampling, in the last round
        self.log_mean_weight = np.inf

    @property
    def mixture(self) -> TMixture:
        return self._fitted._replace(weights=self._fitted.weights**_TEMPERING)

    def observe(self, points: np.ndarray, values: np.ndarray) -> None:
        """Take in independent draws from `mixture`, with their log posterior densities."""
        values, mixture, count = np.maximum(values, -1e30), self.mixture, len(points)
        own = mixture.log_density(points)
        self.efficiency = _effective(softmax(values - own)) / count
        if len(self.points):
            later = np.log(count) + mixture.log_density(self.points)
            self.log_proposed = np.logaddexp(self.log_proposed, later)
        earlier = [np.log(size) + used.log_density(points) for used, size in self._used]
        proposed = logsumexp([*earlier, np.log(count) + own], axis=0)
        self._used.append((mixture, count))
        self.points = np.vstack([self.points, points])
        self._values = np.append(self._values, values)
        self.log_proposed = np.append(self.log_proposed, proposed)
        self.log_mean_weight = float(logsumexp(self._values - self.log_proposed))

    @property
    def log_weights(self) -> np.ndarray:
        """Of the points, against the average of all the mixtures that proposed them."""
        return self._values - self.log_proposed

    @property
    def effective(self) -> float:
        """How many independent draws from the posterior all the points are worth."""
        return _effective(softmax(self.log_weights)) if len(self.points) else 0.0

    def resample(self, count: int, power: float, random: np.random.Generator) -> np.ndarray:
        """Distinct points, as if from posterior^`power`."""
        keys = power * self._values - self.log_proposed + random.gumbel(size=len(self._values))
        return self.points[np.argsort(-keys)[:count]]

    def shift(self, change: np.ndarray) -> None:
        """Follow a change in the log density at each point."""
        self.aim_at(self._values + change)

    def aim_at(self, values: np.ndarray) -> None:
        """Follow another log density, which has these values at the points."""
        self._values = values
        self.log_mean_weight = float(logsumexp(self._values - self.log_proposed))

    def refit(
        self,
        power: float,
        visited: np.ndarray,
        visited_values: np.ndarray,
        log_tilt: np.ndarray | float = 0.0,
    ) -> None:
        """Follow tilt · posterior^`power`, with new components where it was found lacking."""
        target = power * self._values + log_tilt
        weights = softmax(target - self.log_proposed)
        # Capping the few largest weights costs a little bias and saves much noise.
        weights = np.minimum(weights, np.sort(weights)[-int(np.sqrt(len(weights)) / 2) - 1])
        heaviest = np.argsort(-weights, kind="stable")[:_MOST_POINTS]
        if not weights.sum() > 0:
            return
        points, weights = self.points[heaviest], weights[heaviest] / weights[heaviest].sum()
        mixture = self._fitted.improved(points, weights, 3)
        most = _effective(weights) / (_POINTS_PER_DIMENSION * points.shape[1])
        candidates = np.vstack([points, visited])
        values = np.append(target[heaviest], power * visited_values)
        for _ in range(_NEW_COMPONENTS):
            if len(mixture.weights) < min(most, mixture.most + 1):
                lacking = np.argmax(values - mixture.log_density(candidates))
                mixture = mixture.with_component_at(candidates[lacking])
        self._fitted = mixture.improved(points, weights, 2)
        self._fitted = self._fitted._replace(weights=np.maximum(self._fitted.weights, 0.01))


def _effective(weights: np.ndarray) -> float:
    return float(1 / (weights @ weights))
