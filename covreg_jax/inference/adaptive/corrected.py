"""`cr.Corrected`: chains under Vecchia's likelihood, with its error measured and taken out."""

from dataclasses import dataclass

import numpy as np

from covreg_jax.inference.adaptive.sampler import Adaptive
from covreg_jax.inference.exact_check import likelihood_error, with_error
from covreg_jax.inference.optimize.multistart import with_surrogate
from covreg_jax.inference.optimize.pilot import piloted
from covreg_jax.inference.problem import Draws, Problem
from covreg_jax.runtime.jobs import Job
from covreg_jax.util.counts import check_counts

_CHECKS = 24


@dataclass(frozen=True, kw_only=True)
class Corrected(Adaptive):
    """`cr.Adaptive` on a quick likelihood, corrected by a few hundred of the solver's own.

    It is the default from 500 to 3,000 dependent rows. The fit's notes give the error that is left.

    Args:
        draws: As for `cr.Adaptive`.
        warmup: As for `cr.Adaptive`.
        chains: As for `cr.Adaptive`.
        max_draws: As for `cr.Adaptive`.
        neighbors: Of Vecchia's approximation, which is the quick likelihood.

    Example:
        >>> cr.Corrected(neighbors=20).chains
        4
    """

    neighbors: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        check_counts(self, neighbors=1)

    def sample(self, problem: Problem, random: np.random.Generator) -> Job[Draws]:
        exact = problem.posterior.system
        quick, _ = yield from piloted(with_surrogate(problem), random)
        draws = yield from self._sample(quick, random, exact)
        note = f"The chains ran under Vecchia's approximation with {self.neighbors} neighbours"
        if (error := draws.statistics.get("likelihood_error")) is not None:
            note += f", corrected by {draws.statistics['exact_likelihoods']} exact likelihoods"
        else:  # NUTS has no correction
            error = yield from likelihood_error(quick, exact, draws.params, _CHECKS)
        draws = draws._replace(notes=(f"{note}.", *draws.notes))
        return with_error(draws, error, "fresh draws", "Use sampler=cr.Adaptive()")
