"""A mixture of multivariate t distributions that imitates the posterior."""

from typing import Any, NamedTuple

import numpy as np

COMPONENTS = 14


class Proposal(NamedTuple):
    """A mixture padded to one shape, followed by its mirror image."""

    df: Any
    log_weights: Any
    centres: Any
    roots: Any
    inverse_roots: Any
    log_heights: Any  # log weight − log |root|


class Mixture(NamedTuple):
    """`sign_flip` is −1 for the coordinates that can change sign together, and 1 for the others.

    Densities leave out a constant that depends only on `df` and the dimension.
    """

    df: float
    sign_flip: np.ndarray
    weights: np.ndarray
    centres: np.ndarray
    spreads: np.ndarray

    def proposal(self) -> Proposal:
        used = np.arange(COMPONENTS).clip(max=len(self.weights) - 1)
        weights = self.weights[used] / np.bincount(used)[used] / (2 * self.weights.sum())
        centres, roots = self.centres[used], np.linalg.cholesky(self.spreads)[used]
        centres = np.vstack([centres, centres * self.sign_flip])
        roots = np.vstack([roots, self.sign_flip[:, None] * roots])
        log_weights = np.log(np.tile(weights, 2))
        heights = log_weights - np.linalg.slogdet(roots)[1]
        df = np.float64(self.df)
        return Proposal(df, log_weights, centres, roots, np.linalg.inv(roots), heights)

    def images(self, points: np.ndarray) -> np.ndarray:
        """The points, followed by their mirror images if they have any."""
        return (
            np.vstack([points, points * self.sign_flip]) if (self.sign_flip < 0).any() else points
        )

    def parts(self, images: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By component and point: the squared distance, and the log of its part of the density."""
        whitening = np.linalg.inv(np.linalg.cholesky(self.spreads))
        squares = np.empty((len(self.weights), len(images)))
        for k, matrix in enumerate(whitening):
            white = images @ matrix.T
            white -= matrix @ self.centres[k]
            squares[k] = np.einsum("nd,nd->n", white, white)
        heights = np.log(self.weights / self.weights.sum()) + np.linalg.slogdet(whitening)[1]
        power = (self.df + len(self.sign_flip)) / 2
        return squares, heights[:, None] - power * np.log1p(squares / self.df)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        scores = self.parts(self.images(points))[1].reshape(-1, len(points))
        top = scores.max(axis=0)
        return top + np.log(np.exp(scores - top).sum(axis=0) * len(self.weights) / len(scores))

    def improved(self, points: np.ndarray, weights: np.ndarray, rounds: int) -> "Mixture":
        """EM on weighted points. A component with few of them stays near its present shape."""
        mixture, images, size = self, self.images(points), len(self.sign_flip)
        for _ in range(rounds):
            squares, scores = mixture.parts(images)
            shares = scores.reshape(-1, len(points))
            shares = np.exp(shares - shares.max(axis=0))
            shares = (shares * (weights / shares.sum(axis=0))).reshape(scores.shape) + 1e-150
            pulls = shares * (self.df + size) / (self.df + squares)
            counts = shares.sum(axis=1) ** 2 / (shares**2).sum(axis=1)
            centres, spreads = np.empty_like(self.centres), np.empty_like(self.spreads)
            for k, (pull, count) in enumerate(zip(pulls, counts, strict=True)):
                near = np.flatnonzero(pull > 1e-3 * pull.max())
                pull = pull[near] / pull[near].sum()
                centres[k] = (count * pull @ images[near] + self.centres[k]) / (count + 1)
                offsets = images[near] - centres[k]
                scatter = (offsets.T * pull) @ offsets
                spreads[k] = (count * scatter + 2 * size * self.spreads[k]) / (count + 2 * size)
            total = shares.sum(axis=1) + 1e-4 * weights.sum()
            mixture = self._replace(weights=total / total.sum(), centres=centres, spreads=spreads)
        return mixture

    def with_component_at(self, point: np.ndarray) -> "Mixture":
        """One more component, in place of the lightest if there is no room."""
        kept = np.argsort(-self.weights, kind="stable")[: COMPONENTS - 1]
        return self._replace(
            weights=np.append(self.weights[kept], 0.05),
            centres=np.vstack([self.centres[kept], point]),
            spreads=self.spreads[np.append(kept, kept[0])],
        )
