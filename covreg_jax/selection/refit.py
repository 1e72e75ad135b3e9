"""From a candidate that was screened to an ordinary `Fit` of its own model."""

import dataclasses

import numpy as np

from covreg_jax.inference.optimisers import laplace_draws, maximise
from covreg_jax.inference.problem import Draws, Problem
from covreg_jax.model.fit import Fit
from covreg_jax.model.fitting import FitOptions, fitting
from covreg_jax.model.methods import as_sampler
from covreg_jax.runtime.jobs import Job
from covreg_jax.selection.candidate_fits import Screen, Trial
from covreg_jax.selection.marginal_likelihood import ENOUGH_WEIGHT, TOLERANCE, Weighted
from covreg_jax.solvers.protocol import Solver

_MOST_REFINING = 30  # gradients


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
