"""Choosing the Matérn's smoothness from the data, where a model states none.

The candidates are the closed forms ½, 3/2 and 5/2, compared by Laplace's evidence for the model's
stationary form on a few hundred rows. What so many rows cannot tell apart differs by under 0.01 in
the log score. Half of them are scattered, so a field that is smooth only from pixel to pixel does
not get the short range that would spoil its predictions in gaps.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from covreg_jax.covariances.correlations import ANY_HALF_INTEGER, HALF_INTEGERS
from covreg_jax.covariances.params import Params
from covreg_jax.inference.modes import MAP
from covreg_jax.inference.optimisers import approximate, maximise
from covreg_jax.inference.problem import Posterior, Problem
from covreg_jax.model.policy import budget_of, choose_solver, rounded_sizes
from covreg_jax.model.training import Training
from covreg_jax.priors.joint import Prior
from covreg_jax.runtime.jobs import Job, reporting, together
from covreg_jax.solvers.vecchia.solver import Vecchia

_LOG_ODDS = np.array([0.0, -3.0, -4.0])  # a priori: too smooth a field is the costlier mistake
_NEAR, _MOST_SEARCHING = 0.02, 60  # in log density; gradients


def with_smoothness(training: Training, group_sizes: np.ndarray | None = None) -> Job[Training]:
    """The same rows, for a model that states the smoothness that they favour, if it is open."""
    if not training.smoothness_is_open:
        return training
    odds = yield from reporting(
        log_evidences(training, group_sizes), "Choosing the smoothness", 0, 1
    )
    return training.with_smoothness(HALF_INTEGERS[np.argmax(odds + _LOG_ODDS)])


def log_evidences(training: Training, group_sizes: np.ndarray | None = None) -> Job[np.ndarray]:
    """For each candidate, or −inf for the smoothest where the middle one is no gain."""
    problem = stationary_problem(training, group_sizes)
    found = yield from together([_log_evidence(problem, nu) for nu in HALF_INTEGERS[:2]])
    last = (yield from _log_evidence(problem, HALF_INTEGERS[2])) if found[1] > found[0] else -np.inf
    return np.array([*found, last])


def stationary_problem(training: Training, group_sizes: np.ndarray | None) -> Problem:
    model = training.model.stationary()
    if training.model.kernel_form == "isotropic":
        model = model.replace(kernel_form="isotropic")
    if model.columns_by_response == training.model.columns_by_response:
        training = replace(training, model=model)
    else:
        training = training.for_model(model)
    (scaling, prior), (sites, response, _) = training.prior(), training.observed
    most = budget_of(model.structure).smoothness_rows
    if len(response) > most:
        rows = Vecchia().geometry(sites).pilot_rows(sites, most, np.random.default_rng(0))
        sites, response, group_sizes = sites.take(rows), response[rows], None
    if group_sizes is None or group_sizes.sum() > most:
        group_sizes = np.unique(sites.group, return_counts=True)[1]
        group_sizes = group_sizes if (rounded := rounded_sizes(group_sizes)) is None else rounded
    structure = replace(model.structure, correlation=ANY_HALF_INTEGER, smoothness=None)
    solver, _ = choose_solver(structure, group_sizes)  # dense, unless replicates are very unequal
    sites, plan = scaling.apply(sites), training.plan(solver, MAP(), group_sizes)
    posterior = Posterior(prior, solver.prepare(structure, sites, response, group_sizes))
    problem = Problem(posterior, plan, structure, sites, response, scaling, group_sizes)
    return replace(problem, by_differences=plan.by_differences)


def _log_evidence(problem: Problem, smoothness: float) -> Job[float]:
    prior = _AtSmoothness(**problem.posterior.prior.own_fields(), nu=np.array([smoothness]))
    problem = problem.with_prior(prior)
    (end,) = yield from maximise(problem, [np.zeros(prior.size)], None, _NEAR, most=_MOST_SEARCHING)
    if not np.isfinite(end.point.value):
        return -np.inf
    return (yield from approximate(problem, end.point)).log_evidence


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _AtSmoothness(Prior):
    nu: Any = None

    def params(self, theta: jax.Array) -> Params:
        return super().params(theta).replace(delta=self.nu)
