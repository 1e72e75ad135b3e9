"""The error of a quick likelihood, learned from a few exact ones.

The gap Δ(θ) to the exact log likelihood is small and smooth beside either. So kriging in θ predicts
it, from a covariance a² x'x'/d + b² exp(−|x − x'|²/2dℓ²), where x is θ in posterior sds. Each batch
is predicted before it is learned, which measures the error that is left.
"""

from itertools import product

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist

from covreg_jax.inference.evaluation import Density, densities
from covreg_jax.inference.optimisers import Laplace
from covreg_jax.inference.problem import CHECKING, Problem
from covreg_jax.runtime.jobs import Job, taken, together

BATCH = 16  # exact likelihoods
MOST_MODES = 8
_SMALL_ERROR = 0.3  # in log density; importance weights with this sd lose a tenth of the draws
_LEVEL_VARIANCE = 100.0
_LINEAR_SHARES, _LENGTHS, _NUGGETS = (0.1, 1.0, 10.0), (0.5, 1.0, 2.0, 4.0), (1e-4, 1e-2, 0.1, 1.0)


class NoCorrection:
    wants_more, checked = False, True

    def __call__(self, thetas: np.ndarray) -> np.ndarray:
        return np.zeros(len(thetas))

    def beta_variates(self, normal: np.ndarray) -> np.ndarray:
        return normal

    def statistics(self) -> dict[str, float]:
        return {}


class Correction:
    """Called on points, it gives Δ there: at first zero."""

    def __init__(self, problem: Problem, exact: Problem, modes: list[Laplace]) -> None:
        self._most_batches = max(exact.plan.corrections // BATCH, 2)
        self._problems = (problem, exact)
        self._flip, top = problem.symmetry.sign_flip, modes[0]
        centres = np.array([mode.point.theta for mode in modes])
        facing = centres @ ((1 - self._flip) * top.point.theta) >= 0
        self._centres = np.where(facing[:, None], centres, centres * self._flip)
        self._laplace = top.root @ top.root.T
        self._thetas, self._gaps = np.empty((0, len(self._flip))), np.empty(0)
        self._beta_shifts: list[np.ndarray] = []
        self._beta_covariances: list[np.ndarray] = []
        self._batches, self.error, self.checked = 0, np.inf, False

    def __call__(self, thetas: np.ndarray) -> np.ndarray:
        if not len(self._gaps):
            return np.zeros(len(thetas))
        x = self._coordinates(thetas)
        found = self._level + _covariance(x, self._x, *self._shape) @ self._weights
        margin = self._gaps.std()  # far from all that was seen, a trend is not to be trusted
        return found.clip(self._gaps.min() - margin, self._gaps.max() + margin)

    @property
    def wants_more(self) -> bool:
        """Whether to learn a batch early. The last is kept for the final draws."""
        return self._batches < self._most_batches - 1 and self.error > _SMALL_ERROR

    def spread_out(self, candidates: np.ndarray) -> np.ndarray:
        """A batch of those farthest from all that is known, since a tail's weight rests on them."""
        points = self._aligned(np.vstack([candidates, self._thetas]))
        points = points @ np.linalg.inv(np.linalg.cholesky(np.cov(points.T) + self._laplace)).T
        new, known = points[: len(candidates)], points[len(candidates) :]
        gaps, chosen = cdist(new, np.vstack([known, new.mean(axis=0)])).min(axis=1), []
        for _ in range(min(BATCH // 2, len(new))):
            chosen.append(int(gaps.argmax()))
            gaps = np.minimum(gaps, np.linalg.norm(new - new[chosen[-1]], axis=1))
        return candidates[chosen]

    def learn(self, thetas: np.ndarray, *, final: bool) -> Job[None]:
        """A `final` batch is drawn from the corrected posterior, and so may end the learning."""
        thetas = np.unique(thetas, axis=0)
        thetas = thetas[cdist(thetas, self._thetas).all(axis=1)]
        both = yield from together([densities(each, thetas, CHECKING) for each in self._problems])
        defined = np.isfinite(both[0].value) & np.isfinite(both[1].value)
        rough, exact = taken(both, defined)
        gaps = exact.value - rough.value
        self._batches += len(thetas) > MOST_MODES or final
        if len(gaps) > 1:
            if len(gaps) > BATCH / 2:
                self.error = float(np.std(gaps - self(rough.theta), ddof=1))
            self._thetas = np.vstack([self._thetas, rough.theta])
            self._gaps = np.append(self._gaps, gaps)
            self._fit()
            self._compare_beta(rough, exact)
        self.checked = final and (self.error <= _SMALL_ERROR or self._batches >= self._most_batches)

    def beta_variates(self, normal: np.ndarray) -> np.ndarray:
        """Standard normals, moved so that the approximate conditional of β gives the exact one."""
        if not self._beta_shifts:
            return normal
        shifts = np.array(self._beta_shifts)
        centred = shifts - shifts.mean(axis=0)
        covariance = np.mean(self._beta_covariances, axis=0) + centred.T @ centred / len(shifts)
        return shifts.mean(axis=0) + normal @ np.linalg.cholesky(covariance).T

    def statistics(self) -> dict[str, float]:
        return {"exact_likelihoods": len(self._gaps), "likelihood_error": self.error}

    def _aligned(self, thetas: np.ndarray) -> np.ndarray:
        """Of θ and its image under Γ → −Γ, the one that is nearer to a mode."""
        plain, flipped = (
            cdist(x, self._centres).min(axis=1) for x in (thetas, thetas * self._flip)
        )
        return np.where((plain <= flipped)[:, None], thetas, thetas * self._flip)

    def _coordinates(self, thetas: np.ndarray) -> np.ndarray:
        return (self._aligned(thetas) - self._middle) @ self._whitening

    def _fit(self) -> None:
        """Kriging, with the covariance's shape of highest likelihood."""
        aligned, (count, size) = self._aligned(self._thetas), self._thetas.shape
        self._middle, self._level = aligned.mean(axis=0), self._gaps.mean()
        scatter = (aligned - self._middle).T @ (aligned - self._middle)
        covariance = (scatter + size * self._laplace) / (count + size)
        self._whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T
        self._x, best = self._coordinates(self._thetas), -np.inf
        residual = self._gaps - self._level
        for linear, length, nugget in product(_LINEAR_SHARES, _LENGTHS, _NUGGETS):
            factor = cho_factor(
                _covariance(self._x, self._x, linear, length) + nugget * np.eye(count)
            )
            weights = cho_solve(factor, residual)
            square = max(residual @ weights, 1e-300)
            value = -np.log(np.diagonal(factor[0])).sum() - count / 2 * np.log(square)
            if value > best:
                best, self._shape, self._weights = value, (linear, length), weights

    def _compare_beta(self, rough: Density, exact: Density) -> None:
        """β's exact conditional, in the coordinates where the approximate one is standard."""
        approximate, true = (np.tril(each.conditional.chol) for each in (rough, exact))
        change = np.linalg.solve(true, approximate).mT
        moved = (change @ exact.conditional.shift[..., None])[..., 0]
        self._beta_shifts += list(moved - rough.conditional.shift)
        self._beta_covariances += list(change @ change.mT)


def _covariance(left: np.ndarray, right: np.ndarray, linear: float, length: float) -> np.ndarray:
    size = left.shape[1]
    local = np.exp(-cdist(left, right, "sqeuclidean") / (2 * size * length**2))
    return _LEVEL_VARIANCE + linear * left @ right.T / size + local
