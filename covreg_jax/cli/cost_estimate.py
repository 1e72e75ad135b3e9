"""Rough time and memory of a fit, from its plan."""

from covreg_jax.inference.problem import Plan
from covreg_jax.model.policy import expected_seconds
from covreg_jax.model.training import Training

_DOUBT = 3  # the factor to either side of an estimate of time
_BASE_BYTES = 8e8


def describe_costs(training: Training, plan: Plan, selects: bool) -> list[tuple[str, str]]:
    size = training.prior()[1].size
    plan.solver.check(training.group_sizes)
    seconds = expected_seconds(plan, training.group_sizes, size)
    time = f"{_duration(seconds / _DOUBT)} to {_duration(seconds * _DOUBT)} on a CPU"
    if selects:
        time += ", for the widest candidate alone"
    memory = plan.solver.memory(training.group_sizes, plan.devices)
    return [
        ("parameters", f"{size} in the covariance"),
        ("time", f"an estimate: {time}"),
        ("memory", f"an estimate: {(_BASE_BYTES + memory) / 1e9:.1f} GB"),
    ]


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} seconds"
