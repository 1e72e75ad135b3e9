"""How far draws from an approximate likelihood are from the exact posterior.

If the gap between the two log likelihoods has the sd s over the draws, and is linear in the
parameters, then no parameter's posterior mean is off by more than s of its sds.
"""

from dataclasses import replace

import jax
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.inference.posterior import Posterior
from covreg_jax.inference.problem import Draws, Problem
from covreg_jax.inference.progress import CHECKING
from covreg_jax.runtime.jobs import Job, Step
from covreg_jax.solvers.dense.solver import Dense
from covreg_jax.solvers.protocol import System

_LARGE_ERROR = 1.0


def checked_against_dense(problem: Problem, draws: Draws) -> Job[Draws]:
    exact = Dense().prepare(problem.structure, problem.sites, problem.response)
    error = yield from _likelihood_error(problem, exact, draws.params, problem.plan.exact_checks)
    remedy = f"Use solver=cr.Vecchia({2 * getattr(problem.plan.solver, 'neighbors', 30)})"
    return with_error(draws, error, f"{problem.plan.exact_checks} draws", remedy)


def _likelihood_error(problem: Problem, exact: System, params: Params, count: int) -> Job[float]:
    """The sd of the gap, over so many of the draws."""
    shape = params.batch_shape
    places = np.linspace(0, params.batch_size - 1, count).astype(int)
    chosen = params.select(np.unravel_index(places, shape))
    both = (problem, replace(problem, posterior=replace(problem.posterior, system=exact)))
    rough, true = yield Step([each.call(_log_marginal, chosen) for each in both], CHECKING)
    return float(np.std(true - rough, ddof=1))


def with_error(draws: Draws, error: float, where: str, remedy: str) -> Draws:
    note = (
        f"At {where}, the approximate log likelihood differed from the exact one with an sd of "
        f"{error:.2f}. That is about the most, in posterior sds, by which a parameter is off."
    )
    draws = draws._replace(statistics=draws.statistics | {"likelihood_error": error})
    if error <= _LARGE_ERROR:
        return draws._replace(notes=(*draws.notes, note))
    return draws._replace(doubts=(*draws.doubts, f"{note} {remedy} if the parameters matter."))


def _log_marginal(posterior: Posterior, params: Params) -> jax.Array:
    return posterior.log_marginal(params)[0]
