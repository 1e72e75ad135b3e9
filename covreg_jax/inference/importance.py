"""Adaptive importance sampling, from a mixture of multivariate t distributions.

With weights w_k, centres μ_k and scale matrices L_k L_k' in d dimensions, its density is

    q(θ) ∝ Σ_k w_k |L_k|⁻¹ (1 + |L_k⁻¹(θ − μ_k)|²/df)^(−(df + d)/2)

Densities leave out the constant, which depends only on df and d. The mixture learns from every
point that has been tried. Early rounds aim at a flattened posterior, to find small modes and tails.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln, logsumexp, softmax

from covreg_jax.inference.optimisers import Laplace

MOST_COMPONENTS = 14  # as a rule
_IN_CACHE = 256  # points

_MOST_FITTED = 5000  # the heaviest, for EM
_NEW_COMPONENTS = 2
_POINTS_PER_DIMENSION = 1.5  # effective ones, for each component
_TEMPERING = 0.7  # a power on the weights: light components are proposed more than their due

_TRIES = 64


class Components(NamedTuple):
    """The terms of q, factored."""

    df: float
    weights: np.ndarray
    centres: np.ndarray
    chols: np.ndarray
    whitening: np.ndarray  # their inverses
    log_heights: np.ndarray  # log w − log |L|

    @classmethod
    def of(
        cls, df: float, weights: np.ndarray, centres: np.ndarray, scales: np.ndarray
    ) -> "Components":
        weights, chols = weights / weights.sum(), np.linalg.cholesky(scales)
        heights = np.log(weights) - np.log(np.diagonal(chols, axis1=1, axis2=2)).sum(axis=1)
        return cls(df, weights, centres, chols, np.linalg.inv(chols), heights)

    def parts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By component and point: the squared distance, and the log of its term of the density."""
        white = self.whitening @ points.T - self.whitening @ self.centres[:, :, None]
        squares, power = np.einsum("kdn,kdn->kn", white, white), (self.df + points.shape[1]) / 2
        return squares, self.log_heights[:, None] - power * np.log1p(squares / self.df)


def log_sum(scores: np.ndarray) -> np.ndarray:
    """log Σ exp along the first axis. SciPy's takes ten times as long on small arrays."""
    top = scores.max(axis=0)
    return top + np.log(np.exp(scores - top).sum(axis=0))


class TMixture(NamedTuple):
    """`sign_flip` is −1 for the coordinates that can change sign together, and 1 for the others.

    Each component then comes with its mirror image.
    """

    df: float
    sign_flip: np.ndarray
    weights: np.ndarray
    centres: np.ndarray
    scales: np.ndarray
    most: int = MOST_COMPONENTS
    pooling: float = 0.0  # the points that the average scale matrix counts for, in each component

    @property
    def log_constant(self) -> float:
        df, size = self.df, len(self.sign_flip)
        return gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * np.log(df * np.pi)

    def components(self) -> Components:
        centres = self.images(self.centres)
        flipped = self.scales * np.outer(self.sign_flip, self.sign_flip)
        scales = np.concatenate([self.scales, flipped])[: len(centres)]
        return Components.of(self.df, np.resize(self.weights, len(centres)), centres, scales)

    def draws(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Without the mirror images, where every density is the same."""
        chosen = random.choice(len(self.weights), count, p=self.weights / self.weights.sum())
        normal = random.standard_normal((count, len(self.sign_flip), 1))
        offsets = (np.linalg.cholesky(self.scales)[chosen] @ normal)[..., 0]
        return self.centres[chosen] + offsets * np.sqrt(
            self.df / random.chisquare(self.df, (count, 1))
        )

    def images(self, points: np.ndarray) -> np.ndarray:
        """The points, followed by their mirror images if they have any."""
        return (
            np.vstack([points, points * self.sign_flip]) if (self.sign_flip < 0).any() else points
        )

    def log_density(self, points: np.ndarray) -> np.ndarray:
        components = self.components()
        parts = np.split(points, range(_IN_CACHE, len(points), _IN_CACHE))
        return np.concatenate([log_sum(components.parts(part)[1]) for part in parts])

    def improved(self, points: np.ndarray, weights: np.ndarray, rounds: int) -> "TMixture":
        """EM on weighted points. A component with few of them stays near its present shape."""
        mixture, images, size = self, self.images(points), len(self.sign_flip)
        for _ in range(rounds):
            squares, scores = Components.of(self.df, *mixture[2:5]).parts(images)
            shares = scores.reshape(-1, len(points))
            shares = np.exp(shares - shares.max(axis=0))
            shares = (shares * (weights / shares.sum(axis=0))).reshape(scores.shape) + 1e-150
            precisions = shares * (self.df + size) / (self.df + squares)
            counts = shares.sum(axis=1) ** 2 / (shares**2).sum(axis=1)
            centres, scales = np.empty_like(self.centres), np.empty_like(self.scales)
            for k, (precision, count) in enumerate(zip(precisions, counts, strict=True)):
                near = np.flatnonzero(precision > 1e-3 * precision.max())
                precision = precision[near] / precision[near].sum()
                centres[k] = (count * precision @ images[near] + self.centres[k]) / (count + 1)
                offsets = images[near] - centres[k]
                scatter = (offsets.T * precision) @ offsets
                scales[k] = (count * scatter + 2 * size * self.scales[k]) / (count + 2 * size)
            total = shares.sum(axis=1) + 1e-4 * weights.sum()
            mixture = self._replace(weights=total / total.sum(), centres=centres, scales=scales)
            if self.pooling:
                mixture = mixture._pooled(1 / (weights @ weights))
        return mixture

    def _pooled(self, effective: float) -> "TMixture":
        """Modes have much the same shape, and a small one has too few points to learn its own."""
        flipped = np.where(self.sign_flip < 0, self.centres, 0.0)
        signs = np.where((flipped @ flipped[self.weights.argmax()] < 0)[:, None], self.sign_flip, 1)
        signs = signs[:, :, None] * signs[:, None, :]
        average = signs * np.average(signs * self.scales, axis=0, weights=self.weights)
        share = (self.pooling / (self.pooling + effective * self.weights))[:, None, None]
        return self._replace(scales=self.scales + share * (average - self.scales))

    def with_component_at(self, point: np.ndarray) -> "TMixture":
        """One more component, in place of the lightest if there are too many."""
        kept = np.argsort(-self.weights, kind="stable")[: self.most - 1]
        return self._replace(
            weights=np.append(self.weights[kept], 0.05),
            centres=np.vstack([self.centres[kept], point]),
            scales=self.scales[np.append(kept, kept[0])],
        )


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
        log_q = mixture.log_density(points)
        self.efficiency = _effective(softmax(values - log_q)) / count
        if len(self.points):
            later = np.log(count) + mixture.log_density(self.points)
            self.log_proposed = np.logaddexp(self.log_proposed, later)
        earlier = [np.log(size) + used.log_density(points) for used, size in self._used]
        proposed = logsumexp([*earlier, np.log(count) + log_q], axis=0)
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
        heaviest = np.argsort(-weights, kind="stable")[:_MOST_FITTED]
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


def truncated(log_weights: np.ndarray) -> np.ndarray:
    """None above √n times the results' mean (Ionides, 2008). The bias falls with the noise."""
    ascending, root = np.sort(log_weights), np.sqrt(len(log_weights))
    cut = np.arange(int(np.ceil(root)))  # for each number of weights that might be cut, its cap
    caps = np.logaddexp.accumulate(ascending)[-1 - cut] - np.log(root - cut)
    return np.minimum(log_weights, caps[np.argmax(ascending[-1 - cut] <= caps + 1e-9)])


def resampled(
    log_weights: np.ndarray,
    order_by: np.ndarray,
    quantities: np.ndarray,
    shape: tuple[int, int],
    random: np.random.Generator,
) -> np.ndarray:
    """Equally weighted points' numbers by chain and draw. `quantities` has a row for each point.

    Each chain comes from its own share of the points, so that R-hat compares the shares. Plain
    resampling adds noise, which for a squared range is large, since a handful of draws then decide
    the sd. So of many systematic resamplings, the one nearest the weighted sds is kept.
    """
    (chains, length), weights = shape, softmax(log_weights)
    tries = np.empty((_TRIES, chains, length), int)
    for chain, share in enumerate(np.array_split(random.permutation(len(weights)), chains)):
        share = share[np.argsort(order_by[share])]
        places = (np.arange(length) + 1 - random.random((_TRIES, 1))) / length
        totals = np.cumsum(softmax(log_weights[share]))
        tries[:, chain] = share[np.searchsorted(totals / totals[-1], places.clip(max=1))]
    # A point with no weight may have overflowed.
    quantities = np.where(weights[:, None] > 0, quantities, 0.0)
    with np.errstate(all="ignore"):
        wanted = np.sqrt(weights @ (quantities - weights @ quantities) ** 2)
        ratios = np.array([quantities[each.ravel()].std(axis=0) / wanted for each in tries])
        errors = np.nan_to_num(np.log(ratios) ** 2).sum(axis=1)
    return random.permuted(tries[errors.argmin()], axis=1)
