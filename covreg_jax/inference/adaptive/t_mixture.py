"""A mixture of multivariate t distributions that follows the posterior.

With weights w_k, centres μ_k and scale matrices L_k L_k' in d dimensions, its density is

    q(θ) ∝ Σ_k w_k |L_k|⁻¹ (1 + |L_k⁻¹(θ − μ_k)|²/df)^(−(df + d)/2)

Densities leave out the constant, which depends only on df and d.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

MOST_COMPONENTS = 14  # as a rule
_IN_CACHE = 256  # points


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
            pulls = shares * (self.df + size) / (self.df + squares)
            counts = shares.sum(axis=1) ** 2 / (shares**2).sum(axis=1)
            centres, scales = np.empty_like(self.centres), np.empty_like(self.scales)
            for k, (pull, count) in enumerate(zip(pulls, counts, strict=True)):
                near = np.flatnonzero(pull > 1e-3 * pull.max())
                pull = pull[near] / pull[near].sum()
                centres[k] = (count * pull @ images[near] + self.centres[k]) / (count + 1)
                offsets = images[near] - centres[k]
                scatter = (offsets.T * pull) @ offsets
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
