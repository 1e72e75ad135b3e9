"""Roughly how long a plan takes on a CPU, from the usual count of likelihoods in each stage."""

import numpy as np

from covreg_jax.inference.plan import (
    CHECKING,
    GRADIENT_COST,
    MODE,
    NEIGHBORS,
    PILOT,
    SUBSAMPLES,
    Plan,
)
from covreg_jax.runtime.machine import cores
from covreg_jax.solvers.dense.solver import Dense

_COMPILING_SECONDS = 5
_GRADIENTS_TO_MODE, _SCORINGS_TO_MODE, _LAST_SCORINGS = 40, 12, 4
_PREPARING_SECONDS = 2e-5  # for each row of large data, on one core


def expected_seconds(plan: Plan, sizes: np.ndarray, parameters: int) -> float:
    return sum(seconds_by_stage(plan, sizes, parameters).values())


def seconds_by_stage(plan: Plan, sizes: np.ndarray, parameters: int) -> dict[str, float]:
    """On the clock, for the stages that the plan has, in their order."""
    seconds, rows, search = plan.likelihood_seconds, int(sizes.sum()), plan.surrogate or plan
    scoring = parameters + 1
    each = _SCORINGS_TO_MODE * scoring if search.scoring else _GRADIENTS_TO_MODE * GRADIENT_COST
    searching = min(parameters, plan.most_starts) * each * search.likelihood_seconds
    searching += _COMPILING_SECONDS * cores()
    stages = {MODE: searching}
    if plan.pilot_rows:
        last = GRADIENT_COST if plan.information_rows else scoring
        stages = {
            PILOT: searching,
            NEIGHBORS: _PREPARING_SECONDS * rows * cores(),
            SUBSAMPLES: _LAST_SCORINGS * seconds * scoring * sum(plan.subsamples) / rows,
            MODE: _LAST_SCORINGS * seconds * last,
        }
    for stage, more in plan.sampler.seconds(plan, parameters).items():
        stages[stage] = stages.get(stage, 0.0) + more
    stages[CHECKING] = plan.exact_checks * Dense().seconds(sizes)
    return {stage: total / cores() for stage, total in stages.items() if total}
