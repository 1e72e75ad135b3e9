"""Every choice that depends on the size of a problem. `model/policy.py` makes them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from covreg_jax.solvers.protocol import Solver

GRADIENT_COST = 5  # in likelihoods


@dataclass(frozen=True, kw_only=True)
class Plan:
    """How a fit is computed, from the shapes of its data and from the devices: never the clock."""

    solver: Solver  # as given or chosen, as is the next
    sampler: Any
    notes: tuple[str, ...]  # what was chosen here, in words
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
    scoring: bool  # whether the optimiser uses Fisher scoring
    pilot_rows: int | None  # among which modes are sought, if not all
    information_rows: int | None  # that give Fisher's information, if not all
    subsamples: tuple[int, ...]  # the rows in each of those that the optimiser passes through
    tolerance: float  # the log density that the optimiser may leave, after such a pilot
    negligible_gain: float  # the most that it may leave on a ridge, where no prediction changes
    corrections: int  # the most likelihoods of the fit's own solver that `cr.Corrected` takes
    exact_checks: int  # the exact likelihoods that check a fit under an approximate solver
    oversampling: float  # what the points of `cr.Corrected` are worth, over the ESS asked of chains
    walkers: int  # the short chains that `cr.Adaptive` runs side by side
    screening_solver: Solver  # under which `cr.Select` compares its candidates
    prediction_draws: int  # that a prediction mixes by default
    loo_draws: int  # the same for leaving rows out
    joint_rows: int  # the most new sites whose joint distribution is exact
    fits_at_once: int  # in a sweep, for the sake of memory

    def chunk_length(self, likelihoods_per_step: float, most: int) -> int:
        return int(np.clip(self.chunk_likelihoods / likelihoods_per_step, 1, most))
