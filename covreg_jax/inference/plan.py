"""Every choice that depends on the size of a problem. `model/policy.py` makes them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from covreg_jax.solvers.protocol import Solver

GRADIENT_COST = 5  # in likelihoods


@dataclass(frozen=True, kw_only=True)
class Plan:
    """How a fit is computed, from the shapes of its data and from the devices: never the clock.

    Attributes:
        solver: The solver, as given or chosen.
        sampler: The sampler, as given or chosen.
        notes: What was chosen here, in words.
        batched: Whether work goes to the devices in wide batches.
        devices: Their number.
        likelihood_seconds: Roughly what one likelihood takes on one core.
        inexpensive: Whether likelihoods are so quick that thoroughness costs little.
        by_differences: Whether `cr.Adaptive` finds its starts with differences of the density,
            since they cost less than compiling its gradient.
        chunk_likelihoods: How many a compiled chain evaluates between reports of progress.
        starts: Of the optimiser, where one mode is expected.
        most_starts: Where there may be several.
        most_modes: That are refined and kept.
        surrogate: The plan of a quicker likelihood, if there is one. Modes are sought under it,
            and `cr.Corrected` samples from it.
        scoring: Whether the optimiser uses Fisher scoring.
        pilot_rows: The rows among which modes are sought, if not all.
        information_rows: Those that give Fisher's information, if not all.
        tolerance: The log density that the optimiser may leave, after such a pilot.
        negligible_gain: The most that it may leave on a ridge, since no prediction would change.
        exact_checks: The exact likelihoods that check an approximate fit, or correct it.
        subsamples: The rows in each of the subsamples that the optimiser passes through.
        oversampling: What the points of `cr.Corrected` are worth, over the ESS asked of chains.
        walkers: The short chains that `cr.Adaptive` runs side by side.
        screening_solver: Under which `cr.Select` compares its candidates.
        prediction_draws: The draws that a prediction mixes by default.
        loo_draws: The same for leaving rows out.
        joint_rows: The most new sites whose joint distribution is exact.
        fits_at_once: In a sweep, for the sake of memory.
    """

    solver: Solver
    sampler: Any
    notes: tuple[str, ...]
    batched: bool
    devices: int
    likelihood_seconds: float
    inexpensive: bool
    by_differences: bool
    chunk_likelihoods: float
    starts: int
    most_starts: int
    most_modes: int
    surrogate: "Plan | None"
    scoring: bool
    pilot_rows: int | None
    information_rows: int | None
    tolerance: float
    negligible_gain: float
    exact_checks: int
    subsamples: tuple[int, ...]
    oversampling: float
    walkers: int
    screening_solver: Solver
    prediction_draws: int
    loo_draws: int
    joint_rows: int
    fits_at_once: int

    def chunk_length(self, likelihoods_per_step: float, most: int) -> int:
        return int(np.clip(self.chunk_likelihoods / likelihoods_per_step, 1, most))
