"""Making a plan: every threshold on the size of the data, or on the cost of a likelihood."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from covreg_jax.inference.adaptive.sampler import Adaptive
from covreg_jax.inference.corrected.sampler import Corrected
from covreg_jax.inference.optimize.map import MAP
from covreg_jax.inference.plan import GRADIENT_COST, Plan
from covreg_jax.model import methods
from covreg_jax.runtime.machine import backend, is_batched
from covreg_jax.solvers.dense.solver import MAX_DENSE_ROWS, Dense
from covreg_jax.solvers.protocol import Solver
from covreg_jax.solvers.vecchia.solver import Vecchia

DENSE_ROWS = 3000  # dependent rows, beyond which exact predictions and checks take minutes
_MOST_SAMPLED_EXACTLY = 384
_SMALL_GROUP = 200  # no larger than a block of Vecchia's
_INEXPENSIVE, _EXPENSIVE = 0.003, 0.02  # seconds for a likelihood
_DIFFERENCES = 0.012  # those seconds, times the square of the number of parameters
_ROUNDED_ROWS, _MOST_ROUNDED = 32, 512
_CHUNK_SECONDS, _ACCELERATION = 5.0, 20.0
_ROWS_PER_PARAMETER, _LARGER_SAMPLE = 150, 5
_USUAL_PASSES, _COMPILING_GRADIENT = 4, 5.0  # over all rows; seconds
_TOLERANCE = 0.02  # in log density: a fifth of a posterior sd
_BFGS_TOLERANCE = _TOLERANCE / 10  # since it underrates what is left to gain
_NEGLIGIBLE_GAIN = 2e-5  # for each row: predictions then move by under 1% of their sd
_CORRECTING_SECONDS, _CORRECTIONS = 20.0, (48, 208)
_CHECKING_SECONDS, _CHECKS = 12.0, (4, 24)
_SEARCH_NEIGHBORS, _SCREENING_NEIGHBORS, _MOST_SCREENED_EXACTLY = 10, 10, 500
_LOO_DRAWS = ((1000, 400), (5000, 100), (20_000, 50), (np.inf, 16))  # by the most rows
_EXACT_PREDICTION_DRAWS = ((1000, 200), (2000, 50), (2500, 16), (np.inf, 8))  # by the largest group
_OVERSAMPLING = ((1500, 4.0), (np.inf, 2.5))  # by the most rows: with few, the tails are longer
_HUGE = 50_000  # so many rows leave little doubt about the parameters
_ROWS_AT_ONCE = 2_000_000


def make_plan(
    sizes: np.ndarray,
    parameters: int,
    solver: Any = None,
    sampler: Any = None,
    unpadded: int | None = None,
) -> Plan:
    """For independent groups of these `sizes`, and so many covariance `parameters`.

    The notes speak of the `unpadded` rows.
    """
    rows, largest = int(sizes.sum()), int(sizes.max())
    chosen, (solver, of_solver) = solver is None, choose_solver(solver, sizes, unpadded)
    sampler, of_sampler = choose_sampler(sampler, solver, sizes, exactly=not chosen)
    seconds = solver.seconds(sizes)
    inexpensive = seconds < _INEXPENSIVE
    pilot_rows = max(DENSE_ROWS, _ROWS_PER_PARAMETER * parameters)
    piloted = solver.subsamples and rows > pilot_rows
    sample = _LARGER_SAMPLE * pilot_rows
    samples = [size for size in (sample, rows // 8) if piloted and sample <= size <= rows / 3]
    # Information takes a likelihood for each parameter, but spares the gradient's compilation.
    spared = _USUAL_PASSES * (parameters + 1 - GRADIENT_COST) * seconds - _COMPILING_GRADIENT
    screening = Vecchia(min(_SCREENING_NEIGHBORS, getattr(solver, "neighbors", rows)))
    if solver.exact:
        prediction_draws = _by_size(_EXACT_PREDICTION_DRAWS, largest)
    else:
        prediction_draws = 16 if rows < _HUGE else 4
    surrogate, checks = None, 0
    quick = Vecchia(min(_SEARCH_NEIGHBORS, getattr(solver, "neighbors", rows)))
    if isinstance(sampler, Corrected):
        surrogate = make_plan(sizes, parameters, Vecchia(sampler.neighbors), MAP())
        checks = int(np.clip(_CORRECTING_SECONDS / seconds, *_CORRECTIONS))
    elif piloted:
        surrogate = make_plan(np.array([pilot_rows]), parameters, quick, MAP())
    elif seconds >= max(_EXPENSIVE, 2 * quick.seconds(sizes)):
        surrogate = make_plan(sizes, parameters, quick, MAP())
    if surrogate:  # whose rows are all used, and under nothing quicker
        surrogate = replace(
            surrogate, pilot_rows=None, subsamples=(), information_rows=None, surrogate=None
        )
    if chosen and not solver.exact and not checks and rows <= MAX_DENSE_ROWS:
        checks = int(np.clip(_CHECKING_SECONDS / Dense().seconds(sizes), *_CHECKS))
    speed = 1.0 if backend() == "cpu" else _ACCELERATION
    return Plan(
        solver=solver,
        sampler=sampler,
        notes=(*of_solver, *of_sampler),
        batched=is_batched(),
        devices=jax.local_device_count(),
        likelihood_seconds=seconds,
        inexpensive=inexpensive,
        by_differences=seconds * parameters**2 < _DIFFERENCES,
        chunk_likelihoods=speed * _CHUNK_SECONDS / seconds,
        starts=4 if seconds < _EXPENSIVE else 2,
        most_starts=32 if inexpensive else 12,
        most_modes=8 if inexpensive else 3,
        surrogate=surrogate,
        scoring=solver.subsamples,
        pilot_rows=pilot_rows if piloted else None,
        information_rows=samples[0] if samples and spared > 0 else None,
        subsamples=tuple(samples),
        tolerance=_TOLERANCE if rows < _HUGE else 4 * _TOLERANCE,
        negligible_gain=_NEGLIGIBLE_GAIN * rows if piloted else 0.0,
        exact_checks=checks,
        oversampling=_by_size(_OVERSAMPLING, rows),
        walkers=128 if inexpensive else 32,
        screening_solver=solver if largest <= _MOST_SCREENED_EXACTLY else screening,
        prediction_draws=prediction_draws,
        loo_draws=_by_size(_LOO_DRAWS, rows),
        joint_rows=DENSE_ROWS,
        fits_at_once=max(_ROWS_AT_ONCE // rows, 2 * jax.local_device_count()),
    )


def without_scoring(plan: Plan) -> Plan:
    """For random effects, which join all rows. Information and subsamples need a sum over rows."""
    surrogate = plan.surrogate and without_scoring(plan.surrogate)
    plan = replace(plan, scoring=False, subsamples=(), information_rows=None, surrogate=surrogate)
    return replace(plan, tolerance=_BFGS_TOLERANCE)


def _by_size(table: tuple, size: int) -> Any:
    return next(value for most, value in table if size <= most)


def rounded_sizes(sizes: np.ndarray) -> np.ndarray | None:
    """To pad small data to, so that compiled programs serve other numbers of rows."""
    if len(sizes) > 1 or sizes[0] > _MOST_ROUNDED:
        return None
    return -(-sizes // _ROUNDED_ROWS) * _ROUNDED_ROWS


def choose_solver(
    solver: Any, sizes: np.ndarray, unpadded: int | None = None
) -> tuple[Solver, list[str]]:
    """The solver for groups of these sizes, and a note if it was chosen here."""
    if solver is not None:
        return methods.as_solver(solver), []
    rows = f"{unpadded or int(sizes.sum()):,} rows"
    # Many groups cost as much as one larger group, unless each is as small as a conditional.
    if sizes.max() <= _SMALL_GROUP or len(sizes) * float(sizes.max()) ** 3 <= DENSE_ROWS**3:
        return Dense(), [f"Chose the exact dense solver for {rows}."]
    return Vecchia(), [f"Chose Vecchia's approximation, {Vecchia()!r}, for {rows}."]


def choose_sampler(
    sampler: Any, solver: Solver, sizes: np.ndarray, *, exactly: bool = True
) -> tuple[Any, list[str]]:
    """Unless the solver's likelihood is wanted `exactly`, a quicker one may be corrected to it."""
    if sampler is not None:
        sampler = methods.as_sampler(sampler)
        if hasattr(sampler, "check_solver"):  # before the work of preparing large data
            sampler.check_solver(solver)
        return sampler, []
    if sizes.sum() > DENSE_ROWS and (not solver.exact or sizes.max() > DENSE_ROWS):
        return MAP(), ["Chose cr.MAP, whose intervals are Laplace's approximation, for this size."]
    if not exactly and sizes.max() > _MOST_SAMPLED_EXACTLY:
        return Corrected(), ["Chose cr.Corrected. cr.Adaptive is exact, and slower at this size."]
    return Adaptive(), ["Chose the adaptive sampler."]


# A likelihood of a latent family takes several factorisations, so these sizes are smaller.
_LATENT_COST = 20  # in normal likelihoods
_LATENT_DENSE_ROWS, _LATENT_SAMPLED_ROWS = 600, 320
_LATENT_NEIGHBORS, _LATENT_NEIGHBORS_IF_SMOOTH = 15, 23  # with the site, a multiple of 8
_LATENT_LOO_DRAWS = ((_LATENT_SAMPLED_ROWS, 400), (3000, 50), (_HUGE, 16), (np.inf, 4))


def make_latent_plan(
    sizes: np.ndarray, parameters: int, model: Any, solver: Any = None, sampler: Any = None
) -> Plan:
    """The same, for a model whose field is integrated out by expectation propagation."""
    rows, (solver, notes) = int(sizes.sum()), choose_latent_solver(solver, sizes, model)
    small = len(sizes) * float(sizes.max()) ** 3 <= _LATENT_SAMPLED_ROWS**3 and rows <= 1000
    if sampler is None:
        sampler = Adaptive() if small else MAP()
        notes.append(
            "Chose the adaptive sampler."
            if small
            else "Chose cr.MAP, whose intervals are Laplace's approximation, for this size."
        )
    plan = make_plan(sizes, parameters, solver, sampler)
    if hasattr(plan.sampler, "check_family"):
        plan.sampler.check_family(model.structure.family)
    drawn = getattr(plan.sampler, "samples_field", False)  # so a draw has no variance of its own
    surrogate = None
    if isinstance(plan.sampler, Corrected):
        quick = Vecchia(plan.sampler.neighbors)
        surrogate = make_latent_plan(sizes, parameters, model, quick, MAP())
    few = 50 if solver.exact or rows <= 3000 else 16 if rows < _HUGE else 4
    return replace(
        plan,
        notes=tuple(notes),
        likelihood_seconds=_LATENT_COST * plan.likelihood_seconds,
        chunk_likelihoods=plan.chunk_likelihoods / _LATENT_COST,
        inexpensive=small,
        starts=2 if small else 1,
        most_starts=12,
        most_modes=3,
        by_differences=False,
        surrogate=surrogate,
        scoring=False,
        pilot_rows=None,
        information_rows=None,
        negligible_gain=0.0,
        subsamples=(),
        walkers=32,
        screening_solver=solver,
        prediction_draws=1000 if drawn else 200 if small else few,
        loo_draws=_by_size(_LATENT_LOO_DRAWS, rows),
    )


def choose_latent_solver(solver: Any, sizes: np.ndarray, model: Any) -> tuple[Solver, list[str]]:
    if solver is not None:
        return methods.as_solver(solver), []
    rows = f"{int(sizes.sum()):,} rows"
    if sizes.max() <= _SMALL_GROUP or len(sizes) * float(sizes.max()) ** 3 <= _LATENT_DENSE_ROWS**3:
        return Dense(), ["Chose the dense solver for this size."]
    rough = model.correlation == "matern" and (model.structure.smoothness or np.inf) <= 0.5
    solver = Vecchia(_LATENT_NEIGHBORS if rough else _LATENT_NEIGHBORS_IF_SMOOTH)
    return solver, [f"Chose Vecchia's approximation, {solver!r}, for {rows}."]
