"""`cr.check_neighbors`: how far Vecchia's approximation is from converged, on the user's data."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from covreg_jax.errors import CovregError, warn
from covreg_jax.inference.modes import MAP
from covreg_jax.inference.variational import Variational
from covreg_jax.model import saving
from covreg_jax.model.fit import Fit
from covreg_jax.model.fitting import FitOptions, fitting
from covreg_jax.runtime.jobs import Progress
from covreg_jax.runtime.scheduler import run
from covreg_jax.solvers.vecchia.solver import Vecchia


def check_neighbors(
    fit: Fit,
    neighbors: Iterable[int] | None = None,
    *,
    new: Any = None,
    progress: Progress | None = None,
) -> pd.DataFrame:
    """Fit again by MAP with each number of `neighbors`, and compare with the largest.

    A covariance with learned terms is fitted by `cr.Variational`, whose noise adds to the shifts.

    Args:
        fit: A fit of one model.
        neighbors: Two or more numbers. By default once, twice and three times the fit's own.
        new: A table of rows whose predictions are compared too.
        progress: As for `Model.fit`.

    Returns:
        A row for each number. `shift` is the largest move of a parameter's mode in posterior sds,
        and `parameter` names it. `mean_shift` and `sd_change` are root mean square changes in the
        predictions, as shares of the predictive sd.

    Example:
        >>> list(cr.check_neighbors(fit, [2, 4]).index)  # doctest: +SKIP
        [2, 4]
    """
    if not isinstance(fit, Fit):
        raise CovregError(f"Give the fit of one model, not a {type(fit).__name__}.")
    solvers = _solvers(fit, neighbors)
    frame = None if new is None else fit.new_rows(new)
    fits = [_refitted(fit, solver, progress) for solver in solvers]
    modes = pd.DataFrame([_mode(each) for each in fits])
    shifts = ((modes - modes.iloc[-1]).abs() / fits[-1].summary()["sd"]).fillna(0.0)
    table = pd.DataFrame(
        {
            "log_posterior": [each.statistics.get("log_posterior", np.nan) for each in fits],
            "shift": shifts.max(axis=1),
            "parameter": shifts.idxmax(axis=1).where(shifts.max(axis=1) > 0, ""),
        }
    )
    if frame is not None:
        *_, best = predictions = [each.predict(frame, draws=1, progress=progress) for each in fits]
        for name, column in (("mean_shift", "mean"), ("sd_change", "sd")):
            changes = [(other[column] - best[column]) / best["sd"] for other in predictions]
            table[name] = [np.sqrt((change**2).mean()) for change in changes]
    return table.set_axis(pd.Index([solver.neighbors for solver in solvers], name="neighbors"))


def _solvers(fit: Fit, neighbors: Iterable[int] | None) -> list[Vecchia]:
    if neighbors is None:
        own = getattr(fit.solver, "neighbors", Vecchia().neighbors)
        neighbors = [times * own for times in (1, 2, 3)]
    solvers = set(map(Vecchia, neighbors)) if isinstance(neighbors, Iterable) else set()
    if len(solvers) < 2:
        raise CovregError(
            f"Give at least two different numbers of neighbours, as in (30, 60), not {neighbors!r}."
        )
    return sorted(solvers, key=lambda solver: solver.neighbors)


def _refitted(fit: Fit, solver: Vecchia, progress: Progress | None) -> Fit:
    learned = fit.model.learned_roles - {"mean"}
    if fit.solver == solver and "log_posterior" in fit.statistics:
        return fit
    options = FitOptions(seed=fit.seed, sampler=Variational() if learned else MAP(), solver=solver)
    again = run(fitting(fit.training, options), progress)
    for doubt in again.doubts:
        warn(f"With {solver.neighbors} neighbours: {doubt}")
    return again


def _mode(fit: Fit) -> dict[str, float]:
    assert fit.mode is not None
    dataset = saving.as_dataset(fit.training, fit.mode.select((None, None)))
    listed = saving.scalars(saving.listed(fit.training, dataset))
    return {name: float(values[0, 0]) for name, values in listed}
