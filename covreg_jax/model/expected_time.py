"""Roughly how long a plan takes on a CPU, from the usual count of likelihoods in each stage."""

import numpy as np

from covreg_jax.inference.corrected.sampler import Corrected
from covreg_jax.inference.optimize.map import MAP
from covreg_jax.inference.plan import GRADIENT_COST, Plan
from covreg_jax.inference.progress import (
    CHECKING,
    MODE,
    NEIGHBORS,
    PILOT,
    SAMPLING,
    SUBSAMPLES,
    WARM_UP,
)
from covreg_jax.runtime.machine import cores
from covreg_jax.solvers.dense.solver import Dense

_COMPILING_SECONDS = 5
_GRADIENTS_TO_MODE, _SCORINGS_TO_MODE, _LAST_SCORINGS = 40, 12, 4
_LAST_GRADIENTS = 15
_LIKELIHOODS_PER_PARAMETER = 1500  # for chains that run until they have converged
_LIKELIHOODS_PER_DRAW = {"Adaptive": 3, "NUTS": 15 * GRADIENT_COST}
_POINTS_PER_PARAMETER = 175  # of cr.Corrected, for each unit of its oversampling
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
    checking = plan.exact_checks * Dense().seconds(sizes)
    stages = {MODE: searching}
    if plan.pilot_rows:
        last = GRADIENT_COST if plan.information_rows else scoring
        stages = {
            PILOT: searching,
            NEIGHBORS: _PREPARING_SECONDS * rows * cores(),
            SUBSAMPLES: _LAST_SCORINGS * seconds * scoring * sum(plan.subsamples) / rows,
            MODE: _LAST_SCORINGS * seconds * last,
        }
    if isinstance(plan.sampler, Corrected):  # whose checks take turns with its sampling
        points = _POINTS_PER_PARAMETER * plan.oversampling * parameters
        stages[SAMPLING], checking = points * search.likelihood_seconds + checking, 0.0
    elif not isinstance(plan.sampler, MAP):
        stages[WARM_UP] = _LIKELIHOODS_PER_PARAMETER * parameters / 2 * seconds
        stages[SAMPLING] = _likelihoods(plan, parameters) * seconds - stages[WARM_UP]
    elif not plan.pilot_rows:
        stages[MODE] += (_LAST_GRADIENTS + parameters) * GRADIENT_COST * seconds
    stages[CHECKING] = checking
    return {stage: total / cores() for stage, total in stages.items() if total}


def _likelihoods(plan: Plan, parameters: int) -> float:
    converged, draws = _LIKELIHOODS_PER_PARAMETER * parameters, getattr(plan.sampler, "draws", None)
    if draws is None:
        return converged
    per_draw = _LIKELIHOODS_PER_DRAW.get(type(plan.sampler).__name__, parameters)
    return converged / 2 + plan.sampler.chains * draws * per_draw
