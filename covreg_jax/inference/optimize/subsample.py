"""Estimates of a large problem from some of its rows, for the same compiled programs."""

from dataclasses import replace
from typing import Any

import numpy as np

from covreg_jax.inference.problem import Problem


def with_information_sample(problem: Problem, random: np.random.Generator) -> Problem:
    rows = problem.plan.information_rows
    return (
        replace(problem, information_sample=subsampled(problem, rows, random)) if rows else problem
    )


def subsampled(problem: Problem, rows: int, random: np.random.Generator) -> Problem:
    system: Any = problem.posterior.system
    return replace(
        problem, posterior=replace(problem.posterior, system=system.subsample(rows, random))
    )
