"""Roughly how long a plan takes on a CPU, from the usual count of likelihoods in each stage."""

import numpy as np

from covreg_jax.inference.corrected.sampler import Corrected
from covreg_jax.inference.optimize.map import MAP
from covreg_jax.inference.plan import GRADIENT_COST, Plan
from covreg_jax.runtime.machine import cores
from covreg_jax.solvers.dense.solver import Dense

_COMPILING_SECONDS = 5
_GRADIENTS_TO_MODE, _SCORINGS_TO_MODE, _LAST_SCORINGS = 40, 12, 4
_LAST_GRADIENTS = 15
_LIKELIHOODS_PER_PARAMETER = 1500  # for chains that run until they have converged
_LIKELIHOODS_PER_DRAW = {"Adaptive": 3, "NUTS": 15 * GRADIENT_COST}
_POINTS_PER_PARAMETER = 700  # of cr.Corrected
_PREPARING_SECONDS = 2e-5  # for each row of large data


def expected_seconds(plan: Plan, sizes: np.ndarray, parameters: int) -> float:
    seconds, rows, search = plan.likelihood_seconds, int(sizes.sum()), plan.surrogate or plan
    scoring = parameters + 1
    each = _SCORINGS_TO_MODE * scoring if search.scoring else _GRADIENTS_TO_MODE * GRADIENT_COST
    total = min(parameters, plan.most_starts) * each * search.likelihood_seconds
    total += plan.exact_checks * Dense().seconds(sizes)
    if plan.pilot_rows:
        last = GRADIENT_COST if plan.information_rows else scoring
        total += _LAST_SCORINGS * seconds * (last + scoring * sum(plan.subsamples) / rows)
        total += _PREPARING_SECONDS * rows
    if isinstance(plan.sampler, Corrected):
        total += _POINTS_PER_PARAMETER * parameters * search.likelihood_seconds
    elif not isinstance(plan.sampler, MAP):
        total += _likelihoods(plan, parameters) * seconds
    elif not plan.pilot_rows:
        total += (_LAST_GRADIENTS + parameters) * GRADIENT_COST * seconds
    return _COMPILING_SECONDS + total / cores()


def _likelihoods(plan: Plan, parameters: int) -> float:
    converged, draws = _LIKELIHOODS_PER_PARAMETER * parameters, getattr(plan.sampler, "draws", None)
    if draws is None:
        return converged
    per_draw = _LIKELIHOODS_PER_DRAW.get(type(plan.sampler).__name__, parameters)
    return converged / 2 + plan.sampler.chains * draws * per_draw
