"""What a sampler is given, and what it gives back."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple

import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.inference.identifiability import Symmetry
from covreg_jax.inference.plan import Plan
from covreg_jax.inference.posterior import Posterior
from covreg_jax.priors.joint import Prior
from covreg_jax.priors.standardisation import Scaling
from covreg_jax.runtime.jobs import Call, Job
from covreg_jax.solvers.protocol import Solver, System


class StoppingRule(NamedTuple):
    """When chains may stop, for a caller who needs less than every parameter's convergence."""

    effective_draws: int  # about how many will do
    # From draws by chain, the factor by which they must grow: at most 1 if they are enough.
    draws_needed: Callable[["Problem", Params], Job[float]]


@dataclass(frozen=True)
class Problem:
    """A posterior, with the standardised rows that it was prepared from."""

    posterior: Posterior
    plan: Plan
    structure: CovarianceStructure
    sites: Sites
    response: np.ndarray
    scaling: Scaling
    group_sizes: np.ndarray | None = None  # that they were padded to
    start: Any = None  # a θ or a `Point` near the mode, if one is known
    stopping: StoppingRule | None = None
    information_sample: "Problem | None" = None  # whose information stands in for that of all rows
    by_differences: bool = False  # whether gradients are differences of the density

    def call(self, program: Callable, items: Any, *, chains: bool = False) -> Call:
        """`program(posterior, item)` for each item. With `chains`, each is many iterations."""
        long = chains or not self.plan.inexpensive
        return Call(program, self.posterior, items, self.posterior.system.shards, long)

    def with_prior(self, prior: Prior) -> "Problem":
        return replace(self, posterior=Posterior(prior, self.posterior.system))

    def with_system(self, system: System) -> "Problem":
        return replace(self, posterior=Posterior(self.posterior.prior, system))

    @property
    def symmetry(self) -> Symmetry:
        return Symmetry(self.structure, self.posterior.prior, self.sites.designs["kernel"])


class Draws(NamedTuple):
    params: Params  # of the standardised covariates, by chain and draw
    statistics: dict[str, float]
    notes: tuple[str, ...] = ()
    mode: Params | None = None  # given only with draws that are no Markov chain
    doubts: tuple[str, ...] = ()  # notes that deserve a warning


class Need(Enum):
    """What a sampler may require of a fit. `model/refusals.py` says whether it holds."""

    MAIN_FIELD = auto()
    ONE_FIELD = auto()
    NORMAL = auto()  # the response
    NOT_NORMAL = auto()
    DENSE = auto()  # the solver
    PSI = auto()  # among the parameters


class Sampler:
    """A subclass gives `sample`, and states whatever else is not as here."""

    samples_field: ClassVar[bool] = False  # and so predictions draw it too
    chooses_smoothness: ClassVar[bool] = True  # where the model states none
    label: str = ""  # for sentences, if not its class's name
    starts: int | None = None  # of the search for modes, where the user gave them

    def sample(self, problem: Problem, random: np.random.Generator) -> Job[Draws]:
        raise NotImplementedError

    def seconds(self, plan: Plan, parameters: int) -> dict[str, float]:
        """Roughly what it takes on one core after the search for modes, by stage."""
        return {}

    @property
    def needs(self) -> dict[Need, str]:
        """Each with the message that refuses a fit without it, in which {solver} is filled in."""
        return {}

    @property
    def quick_solver(self) -> Solver | None:
        """The one that it samples under, if the fit's own only corrects that."""
        return None

    @property
    def laplace_draws(self) -> int | None:
        """Their number, if it only draws from the normal approximation at a mode."""
        return None

    @property
    def source(self) -> object:
        """What the user passed."""
        return self
