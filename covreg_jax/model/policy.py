"""Making a plan: every threshold on the size of the data, or on the cost of a likelihood."""

from dataclasses import replace
from typing import NamedTuple, TypeVar, cast

import jax
import numpy as np

from covreg_jax.covariances.correlations import CORRELATIONS
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.inference.adaptive import Adaptive
from covreg_jax.inference.approximation import CHECKS
from covreg_jax.inference.corrected import Corrected
from covreg_jax.inference.modes import MAP
from covreg_jax.inference.problem import (
    CHECKING,
    GRADIENT_COST,
    MODE,
    NEIGHBORS,
    PILOT,
    SUBSAMPLES,
    Need,
    Plan,
    Sampler,
)
from covreg_jax.inference.variational import Variational
from covreg_jax.model.methods import SamplerLike, SolverLike, as_sampler, as_solver
from covreg_jax.model.refusals import check_sampler
from covreg_jax.model.specification import Specification
from covreg_jax.priors.joint import Prior
from covreg_jax.runtime.machine import backend, cores, is_batched
from covreg_jax.solvers.dense.solver import Dense
from covreg_jax.solvers.protocol import Solver
from covreg_jax.solvers.vecchia.solver import Vecchia, VecchiaForMinibatches

Value = TypeVar("Value")

DENSE_ROWS = 3000  # dependent rows, beyond which exact predictions and checks take minutes
_MOST_SAMPLED_EXACTLY = 320  # dependent rows
_MOST_IN_FULL = 256  # rows, whose exact gradient costs no more than a minibatch
_MINIBATCH_NEIGHBORS = (10, 15)  # for fields alone, and with effects
_SMALL_GROUP = 200  # no larger than a block of Vecchia's
_WASTEFUL = (3.0, 2.0)  # a padded likelihood's time, over that with no padding and over Vecchia's
_INEXPENSIVE, _EXPENSIVE = 0.003, 0.02  # seconds for a likelihood
_DIFFERENCES = 0.012  # those seconds, times the square of the number of parameters
_ROUNDED_ROWS, _MOST_ROUNDED = 32, 512
_CHUNK_SECONDS, _ACCELERATION = 5.0, 20.0
_ROWS_PER_PARAMETER, _LARGER_SAMPLE = 150, 5
_USUAL_PASSES, _COMPILING_GRADIENT = 3, 5.0  # over all rows; seconds
_TOLERANCE = 0.02  # in log density: a fifth of a posterior sd
_BFGS_TOLERANCE = _TOLERANCE / 10  # since it underrates what is left to gain
_NEGLIGIBLE_GAIN = 2e-5  # for each row: predictions then move by under 1% of their sd
_CORRECTING_SECONDS, _CORRECTIONS = 6.0, (32, 208)
_QUICK_SECONDS = 7.0  # for the points of `cr.Corrected`
_WEIGHING_SECONDS, _POINTS_PER_PARAMETER = 3.5, (10, 24)  # the same, after a pilot
_MOST_CHECKED, _CHECKING_NEIGHBORS = 10_000, 3  # rows; times the fit's own
_SEARCH_NEIGHBORS, _MOST_SCREENED_EXACTLY = 10, 500
_EXACT_PREDICTION_DRAWS = ((1000, 200), (2000, 50), (2500, 16), (np.inf, 8))  # by the largest group
_REPRESENTATIVES = ((72, 200), (680, 64), (np.inf, 8))  # up to so many rows, and then falling
_OVERSAMPLING = ((300, 1200), (4.0, 1.5))  # between these rows: with few, the tails are longer
_ITERATED_OVERSAMPLING = 2.5
_HUGE = 50_000  # so many rows leave little doubt about the parameters
_LEARNED_DRAWS = (  # by the most rows: for fields alone, and with effects
    ((2000, 48), (_HUGE, 16), (np.inf, 8)),
    ((2000, 48), (DENSE_ROWS, 16), (20_000, 8), (np.inf, 4)),
)
_ROWS_AT_ONCE = 2_000_000

_COMPILING_SECONDS = 5
_GRADIENTS_TO_MODE, _SCORINGS_TO_MODE, _LAST_SCORINGS = 40, 12, 3
_PREPARING_SECONDS = 2e-5  # for each row of large data, on one core


class Budget(NamedTuple):
    """What a fit affords, for what one likelihood of its family costs."""

    dense_rows: int
    neighbors: tuple[int, int]  # for a rough field, and for a smooth one
    smoothness_rows: int  # on which the smoothness is chosen
    starts: int
    loo_draws: tuple[tuple[float, int], ...]  # by the most rows


_DIRECT = Budget(
    DENSE_ROWS, (30, 30), 384, 2, ((1000, 400), (5000, 100), (20_000, 50), (np.inf, 16))
)
# With the site, these neighbours are a multiple of 8.
_ITERATED = Budget(600, (15, 23), 256, 1, ((320, 400), (3000, 50), (_HUGE, 16), (np.inf, 4)))
_SAMPLED_IF_ITERATED = 1000  # rows in all


def budget_of(structure: CovarianceStructure) -> Budget:
    return _DIRECT if structure.family.cost == 1 else _ITERATED


def make_plan(
    model: Specification,
    prior: Prior,
    sizes: np.ndarray,
    solver: SolverLike = None,
    sampler: SamplerLike = None,
    unpadded: int | None = None,
) -> Plan:
    """For independent groups of these `sizes`. The notes speak of the `unpadded` rows."""
    structure, named = model.structure, solver is not None
    given = None if sampler is None else as_sampler(sampler)
    insists = given is not None and Need.DENSE in given.needs
    learns = given.prepares if given else bool(model.learned_roles - {"mean"})
    solver, notes = choose_solver(
        structure, sizes, solver, unpadded, at_any_padding=insists, learns=learns
    )
    sampler, note = (given, None) if given else _choose_sampler(model, sizes, solver, named)
    check_sampler(sampler, model, prior, solver)  # before the work of preparing large data
    plan = _plan(structure, sizes, prior.size, solver, sampler, checked=not named)
    return replace(plan, notes=(*notes, note) if note else notes)


def choose_solver(
    structure: CovarianceStructure,
    sizes: np.ndarray,
    solver: SolverLike = None,
    unpadded: int | None = None,
    *,
    at_any_padding: bool = False,
    learns: bool = False,
) -> tuple[Solver, tuple[str, ...]]:
    """The solver for groups of these sizes, and a note if it was chosen here."""
    if solver is not None:
        return as_solver(solver), ()
    budget, rows = budget_of(structure), f"{unpadded or int(sizes.sum()):,} rows"
    rough = structure.correlation == CORRELATIONS["matern"] and (structure.smoothness or 1) <= 0.5
    solver = Vecchia(budget.neighbors[not rough])
    if learns and structure.low_rank and budget is _DIRECT:  # each draw's effects take a pass
        solver = Vecchia(_MINIBATCH_NEIGHBORS[1], surroundings=2 * solver.neighbors)
    if sizes.max() > _SMALL_GROUP and not _costs_at_most(sizes, budget.dense_rows):
        return solver, (f"Chose Vecchia's approximation, {solver!r}, for {rows}.",)
    if _pads_wastefully(sizes) and not at_any_padding:
        reason = "since the dense solver would pad every replicate to the largest"
        return solver, (f"Chose Vecchia's approximation, {solver!r}, for {rows}, {reason}.",)
    dense = f"exact dense solver for {rows}" if budget is _DIRECT else "dense solver for this size"
    return Dense(), (f"Chose the {dense}.",)


def rounded_sizes(sizes: np.ndarray) -> np.ndarray | None:
    """To pad small data to, so that compiled programs serve other numbers of rows."""
    if len(sizes) > 1 or sizes[0] > _MOST_ROUNDED:
        return None
    return -(-sizes // _ROUNDED_ROWS) * _ROUNDED_ROWS


def _choose_sampler(
    model: Specification, sizes: np.ndarray, solver: Solver, named: bool
) -> tuple[Sampler, str]:
    """Unless the solver was `named`, a quicker likelihood may be corrected to its own."""
    if model.learned_roles - {"mean"}:
        return Variational(), "Chose cr.Variational, for the covariance's learned terms."
    dense = sizes.max() <= DENSE_ROWS if named else _costs_at_most(sizes, DENSE_ROWS)
    sampled = sizes.sum() <= DENSE_ROWS or (solver.exact and dense)
    direct = budget_of(model.structure) is _DIRECT
    weighed = solver.scores(model.structure) and sizes.sum() <= _MOST_CHECKED
    if direct and not named and sizes.max() > _MOST_SAMPLED_EXACTLY and (sampled or weighed):
        return Corrected(), "Chose cr.Corrected. cr.Adaptive is exact, and slower at this size."
    if not (direct or named) and _is_small(sizes):
        return Corrected(), "Chose cr.Corrected, which needs fewer likelihoods than cr.Adaptive."
    if not (sampled if direct else _is_small(sizes)):
        return MAP(), "Chose cr.MAP, whose intervals are Laplace's approximation, for this size."
    return Adaptive(), "Chose the adaptive sampler."


def _plan(
    structure: CovarianceStructure,
    sizes: np.ndarray,
    parameters: int,
    solver: Solver,
    sampler: Sampler,
    *,
    checked: bool = False,
) -> Plan:
    """Only a direct likelihood is quick enough for a pilot, a screening or a thorough search."""
    rows, largest, budget = int(sizes.sum()), int(sizes.max()), budget_of(structure)
    direct, scoring, unit = budget is _DIRECT, solver.scores(structure), solver.seconds(sizes)
    seconds = structure.family.cost * unit
    thorough = direct and seconds < _INEXPENSIVE
    inexpensive = thorough if direct else _is_small(sizes)
    pilot_rows = max(DENSE_ROWS, _ROWS_PER_PARAMETER * parameters)
    pilot = direct and solver.subsamples and rows > pilot_rows and not sampler.prepares
    least = _LARGER_SAMPLE * pilot_rows
    samples = [n for n in (least, rows // 8) if pilot and scoring and least <= n <= rows / 3]
    # Information takes a likelihood for each parameter, but spares the gradient's compilation.
    spared = _USUAL_PASSES * (parameters + 1 - GRADIENT_COST) * seconds - _COMPILING_GRADIENT

    quick = Vecchia(min(_SEARCH_NEIGHBORS, getattr(solver, "neighbors", rows)))
    surrogate = None
    corrects = sampler.quick_solver and (not pilot or getattr(sampler, "draws", None))
    corrects = corrects and (direct or not inexpensive)
    if corrects:
        surrogate = _plan(structure, sizes, parameters, cast(Solver, sampler.quick_solver), MAP())
    elif pilot or (direct and seconds >= max(_EXPENSIVE, 2 * quick.seconds(sizes))):
        searched = np.array([pilot_rows]) if pilot else sizes
        surrogate = _plan(structure, searched, parameters, quick, MAP())
    if surrogate:  # whose rows are all used, and under nothing quicker
        surrogate = replace(
            surrogate, pilot_rows=None, subsamples=(), information_rows=None, surrogate=None
        )
    checking = None
    if checked and direct and rows <= _MOST_CHECKED and not sampler.prepares:
        checking = None if solver.exact else Vecchia(_CHECKING_NEIGHBORS * solver.neighbors)  # type: ignore[attr-defined]
    points = np.clip(_WEIGHING_SECONDS / seconds / parameters, *_POINTS_PER_PARAMETER) * parameters
    if corrects and surrogate:
        points = _QUICK_SECONDS / surrogate.likelihood_seconds

    draws = 16 if rows < _HUGE else 4
    if sampler.prepares:  # whose surfaces stay uncertain however many the rows
        draws = _by_size(_LEARNED_DRAWS[bool(structure.low_rank)], rows)
        draws = draws if direct else min(draws, 16)
    elif sampler.samples_field:  # so a draw has no variance of its own
        draws = 1000
    elif direct and solver.exact:
        draws = _by_size(_EXACT_PREDICTION_DRAWS, largest)
    elif not direct and (solver.exact or rows <= DENSE_ROWS):
        draws = 200 if inexpensive else 50
    picked = max(2 * int(count / 2 * min(n / largest, 1) ** 1.5) for n, count in _REPRESENTATIVES)
    speed = 1.0 if backend() == "cpu" else _ACCELERATION
    return Plan(
        solver=solver,
        sampler=sampler,
        notes=(),
        rows=rows,
        batched=is_batched(),
        devices=jax.local_device_count(),
        likelihood_seconds=seconds,
        inexpensive=inexpensive,
        by_differences=direct and seconds * parameters**2 < _DIFFERENCES,
        chunk_likelihoods=speed * _CHUNK_SECONDS / seconds,
        starts=budget.starts * (2 if inexpensive or (direct and seconds < _EXPENSIVE) else 1),
        most_starts=32 if thorough else 12,
        most_modes=8 if thorough else 3,
        surrogate=surrogate,
        minibatch_solver=_minibatch_solver(structure, sizes, solver, named=not checked),
        scoring=scoring,
        pilot_rows=pilot_rows if pilot else None,
        information_rows=samples[0] if samples and spared > 0 else None,
        subsamples=tuple(samples),
        tolerance=_TOLERANCE * (1 if rows < _HUGE else 4) if scoring else _BFGS_TOLERANCE,
        negligible_gain=_NEGLIGIBLE_GAIN * rows if pilot else 0.0,
        corrections=int(np.clip(_CORRECTING_SECONDS / unit, *_CORRECTIONS)) if corrects else 0,
        points=int(points),
        checking_solver=checking,
        oversampling=float(np.interp(rows, *_OVERSAMPLING)) if direct else _ITERATED_OVERSAMPLING,
        walkers=128 if thorough else 32,
        screening_solver=quick if direct and largest > _MOST_SCREENED_EXACTLY else solver,
        prediction_draws=draws,
        representatives=min(picked, draws),
        loo_draws=_by_size(budget.loo_draws, rows),
        joint_rows=DENSE_ROWS,
        fits_at_once=max(_ROWS_AT_ONCE // rows, 2 * jax.local_device_count()),
    )


def _minibatch_solver(
    structure: CovarianceStructure, sizes: np.ndarray, solver: Solver, *, named: bool
) -> Solver | None:
    if not named and sizes.sum() > _MOST_IN_FULL and not structure.family.latent:
        return VecchiaForMinibatches(_MINIBATCH_NEIGHBORS[bool(structure.low_rank)])
    return solver if solver.subsamples and solver.scores(structure) else None


def _costs_at_most(sizes: np.ndarray, rows: int) -> bool:
    """Whether the dense solver takes no longer for these groups than for one of so many rows."""
    return len(sizes) * float(sizes.max()) ** 3 <= rows**3


def _is_small(sizes: np.ndarray) -> bool:
    """Whether chains are affordable even if each likelihood iterates."""
    return _costs_at_most(sizes, _MOST_SAMPLED_EXACTLY) and int(sizes.sum()) <= _SAMPLED_IF_ITERATED


def _pads_wastefully(sizes: np.ndarray) -> bool:
    """The dense solver pads every group to the largest. Compare equal groups of the same Σn³."""
    equal = np.full(len(sizes), np.cbrt(np.mean(sizes**3.0)))
    others = np.multiply(_WASTEFUL, (Dense().seconds(equal), Vecchia().seconds(sizes)))
    return bool(Dense().seconds(sizes) > others.max())


def _by_size(table: tuple[tuple[float, Value], ...], size: int) -> Value:
    return next(value for most, value in table if size <= most)


def expected_seconds(plan: Plan, sizes: np.ndarray, parameters: int) -> float:
    return sum(seconds_by_stage(plan, sizes, parameters).values())


def seconds_by_stage(plan: Plan, sizes: np.ndarray, parameters: int) -> dict[str, float]:
    """On the clock, for the stages that the plan has, in their order."""
    seconds, rows, search = plan.likelihood_seconds, int(sizes.sum()), plan.surrogate or plan
    scoring = parameters + 1
    each = _SCORINGS_TO_MODE * scoring if search.scoring else _GRADIENTS_TO_MODE * GRADIENT_COST
    searching = min(parameters, plan.most_starts) * each * search.likelihood_seconds
    searching += _COMPILING_SECONDS * cores()
    stages = {MODE: searching}
    if plan.sampler.prepares:
        stages = {NEIGHBORS: _PREPARING_SECONDS * rows * cores()}
    if plan.pilot_rows:
        last = GRADIENT_COST if plan.information_rows else scoring
        stages = {
            PILOT: searching,
            NEIGHBORS: _PREPARING_SECONDS * rows * cores(),
            SUBSAMPLES: _LAST_SCORINGS * seconds * scoring * sum(plan.subsamples) / rows,
            MODE: _LAST_SCORINGS * seconds * last,
        }
    for stage, more in plan.sampler.seconds(plan, parameters).items():
        stages[stage] = stages.get(stage, 0.0) + more
    if plan.checking_solver:
        stages[CHECKING] = CHECKS * plan.checking_solver.seconds(sizes) + _COMPILING_SECONDS
    return {stage: total / cores() for stage, total in stages.items() if total}
