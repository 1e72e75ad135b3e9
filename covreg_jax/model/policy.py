"""Making a plan: every threshold on the size of the data, or on the cost of a likelihood."""

from typing import Any

import jax
import numpy as np

from covreg_jax.inference.adaptive.sampler import Adaptive
from covreg_jax.inference.optimize.map import MAP
from covreg_jax.inference.plan import Plan
from covreg_jax.model import methods
from covreg_jax.runtime.machine import is_batched
from covreg_jax.solvers.dense.solver import Dense
from covreg_jax.solvers.protocol import Solver
from covreg_jax.solvers.vecchia.solver import Vecchia

DENSE_ROWS = 3000  # dependent rows, beyond which an exact posterior takes hours
_SMALL_GROUP = 200  # no larger than a block of Vecchia's
_INEXPENSIVE, _EXPENSIVE = 0.003, 0.02  # seconds for a likelihood
_CHUNK_SECONDS, _ACCELERATION = 5.0, 20.0
_LEAST_SAMPLE, _SAMPLE_PER_PARAMETER, _LARGER_SAMPLE = 3000, 150, 5
_SEARCH_NEIGHBORS, _SCREENING_NEIGHBORS, _MOST_SCREENED_EXACTLY = 15, 10, 500
_LOO_DRAWS = ((1000, 400), (5000, 100), (20_000, 50), (np.inf, 16))  # by the most rows
_LARGE_GROUP, _HUGE = 1000, 50_000  # so many rows leave little doubt about the parameters
_ROWS_AT_ONCE = 2_000_000


def make_plan(sizes: np.ndarray, parameters: int, solver: Any = None, sampler: Any = None) -> Plan:
    """For independent groups of these `sizes`, and so many covariance `parameters`."""
    rows, largest = int(sizes.sum()), int(sizes.max())
    solver, of_solver = choose_solver(solver, sizes)
    sampler, of_sampler = choose_sampler(sampler, solver, sizes)
    seconds, search = solver.seconds(sizes), Vecchia(_SEARCH_NEIGHBORS)
    inexpensive = seconds < _INEXPENSIVE
    sample = max(_LEAST_SAMPLE, _SAMPLE_PER_PARAMETER * parameters, rows // 60)
    samples = (sample, _LARGER_SAMPLE * sample) if solver.subsamples else ()
    screening = Vecchia(min(_SCREENING_NEIGHBORS, getattr(solver, "neighbors", rows)))
    if solver.exact:
        prediction_draws = 200 if largest <= _LARGE_GROUP else 50
    else:
        prediction_draws = 16 if rows < _HUGE else 4
    speed = 1.0 if jax.default_backend() == "cpu" else _ACCELERATION
    return Plan(
        solver=solver,
        sampler=sampler,
        notes=(*of_solver, *of_sampler),
        batched=is_batched(),
        devices=jax.local_device_count(),
        likelihood_seconds=seconds,
        inexpensive=inexpensive,
        chunk_likelihoods=speed * _CHUNK_SECONDS / seconds,
        starts=4 if seconds < _EXPENSIVE else 2,
        most_starts=32 if inexpensive else 12,
        most_modes=8 if inexpensive else 3,
        search_solver=search if seconds >= max(_EXPENSIVE, 2 * search.seconds(sizes)) else None,
        subsamples=tuple(size for size in samples if 3 * size <= rows),
        walkers=128 if inexpensive else 32,
        screening_solver=solver if largest <= _MOST_SCREENED_EXACTLY else screening,
        prediction_draws=prediction_draws,
        loo_draws=next(count for most, count in _LOO_DRAWS if rows <= most),
        joint_rows=DENSE_ROWS,
        fits_at_once=max(_ROWS_AT_ONCE // rows, 2 * jax.local_device_count()),
    )


def choose_solver(solver: Any, sizes: np.ndarray) -> tuple[Solver, list[str]]:
    """The solver for groups of these sizes, and a note if it was chosen here."""
    if solver is not None:
        return methods.as_solver(solver), []
    rows = f"{int(sizes.sum()):,} rows"
    # Many groups cost as much as one larger group, unless each is as small as a conditional.
    if sizes.max() <= _SMALL_GROUP or len(sizes) * float(sizes.max()) ** 3 <= DENSE_ROWS**3:
        return Dense(), [f"Chose the exact dense solver for {rows}."]
    return Vecchia(), [f"Chose Vecchia's approximation, {Vecchia()!r}, for {rows}."]


def choose_sampler(sampler: Any, solver: Solver, sizes: np.ndarray) -> tuple[Any, list[str]]:
    if sampler is not None:
        sampler = methods.as_sampler(sampler)
        if hasattr(sampler, "check_solver"):  # before the work of preparing large data
            sampler.check_solver(solver)
        return sampler, []
    if sizes.sum() > DENSE_ROWS and (not solver.exact or sizes.max() > DENSE_ROWS):
        return MAP(), ["Chose cr.MAP, whose intervals are Laplace's approximation, for this size."]
    return Adaptive(), ["Chose the adaptive sampler."]
