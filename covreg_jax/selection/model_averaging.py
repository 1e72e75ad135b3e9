"""The default method: a search, and a weighted mixture of its top models."""

import dataclasses
from dataclasses import replace

import numpy as np
import pandas as pd

from covreg_jax.inference.evaluation import params_at
from covreg_jax.inference.modes import MAP
from covreg_jax.inference.optimisers import laplace_draws, maximise
from covreg_jax.inference.problem import Draws, Problem
from covreg_jax.model import methods
from covreg_jax.model.fit import Fit
from covreg_jax.model.fitting import FitOptions, fitting
from covreg_jax.model.methods import as_sampler
from covreg_jax.model.training import Training
from covreg_jax.runtime.jobs import Job, together
from covreg_jax.selection import verdicts
from covreg_jax.selection.candidate_fits import Screen, Trial
from covreg_jax.selection.candidates import Candidate, Space
from covreg_jax.selection.marginal_likelihood import ENOUGH_WEIGHT, TOLERANCE, Weighted
from covreg_jax.selection.result import Selection
from covreg_jax.selection.stepwise import Search
from covreg_jax.solvers.protocol import Solver

_MOST_REFINING = 30  # gradients

_LEAST_SHARE = 1e-300  # a weight that underflowed would have no logarithm
_FIRM_SUPPORT = 0.75  # once one term is in, the prior hardly opposes the next


def component(
    screen: Screen,
    trial: Trial,
    searched_with: Solver,
    options: FitOptions,
    random: np.random.Generator,
) -> Job[Fit]:
    """For `cr.MAP` the search has done the work. Any other sampler fits the model anew."""
    training, embedding = screen.learn(trial.candidate), trial.embedding
    if not (count := (sampler := as_sampler(options.sampler)).laplace_draws):
        return (yield from fitting(training, options))
    host = screen.problem(trial.candidate, embedding)
    if trial.weighted is not None:
        draws = _resampled(trial.weighted, count, random)
    else:
        draws = yield from _normal(host, trial, searched_with, count, random)
    assert draws.mode is not None
    draws = draws._replace(
        params=embedding.narrowed(draws.params),
        mode=embedding.narrowed(draws.mode),
        statistics=draws.statistics | {"log_evidence": trial.log_evidence},
    )
    scaling, prior = training.prior()
    own = dataclasses.replace(
        host.with_prior(prior),
        structure=training.model.structure,
        sites=scaling.apply(training.sites),
        scaling=scaling,
        plan=training.plan(options.solver, sampler, options.group_sizes),
    )
    return Fit.of(training, own, draws, seed=options.seed)


def _resampled(weighted: Weighted, count: int, random: np.random.Generator) -> Draws:
    places = (np.arange(count) + 1 - random.random()) / count
    totals = np.cumsum(weighted.weights)
    chosen = random.permutation(np.searchsorted(totals / totals[-1], places))
    note = (
        f"The draws were resampled from {len(totals) - 1:,} weighted ones, which are worth "
        f"{weighted.effective:.0f} independent draws. A sampler gives finer intervals."
    )
    return Draws(
        weighted.params.select(chosen[None]),
        {"importance_ess": weighted.effective},
        (note,),
        weighted.params.select(0),
        (note,) if weighted.effective < ENOUGH_WEIGHT / 5 else (),
    )


def _normal(
    host: Problem, trial: Trial, searched_with: Solver, count: int, random: np.random.Generator
) -> Job[Draws]:
    laplace, notes = trial.at_mode.laplace, []
    if host.plan.solver != searched_with:
        start = [laplace.point.theta]
        (end,) = yield from maximise(host, start, laplace.root, 10 * TOLERANCE, most=_MOST_REFINING)
        if np.isfinite(end.point.value):
            laplace = laplace._replace(point=end.point)
            notes.append(f"The curvature at the mode is that of {searched_with!r}.")
        else:
            notes.append(f"The mode is that of {searched_with!r}: the solver failed there.")
    unmapped = host.with_prior(trial.embedding.prior.unmapped())
    draws = yield from laplace_draws(unmapped, laplace, count, random)
    return draws._replace(statistics={}, notes=tuple(notes))


def average(
    space: Space, training: Training, options: FitOptions, *, floor: float
) -> Job[Selection]:
    random = methods.generator(options.seed)
    plan = training.plan(options.solver, options.sampler or MAP(), options.group_sizes)
    solver, rough, notes = plan.solver, plan.screening_solver, plan.notes
    group_sizes = options.group_sizes
    options = replace(options, solver=solver, sampler=plan.sampler)
    solver.check(training.group_sizes)
    search = yield from _started(Screen(space, training, rough, group_sizes), random)
    yield from search.explore()
    screen = search.screen
    if rough == solver and plan.inexpensive:
        yield from search.weigh()

    weights = _weights(search, floor)
    if rough != solver:
        screen = Screen(space, training, solver, group_sizes, screen.geometry)
    fits: list[Fit] = yield from together(
        [
            component(screen, search.trials[candidate], rough, options, stream)
            for candidate, stream in zip(weights, random.spawn(len(weights)), strict=True)
        ]
    )
    table, terms = _tables(search, weights)
    probability = sum(p for candidate, p in search.probabilities().items() if candidate.terms)
    statistics = {"probability_nonstationary": float(probability), "candidates": len(table)}
    return Selection(
        training,
        "evidence",
        list(zip(weights.values(), fits, strict=True)),
        table,
        terms,
        *verdicts.by_evidence(table, terms, probability),
        statistics,
        (*notes, *_notes(search, solver)),
    )


def _started(screen: Screen, random: np.random.Generator) -> Job[Search]:
    """With the stationary fits made, and any neighbours chosen in the metric that they show."""
    search = Search(screen, random)
    yield from search.start()
    trial = search.trials[screen.space.stationary]
    problem = screen.problem(trial.candidate, trial.embedding)
    if (geometry := screen.solver.geometry(problem.sites)) is None:
        return search
    params = yield from params_at(trial.embedding.prior, trial.at_mode.laplace.point.theta)
    refitted, _ = geometry.refitted(problem.structure, params, problem.sites, last=True)
    if refitted is not geometry:
        screen = Screen(screen.space, screen.training, screen.solver, screen.group_sizes, refitted)
        search = Search(screen, random)
        yield from search.start()
    return search


def _weights(search: Search, floor: float) -> dict[Candidate, float]:
    """The top models' weights, with a floor under the stationary model's. Most probable first."""
    top, stationary = search.top_models(), search.space.stationary
    others = sum(weight for candidate, weight in top.items() if candidate != stationary)
    share = max(top[stationary] / (top[stationary] + others), floor, _LEAST_SHARE)
    return {c: share if c == stationary else (1 - share) * w / others for c, w in top.items()}


def _tables(search: Search, weights: dict[Candidate, float]) -> tuple[pd.DataFrame, pd.DataFrame]:
    space, probabilities = search.space, search.probabilities()
    baseline = search.trials[space.stationary].log_evidence
    rows = [
        space.describe(candidate)
        | {
            "terms": len(candidate.terms),
            "log_bayes_factor": search.trials[candidate].log_evidence - baseline,
            "evidence_by": "sampling" if search.trials[candidate].weighted else "laplace",
            "probability": probabilities[candidate],
            "weight": weights.get(candidate, 0.0),
        }
        for candidate in dict.fromkeys([*weights, *probabilities])
    ]
    support = [
        min(sum(p for candidate, p in probabilities.items() if k in candidate.terms), 1.0)
        for k in range(len(space.terms))
    ]
    return pd.DataFrame(rows), verdicts.term_table(space, support, _FIRM_SUPPORT)


def _notes(search: Search, solver: Solver) -> list[str]:
    notes, rough, model = [], search.screen.solver, search.space.model
    if rough != solver:
        notes.append(
            f"The search and the weights used {rough!r}, an approximation. The models of the "
            f"mixture were then fitted with {solver!r}."
        )
    if search.failed:
        notes.append(
            f"{len(search.failed)} candidates were passed over: their covariance had no Cholesky "
            "factor, or they would code a category differently from the whole model."
        )
    if model.rank > 1:
        notes.append("The candidates' kernels have rank 1.")
    if model.period:
        notes.append("Every candidate, the stationary one too, has a kernel for each period.")
    return notes
