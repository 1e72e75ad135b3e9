"""Rough time and memory of a fit, from its shapes alone."""

from typing import Any

from covreg_jax.inference.optimize.map import MAP
from covreg_jax.inference.plan import GRADIENT_COST, Plan
from covreg_jax.model.training import Training
from covreg_jax.runtime.machine import cores

_COMPILING_SECONDS = 10
_DOUBT = 3  # the factor to either side of an estimate of time
_GRADIENTS_TO_MODE = 200
_LIKELIHOODS_PER_PARAMETER = 2000  # for chains that run until they have converged
_LIKELIHOODS_PER_DRAW = {"Adaptive": 4, "NUTS": 15 * GRADIENT_COST}
_BASE_BYTES = 8e8


def describe_costs(training: Training, plan: Plan, selects: bool) -> list[tuple[str, str]]:
    size, sampler = training.prior()[1].size, plan.sampler
    plan.solver.check(training.group_sizes)
    if hasattr(sampler, "check_prior"):
        sampler.check_prior(training.prior()[1])
    likelihoods = _likelihoods(sampler, size)
    seconds = _COMPILING_SECONDS + plan.likelihood_seconds * likelihoods / min(cores(), 4)
    time = f"{_duration(seconds / _DOUBT)} to {_duration(seconds * _DOUBT)} on a CPU"
    if selects:
        time += ", for the widest candidate alone"
    memory = plan.solver.memory(training.group_sizes, plan.devices)
    return [
        ("parameters", f"{size} in the covariance"),
        ("time", f"an estimate: {time}"),
        ("memory", f"an estimate: {(_BASE_BYTES + memory) / 1e9:.1f} GB"),
    ]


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
