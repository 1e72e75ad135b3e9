"""What a sampler is given, and what it gives back.

It works on the density of θ, with β and Y integrated out. `model/policy.py` makes the plan.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.families.family import Conditional
from covreg_jax.inference.identifiability import Symmetry
from covreg_jax.priors.joint import Prior
from covreg_jax.priors.standardisation import Scaling
from covreg_jax.runtime.jobs import Call, Job, Result, Step, with_steps
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.protocol import Solver, System

GRADIENT_COST = 5  # in likelihoods

PILOT, NEIGHBORS = "Searching among some rows", "Choosing neighbours"
SUBSAMPLES, MODE = "Nearing the mode", "Finding the mode"
WARM_UP, SAMPLING, CHECKING = "Warming up", "Sampling", "Checking the approximation"

# A stage starts again for each new search, and whenever its chains must grow. So one run through
# it counts for only this share of what is left.
_FIRST_RUN = {PILOT: 0.4, SUBSAMPLES: 0.5, MODE: 0.6, SAMPLING: 0.8}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Posterior:
    prior: Prior
    system: System

    def log_density(self, theta: jax.Array) -> tuple[jax.Array, Conditional]:
        """log p(z, θ), constants included. It is NaN or −inf where the Cholesky factor fails."""
        evidence, conditional = self.log_marginal(self.prior.params(theta))
        return evidence + self.prior.log_density(theta), conditional

    def log_marginal(self, params: Params) -> tuple[jax.Array, Conditional]:
        """log p(z | everything but β)."""
        return self.system.structure.family.log_marginal(self.system, params, self.prior.beta)

    def beta(self, conditional: Conditional, normal: jax.Array) -> jax.Array:
        """A draw of β from standard normals, or its mean from zeros."""
        moved = (conditional.shift + normal)[:, None]
        scaled = cholesky.whiten(conditional.chol, moved, transpose=True)[:, 0]
        return self.prior.beta_mean + self.prior.beta_sd * scaled

    def draw(self, theta: jax.Array, conditional: Conditional, key: jax.Array) -> Params:
        """All the parameters, with β drawn given θ."""
        normal = jax.random.normal(key, conditional.shift.shape)
        return self.prior.params(theta).replace(beta=self.beta(conditional, normal))


@dataclass(frozen=True, kw_only=True)
class Plan:
    """How a fit is computed, from the shapes of its data and from the devices: never the clock."""

    solver: Solver  # as given or chosen, as is the next
    sampler: "Sampler"
    notes: tuple[str, ...]  # what was chosen here, in words
    rows: int  # with any padding
    batched: bool  # whether work goes to the devices in wide batches
    devices: int
    likelihood_seconds: float  # roughly, on one core
    inexpensive: bool  # whether likelihoods are so quick that thoroughness costs little
    by_differences: bool  # whether differences of the density cost less than compiling its gradient
    chunk_likelihoods: float  # that a compiled chain evaluates between reports of progress
    starts: int  # of the optimiser, where one mode is expected
    most_starts: int  # where there may be several
    most_modes: int  # that are refined and kept
    surrogate: "Plan | None"  # of a quicker likelihood, for modes and for `cr.Corrected`'s points
    minibatch_solver: (
        Solver | None
    )  # whose blocks `cr.Variational` takes, if it takes no full passes
    scoring: bool  # whether the optimiser uses Fisher scoring
    pilot_rows: int | None  # among which modes are sought, if not all
    information_rows: int | None  # that give Fisher's information, if not all
    subsamples: tuple[int, ...]  # the rows in each of those that the optimiser passes through
    tolerance: float  # the log density that the optimiser may leave, after such a pilot
    negligible_gain: float  # the most that it may leave on a ridge, where no prediction changes
    corrections: int  # the most likelihoods of the fit's own solver that `cr.Corrected` takes
    points: int  # that `cr.Corrected` can afford to weigh
    checking_solver: Solver | None  # a more accurate one, to which a few draws are put
    oversampling: float  # what the points of `cr.Corrected` are worth, over the ESS asked of chains
    walkers: int  # the short chains that `cr.Adaptive` runs side by side
    screening_solver: Solver  # under which `cr.Select` compares its candidates
    prediction_draws: int  # that a prediction mixes, if they are evenly spaced
    representatives: int  # the same, if they are picked to have the mean of all
    loo_draws: int  # the same for leaving rows out
    joint_rows: int  # the most new sites whose joint distribution is exact
    fits_at_once: int  # in a sweep, for the sake of memory

    def chunk_length(self, likelihoods_per_step: float, most: int) -> int:
        return int(np.clip(self.chunk_likelihoods / likelihoods_per_step, 1, most))


def named(job: Job[Result], stage: str) -> Job[Result]:
    """The same job, as one stage."""
    return with_steps(job, lambda step: step._replace(stage=stage))


def as_one_task(job: Job[Result], seconds: Mapping[str, float]) -> Job[Result]:
    """Its steps report a share of the whole that never falls. `seconds` has the stages in order."""
    return with_steps(job, _Tally(seconds))


class _Tally:
    def __init__(self, seconds: Mapping[str, float]) -> None:
        total = sum(seconds.values())
        self._ends: dict[str, float] = {}
        for stage, expected in seconds.items():
            self._ends[stage] = max(self._ends.values(), default=0.0) + expected / total
        self._done = self._end = 0.0
        self._last = self._first = self._start = 0.0

    def __call__(self, step: Step) -> Step:
        end = self._ends.get(step.stage, -1.0)
        if end >= self._end:  # other stages are short, or take turns with this one
            fraction = min(step.done / step.total, 1.0) if step.total else 0.0
            if end > self._end:
                self._done, self._end, self._last = self._end, end, 1.0
            if fraction < self._last:
                self._first, self._start = fraction, self._done
            run = (fraction - self._first) / (1 - self._first) if self._first < 1 else 0.0
            share, self._last = _FIRST_RUN.get(step.stage, 0.95), fraction
            self._done = self._start + (end - self._start) * share * run
        return step._replace(done=self._done, total=1.0)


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
        shards = self.posterior.system.shards
        brief = self.plan.inexpensive or (self.plan.scoring and not shards)
        return Call(program, self.posterior, items, shards, chains or not brief)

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
    NO_PENALTY = auto()  # that the data choose


class Sampler:
    """A subclass gives `sample`, and states whatever else is not as here."""

    samples_field: ClassVar[bool] = False  # and so predictions draw it too
    chooses_smoothness: ClassVar[bool] = True  # where the model states none
    prepares: ClassVar[bool] = False  # whether it prepares the rows itself, with no pilot
    resumable: ClassVar[tuple[str, ...]] = ()  # the options that may change under a checkpoint
    label: str = ""  # for sentences, if not its class's name
    starts: int | None = None  # of the search for modes, where the user gave them

    def sample(self, problem: Problem, random: np.random.Generator) -> Job[Draws]:
        raise NotImplementedError

    def reparameterised(self, problem: Problem) -> Problem:
        """The same posterior, in the coordinates in which it and any pilot work."""
        return problem

    def seconds(self, plan: Plan, parameters: int) -> dict[str, float]:
        """Roughly what it takes on one core after the search for modes, by stage."""
        return {}

    def described(self) -> "Sampler":
        """The same, with options that can be written down."""
        return self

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
