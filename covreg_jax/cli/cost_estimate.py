"""Rough time and memory of a fit, from its shapes alone."""

from typing import Any

import jax
import numpy as np

from covreg_jax.inference.optimize.map import MAP
from covreg_jax.inference.optimize.mode import GRADIENT_COST
from covreg_jax.inference.posterior import Posterior
from covreg_jax.inference.problem import Problem
from covreg_jax.model.training import Training
from covreg_jax.runtime.devices import cores, float64
from covreg_jax.solvers.dense.solver import Dense

_TRIAL_ROWS = 1000
_COMPILING_SECONDS = 10
_DOUBT = 3  # the factor to either side of an estimate of time
_GRADIENTS_TO_MODE = 200
_LIKELIHOODS_PER_PARAMETER = 2000  # for chains that run until they have converged
_LIKELIHOODS_PER_DRAW = {"Adaptive": 4, "NUTS": 15 * GRADIENT_COST}
_BASE_BYTES, _BYTES_PER_PAIR, _BYTES_PER_NEIGHBOUR = 8e8, 80, 60


def describe_costs(
    training: Training, solver: Any, sampler: Any, selects: bool
) -> list[tuple[str, str]]:
    problem = _trial(training, solver)
    with float64():  # a sampler refuses what it cannot do before it asks for any work
        next(sampler.sample(problem, np.random.default_rng(0)))
    size, rows = problem.posterior.prior.size, len(training.frame)
    each = problem.posterior.system.seconds * rows / len(problem.response)
    seconds = _COMPILING_SECONDS + each * _likelihoods(sampler, size) / min(cores(), 4)
    time = f"{_duration(seconds / _DOUBT)} to {_duration(seconds * _DOUBT)} on a CPU"
    if selects:
        time += ", for the widest candidate alone"
    if isinstance(solver, Dense):
        memory = _BYTES_PER_PAIR * float(training.group_sizes.max()) ** 2 * jax.local_device_count()
    else:
        memory = _BYTES_PER_NEIGHBOUR * rows * solver.neighbors
    return [
        ("parameters", f"{size} in the covariance"),
        ("time", f"an estimate: {time}"),
        ("memory", f"an estimate: {(_BASE_BYTES + memory) / 1e9:.1f} GB"),
    ]


def _trial(training: Training, solver: Any) -> Problem:
    """Dense rows are arranged at no cost. Vecchia's are a sample, since its cost is linear."""
    if isinstance(solver, Dense):
        return training.problem(solver)
    (scaling, prior), structure = training.prior(), training.model.structure
    rows = np.arange(len(training.frame))[:: -(-len(training.frame) // _TRIAL_ROWS)]
    sites, response = scaling.apply(training.sites.take(rows)), training.response[rows]
    system = solver.prepare(structure, sites, response, np.array([len(rows)]))
    return Problem(Posterior(prior, system), structure, solver, sites, response, scaling)


def _likelihoods(sampler: Any, size: int) -> float:
    mode = GRADIENT_COST * (_GRADIENTS_TO_MODE + size)
    if isinstance(sampler, MAP):
        return mode
    converged = _LIKELIHOODS_PER_PARAMETER * size
    if sampler.draws is None:
        return mode + converged
    per_draw = _LIKELIHOODS_PER_DRAW.get(type(sampler).__name__, size)
    return mode + converged / 2 + sampler.chains * sampler.draws * per_draw


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} seconds"
