"""What a sampler is given, and what it gives back."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.inference.identifiability import align
from covreg_jax.inference.posterior import Posterior
from covreg_jax.priors.standardisation import Scaling
from covreg_jax.runtime.jobs import Call, Job
from covreg_jax.solvers.protocol import Solver

_WATCHED_SITES = 5
_CHEAP_SECONDS = 0.003  # for a likelihood


@dataclass(frozen=True)
class Problem:
    """A posterior, with the scaled rows that it was arranged from."""

    posterior: Posterior
    structure: CovarianceStructure
    solver: Solver
    sites: Sites
    response: np.ndarray
    scaling: Scaling
    group_sizes: np.ndarray | None = None  # that they were padded to
    start: np.ndarray | None = None  # a θ near the mode, if one is known

    def call(self, program: Any, *arguments: Any) -> Call:
        return Call(program, self.posterior, arguments, self.posterior.system.spread)

    @property
    def is_inexpensive(self) -> bool:
        return self.posterior.system.seconds < _CHEAP_SECONDS

    @property
    def sign_unidentified(self) -> bool:
        """Whether Γ is identified only up to its sign, or a rotation."""
        return self.structure.form.kind == "quadratic" and "gamma" in self.posterior.prior.blocks

    @property
    def has_sign_flip(self) -> bool:
        """Whether Γ and −Γ are the only images of each other."""
        return (
            self.sign_unidentified and self.structure.rank == 1 and not self.posterior.prior.periods
        )

    @property
    def has_reflection(self) -> bool:
        """Whether covariates are in the variance, and in a kernel that tells Γ from −Γ."""
        in_kernel = self.sites.designs["kernel"].shape[1] > 1
        return "alpha" in self.posterior.prior.blocks and in_kernel and not self.sign_unidentified

    def aligned(self, params: Params) -> Params:
        """Draws by chain, with every Γ turned the same way."""
        if not self.sign_unidentified:
            return params
        rank, gamma = self.structure.rank, params.gamma
        sizes = np.sqrt(np.mean(self.sites.designs["kernel"] ** 2, axis=0))
        units = np.tile(sizes, (gamma.shape[-2] // rank, 1))
        by_period = gamma.reshape(gamma.shape[0] * gamma.shape[1], -1, *gamma.shape[-2:])
        turned = [align(draws, rank, units) for draws in by_period.swapaxes(0, 1)]
        return params.replace(gamma=np.stack(turned, axis=1).reshape(gamma.shape))

    def monitored(self, params: Params) -> np.ndarray:
        """The quantities by which convergence is judged, as (chain, draw, quantity)."""
        values = self.scaling.rankable(self.aligned(params)).as_dict()
        if self.sign_unidentified and self.structure.rank > 1:
            values["gamma"] = self.added_kernels(params.gamma)
        return np.concatenate([v.reshape(*v.shape[:2], -1) for v in values.values()], axis=2)

    def added_kernels(self, gamma: np.ndarray) -> np.ndarray:
        """Σ(s) − Ψ at a few sites, which no rotation of Γ changes."""
        design = self.sites.designs["kernel"]
        eta = gamma @ design[np.linspace(0, len(design) - 1, _WATCHED_SITES).astype(int)].T
        eta = eta.reshape(*eta.shape[:-2], self.structure.rank, -1, _WATCHED_SITES)
        return np.einsum("...ris,...rjs->...ijs", eta, eta)


class Draws(NamedTuple):
    params: Params  # of the scaled covariates, by chain and draw
    statistics: dict[str, float]
    notes: tuple[str, ...] = ()
    mode: Params | None = None  # given only with Laplace draws, which are no Markov chain
    doubts: tuple[str, ...] = ()  # notes that deserve a warning


class Sampler(Protocol):
    def sample(self, problem: Problem, random: np.random.Generator) -> Job[Draws]: ...
