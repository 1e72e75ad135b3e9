"""Estimates of a large problem from some of its rows, for the same compiled programs."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from covreg_jax.inference.problem import Problem


def subsample_schedule(
    problem: Problem, random: np.random.Generator
) -> Iterator[tuple[Problem, float]]:
    """Ever larger subsamples and last the whole problem, each with its share of the rows."""
    for rows in problem.plan.subsamples:
        yield subsampled(problem, rows, random), rows / len(problem.response)
    yield problem, 1.0


def subsampled(problem: Problem, rows: int, random: np.random.Generator) -> Problem:
    system: Any = problem.posterior.system
    return replace(
        problem, posterior=replace(problem.posterior, system=system.subsample(rows, random))
    )
