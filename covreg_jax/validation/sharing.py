"""Which folds of a sweep share their work, and the job that scores those."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from covreg_jax.errors import CovregError
from covreg_jax.inference.adaptive import Adaptive
from covreg_jax.inference.corrected import Corrected
from covreg_jax.inference.pooled import pooled_draws
from covreg_jax.inference.problem import Draws, Problem
from covreg_jax.model import methods
from covreg_jax.model.fit import Fit
from covreg_jax.model.fitting import with_smoothness
from covreg_jax.model.model import Model
from covreg_jax.model.training import Training
from covreg_jax.runtime.jobs import Job, together
from covreg_jax.runtime.programs import Packing
from covreg_jax.solvers.dense.solver import Dense
from covreg_jax.validation.folds import Fold, hidden_values, score_fit, table_without

_FEWEST, _MOST = 3, 32  # folds in a group


def sharing_groups(folds: Sequence[Fold]) -> list[list[int]]:
    """The numbers of the folds that may share, by group."""
    groups = []
    for _, found in groupby(range(len(folds)), lambda number: folds[number].name):
        # A holdout that is given twice gets a run of its own, whose error is independent.
        numbers = sorted({folds[n].mask.tobytes(): n for n in reversed(list(found))}.values())
        same_rows = len({id(folds[n].training) for n in numbers}) == 1  # as forecasts' are not
        if len(numbers) >= _FEWEST and same_rows and _may_share(folds[numbers[0]]):
            groups += [part.tolist() for part in np.array_split(numbers, -(-len(numbers) // _MOST))]
    return groups


def _may_share(fold: Fold) -> bool:
    """Chains of a stated length, and a solver of one's own, are run as they were asked for."""
    plan = fold.plan
    usual = plan.sampler in (Adaptive(), Corrected()) and not plan.corrections
    if not (isinstance(fold.model, Model) and usual) or fold.model.learned_roles:
        return False
    model = fold.model  # no mixture follows a Γ that can turn
    turns = model.rank > 1 or (model.period and model.columns.formula("kernel").terms)
    return type(plan.solver) is Dense and not (turns and model.kernel_form == "quadratic")


def score_together(folds: dict[int, Fold], wanted: list[int]) -> Job[dict[int, dict[str, Any]]]:
    """The results of those `wanted` folds of a group that could share, by number."""
    model = next(iter(folds.values())).training.model
    learned = {}
    for number, fold in folds.items():
        with suppress(CovregError):  # which its own fit will report
            rows = table_without(fold.training, fold.mask, fold.hide)
            learned[number] = with_smoothness(
                Training.learn(model, rows), fold.options["group_sizes"]
            )
    by_model: dict[Any, dict[int, Training]] = {}
    for number, training in zip(learned, (yield from together([*learned.values()])), strict=True):
        by_model.setdefault(training.model.smoothness, {})[number] = training
    found = yield from together([_scored(folds, each, wanted) for each in by_model.values()])
    return {number: result for part in found for number, result in part.items()}


def _scored(
    folds: dict[int, Fold], trainings: dict[int, Training], wanted: list[int]
) -> Job[dict[int, dict[str, Any]]]:
    """For folds that have one smoothness."""
    first, model = folds[min(trainings)], trainings[min(trainings)].model
    how = (first.plan.solver, first.plan.sampler)
    whole, problems, kept = replace(first.training, model=model).problem(*how), {}, []
    for number, training in trainings.items():
        fold = folds[number]
        problem = training.problem(*how, fold.options["group_sizes"])
        rows = ~hidden_values(fold.training, fold.mask, fold.hide)
        if _shapes(problem) == _shapes(whole) and rows.sum() == len(problem.response):
            problems[number] = problem
            kept.append(rows)
    numbers, random = list(problems), methods.generator((*first.options["seed"], 0, 1))
    places = [k for k, number in enumerate(numbers) if number in wanted]
    if len(numbers) < _FEWEST or not places:
        return {}
    drawn = yield from pooled_draws(whole, list(problems.values()), np.array(kept), places, random)

    def score(number: int, draws: Draws) -> Job[tuple[int, Any]]:
        fold, problem = folds[number], problems[number]
        fit = Fit.of(trainings[number], problem, draws, seed=fold.options["seed"])
        fit.check_convergence(problem.symmetry, doubt=False)
        fit.statistics["min_ess"] = min(fit.statistics[n] for n in ("min_ess", "importance_ess"))
        with suppress(CovregError):
            # These draws are nearly independent, so more points would not lower the errors.
            return number, (yield from score_fit(fold, fit)) | {"inaccurate": False}
        return number, None

    found = yield from together([score(numbers[k], draws) for k, draws in drawn.items()])
    return {number: result for number, result in found if result}


def _shapes(problem: Problem) -> tuple:
    """A fold that lacks a level or a period has fewer parameters."""
    widths = {role: design.shape[1] for role, design in problem.sites.designs.items()}
    prior = problem.posterior.prior
    return problem.structure, widths, Packing.of(prior)
