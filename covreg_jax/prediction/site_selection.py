"""Choosing where to observe next, given the surface's posterior covariance S.

Observing the sites D with noise variances N lowers the variance at a site t by

    e_t = S_tD (S_DD + N)⁻¹ S_Dt,

whatever values are found there.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np
from jaxtyping import Float, Int
from scipy.special import owens_t

_SHORTLIST, _MOST_ROUNDS = 32, 5
_ROUNDING = 1e-12


class Loss(Protocol):
    """What is to be lowered at each site of the map."""

    def __call__(self, explained: Float[np.ndarray, "... map"]) -> Float[np.ndarray, "... map"]: ...


@dataclass(frozen=True)
class Variance:
    variance: Float[np.ndarray, " map"]

    def __call__(self, explained: np.ndarray) -> np.ndarray:
        return self.variance - explained


@dataclass(frozen=True)
class ThresholdDoubt:
    """The expected p(1 − p) after observing, where p is the chance of exceeding a threshold.

    It is 2 T(a, √((1 − ρ)/(1 + ρ))), with Owen's T, the distance a from the threshold in sds, and
    the share ρ of the variance that is explained. It is Φ(a)(1 − Φ(a)) at ρ = 0, and 0 at ρ = 1.
    """

    variance: Float[np.ndarray, " map"]
    distance: Float[np.ndarray, " map"]

    def __call__(self, explained: np.ndarray) -> np.ndarray:
        share = (explained / self.variance).clip(0, 1)
        return 2 * owens_t(self.distance, np.sqrt((1 - share) / (1 + share)))


@dataclass
class SiteSelection:
    between: Float[np.ndarray, "candidates candidates"]
    to_map: Float[np.ndarray, "candidates map"]
    noise: Float[np.ndarray, " candidates"]
    variance: Float[np.ndarray, " map"]
    loss: Loss
    _products: dict[int, np.ndarray] = field(default_factory=dict)

    def choose(self, count: int) -> list[int]:
        """One at a time; then each is exchanged for a better one, until none can be."""
        chosen: list[int] = []
        for _ in range(count):
            chosen.append(self._best_addition(chosen, self._shortlist(chosen)))
        for _ in range(_MOST_ROUNDS):
            before = set(chosen)
            for place in range(count):
                rest = chosen[:place] + chosen[place + 1 :]
                options = np.append(chosen[place], self._shortlist(rest))
                chosen[place] = self._best_addition(rest, options)
            if set(chosen) == before:
                break
        ordered: list[int] = []
        while left := [site for site in chosen if site not in ordered]:
            ordered.append(self._best_addition(ordered, np.array(left)))
        return ordered

    def losses(self, chosen: list[int]) -> Float[np.ndarray, " chosen+1"]:
        """The mean loss over the map: now, and after each site in turn."""
        white = self._whitened(chosen, self.to_map)
        explained = np.cumsum(np.vstack([np.zeros_like(self.variance), white**2]), axis=0)
        return self.loss(explained).mean(axis=1)

    def _best_addition(self, chosen: list[int], options: Int[np.ndarray, " options"]) -> int:
        to_map = self._whitened(chosen, self.to_map)
        to_options = self._whitened(chosen, self.between)[:, options]
        left = self.to_map[options] - to_options.T @ to_map
        added = left**2 / self._unexplained(options, to_options)[:, None]
        return int(options[self.loss((to_map**2).sum(axis=0) + added).mean(axis=1).argmin()])

    def _shortlist(self, chosen: list[int]) -> Int[np.ndarray, " options"]:
        """The best additions to `chosen` if the loss were linear in e, as the variance is.

        With G = S W S over the map, for slopes W, and P = (S_DD + N)⁻¹ S_Dc, the gain from c is
        (G_cc − 2 G_cD P + P' G_DD P) / (S_cc + N_c − S_cD P). No step costs candidates × map.
        """
        white, everyone = self._whitened(chosen, self.between), np.arange(len(self.noise))
        solved = np.linalg.solve(self._chol(chosen).T, white)
        products = np.array([self._product(site) for site in chosen]).reshape(white.shape)
        change = (solved * (products[:, chosen] @ solved - 2 * products)).sum(axis=0)
        gains = (self._squares + change) / self._unexplained(everyone, white)
        gains[chosen] = -np.inf
        return np.argsort(-gains, kind="stable")[: min(_SHORTLIST, len(gains) - len(chosen))]

    def _chol(self, chosen: list[int]) -> np.ndarray:
        return np.linalg.cholesky(
            self.between[np.ix_(chosen, chosen)] + np.diag(self.noise[chosen])
        )

    def _whitened(self, chosen: list[int], matrix: np.ndarray) -> np.ndarray:
        return np.linalg.inv(self._chol(chosen)) @ matrix[chosen]

    def _unexplained(self, sites: np.ndarray, white: np.ndarray) -> np.ndarray:
        total = self.between.diagonal()[sites] + self.noise[sites]
        return np.maximum(total - (white**2).sum(axis=0), _ROUNDING * total)

    @cached_property
    def _slopes(self) -> np.ndarray:
        half = self.variance / 2
        return (self.loss(np.zeros_like(half)) - self.loss(half)) / half

    @cached_property
    def _squares(self) -> np.ndarray:
        return np.einsum("ct,ct,t->c", self.to_map, self.to_map, self._slopes)

    def _product(self, site: int) -> np.ndarray:
        if site not in self._products:
            self._products[site] = self.to_map @ (self._slopes * self.to_map[site])
        return self._products[site]
