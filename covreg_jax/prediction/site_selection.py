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
from scipy.linalg.blas import dger
from scipy.special import owens_t

_SHORTLIST, _MOST_ROUNDS = 32, 5
_LEAST_GAIN = 1e-3  # of a round of exchanges, as a share of all that the sites gain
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
        """One at a time; then each is exchanged for a better one, while a round gains enough."""
        everyone, design = np.arange(len(self.noise)), _Design(self, count)
        start = design.loss()
        for place in range(count):
            design.add(place, design.best_of(design.shortlist(everyone)))
        for _ in range(_MOST_ROUNDS):
            before = design.loss()
            for place, site in enumerate(design.sites.copy()):
                design.remove(place)
                design.add(place, design.best_of(np.append(site, design.shortlist(everyone))))
            if before - design.loss() <= _LEAST_GAIN * (start - before):
                break
        ordered = _Design(self, count)
        for place in range(count):
            ordered.add(place, ordered.best_of(ordered.shortlist(design.sites)))
        return ordered.sites.tolist()

    def losses(self, chosen: list[int]) -> Float[np.ndarray, " chosen+1"]:
        """The mean loss over the map: now, and after each site in turn."""
        inner = self.between[np.ix_(chosen, chosen)] + np.diag(self.noise[chosen])
        white = np.linalg.solve(np.linalg.cholesky(inner), self.to_map[chosen])
        explained = np.cumsum(np.vstack([np.zeros_like(self.variance), white**2]), axis=0)
        return self.loss(explained).mean(axis=1)

    @cached_property
    def slopes(self) -> np.ndarray:
        """W: how the loss at each site of the map would fall with e, if it were linear."""
        half = self.variance / 2
        return (self.loss(np.zeros_like(half)) - self.loss(half)) / half

    @cached_property
    def squares(self) -> np.ndarray:
        """The diagonal of G = S W S, over the map."""
        return np.einsum("ct,ct,t->c", self.to_map, self.to_map, self.slopes)

    def row(self, site: int) -> np.ndarray:
        """Its rows of S with the candidates and with the map, and of G."""
        if site not in self._products:
            self._products[site] = self.to_map @ (self.slopes * self.to_map[site])
        return np.concatenate([self.between[site], self.to_map[site], self._products[site]])


class _Design:
    """The sites D, in places that may be empty. Adding or removing one is an update of rank 1.

    It holds a factor M with M'M = (S_DD + N)⁻¹, beside M times the sites' rows. What is left of the
    covariance with the map is R = S − (M S_Dc)'(M S_Dt), and `_squares` is the diagonal of R W R'.
    """

    def __init__(self, search: SiteSelection, count: int) -> None:
        self._search, self.sites = search, np.full(count, -1)
        candidates, cells = search.to_map.shape
        self._ends = np.cumsum([candidates, cells, candidates])
        self._rows = np.zeros((count, self._ends[-1] + count))
        self._between, self._to_map, _, self._factor = np.split(self._rows, self._ends, axis=1)
        self._total = search.between.diagonal() + search.noise
        self._left, self._squares = self._total.copy(), search.squares.copy()
        self._explained = np.zeros(cells)
        self._unused = np.eye(count)  # by empty place, a direction that M lacks

    def add(self, place: int, site: int) -> None:
        own = np.append(self._search.row(site), np.arange(len(self.sites)) == place)
        row = (own - self._between[:, site] @ self._rows) / np.sqrt(self._unexplained(site))
        self._update(self._unused[place], row, 1)
        self.sites[place] = site

    def remove(self, place: int) -> None:
        self._unused[place] = self._factor[:, place] / np.linalg.norm(self._factor[:, place])
        self._update(self._unused[place], self._unused[place] @ self._rows, -1)
        self.sites[place] = -1

    def loss(self) -> float:
        return float(self._search.loss(self._explained).mean())

    def shortlist(self, options: Int[np.ndarray, " options"]) -> Int[np.ndarray, " few"]:
        """The best additions if the loss were linear in e, as the variance is."""
        options = options[~np.isin(options, self.sites)]
        gains = self._squares[options] / self._unexplained(options)
        return options[np.argsort(-gains, kind="stable")[:_SHORTLIST]]

    def best_of(self, options: Int[np.ndarray, " options"]) -> int:
        left = self._search.to_map[options] - self._between[:, options].T @ self._to_map
        added = left**2 / self._unexplained(options)[:, None]
        return int(options[self._search.loss(self._explained + added).mean(axis=1).argmin()])

    def _unexplained(self, sites: np.ndarray | int) -> np.ndarray:
        return np.maximum(self._left[sites], _ROUNDING * self._total[sites])

    def _update(self, direction: np.ndarray, row: np.ndarray, sign: int) -> None:
        """R loses sign · uv', where u and v are the row's parts for the candidates and the map."""
        u, v, product, _ = np.split(row, self._ends)
        weighted = self._search.slopes * v
        along = product - (self._to_map @ weighted) @ self._between  # R W v
        self._squares += u * (u * (v @ weighted) - 2 * sign * along)
        self._left -= sign * u**2
        self._explained += sign * v**2
        dger(sign, row, direction, a=self._rows.T, overwrite_a=True)
