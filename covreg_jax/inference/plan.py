"""Every choice that depends on the size of a problem, and how far along its stages a fit is.

`model/policy.py` makes the choices.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from covreg_jax.runtime.jobs import Job, Result, Step, with_steps
from covreg_jax.solvers.protocol import Solver

GRADIENT_COST = 5  # in likelihoods

PILOT, NEIGHBORS = "Searching among some rows", "Choosing neighbours"
SUBSAMPLES, MODE = "Nearing the mode", "Finding the mode"
WARM_UP, SAMPLING, CHECKING = "Warming up", "Sampling", "Checking against the exact likelihood"

# A stage starts again for each new search, and whenever its chains must grow. So one run through
# it counts for only this share of what is left.
_FIRST_RUN = {PILOT: 0.4, SUBSAMPLES: 0.5, MODE: 0.6, SAMPLING: 0.8}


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
