"""Where to sample next: a fit's posterior covariance, handed to the search for sites."""

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from covreg_jax.errors import CovregError, note, warn
from covreg_jax.families.family import Moments
from covreg_jax.model.back_transform import left_thresholds, linked_thresholds, response_scale
from covreg_jax.model.local_parameters import local_means
from covreg_jax.prediction.site_selection import Loss, SiteSelection, ThresholdDoubt, Variance
from covreg_jax.priors.scales import some_rows
from covreg_jax.runtime.jobs import Job, Progress
from covreg_jax.runtime.machine import one_blas_thread
from covreg_jax.runtime.scheduler import run
from covreg_jax.util.counts import check_count
from covreg_jax.util.names import find_column, has_column

if TYPE_CHECKING:
    from covreg_jax.model.predictive import Predictive

_MOST_ROWS = 4096  # in the covariance matrix
_MOST_SITES = 200
_RESULTS = ("gain", "remaining")


def suggest(
    fit: "Predictive", candidates: Any, n: int, threshold: Any, over: Any, progress: Progress | None
) -> pd.DataFrame:
    if threshold is not None and not (
        isinstance(threshold, Real) and np.isfinite(float(threshold))
    ):
        raise CovregError(f"threshold must be a finite number, not {threshold!r}.")
    fit = fit.given(fit.new_rows(candidates if over is None else over, check=False))
    count, most = check_count("n", n), _MOST_ROWS if over is None else _MOST_ROWS // 2
    rows = _usable(fit, candidates, most, "candidates")
    if count > min(len(rows), _MOST_SITES):
        raise CovregError(
            f"{count:,} sites cannot be chosen: there are {len(rows):,} complete candidates, and "
            f"the limit is {_MOST_SITES} at a time. Ask for fewer."
        )
    tables = [rows] if over is None else [rows, _usable(fit, over, most, "cells of the map")]
    both = pd.concat([_predictors(fit, table) for table in tables], ignore_index=True)
    mixture, covariance = run(_posterior(fit, both), progress)
    own, cells = slice(len(rows)), slice(len(both) - len(tables[-1]), None)
    variance = covariance.diagonal()[cells]
    loss: Loss = Variance(variance)
    family, mean = fit.training.model.distribution, mixture.average(mixture.means)
    if threshold is not None and family.linked:
        (limit,), _ = linked_thresholds(fit.training, [threshold])
        chance = family.exceedance(mixture.at(cells), limit, observation=False)
        loss = ThresholdDoubt(variance, ndtri(chance.clip(1e-300, 1 - 1e-16)))
    elif threshold is not None:
        (limit,) = left_thresholds(fit.training, response_scale(fit.training), [threshold])
        loss = ThresholdDoubt(variance, (mean[cells] - limit) / np.sqrt(variance))
    nugget = sum(weight * local_means(each, rows)["nugget"] for weight, each in fit.components)
    noise = np.asarray(nugget) + fit.training.new_sites(rows).error_variance
    at = mixture.at(own)
    noise += family.working_variance(at._replace(variances=at.variances + noise))
    if family.approximate:
        note("A new observation counts as the normal one that is expected to tell as much.")
    search = SiteSelection(covariance[own, own], covariance[own, cells], noise, variance, loss)
    if threshold is not None and not search.losses([])[0] > 1e-12:
        raise CovregError(
            f"No cell is in doubt about the threshold {threshold:g}, so no site can help. Give it "
            "in the response's own units."
        )
    with one_blas_thread():  # many small products, for which threads only wait
        chosen = search.choose(count)
    return _with_results(rows.iloc[chosen], search.losses(chosen))


def _usable(fit: "Predictive", table: Any, most: int, what: str) -> pd.DataFrame:
    frame = fit.new_rows(table)
    frame = frame[fit.training.new_sites(frame).mask]
    if frame.empty:
        raise CovregError(f"None of the {what} has all its covariates. Add them.")
    if len(frame) > most:
        warn(f"A random {most:,} of the {len(frame):,} {what} are used. Give fewer to use all.")
    return frame.iloc[np.sort(some_rows(len(frame), most))]


def _predictors(fit: "Predictive", frame: pd.DataFrame) -> pd.DataFrame:
    columns = fit.training.model.columns
    names = [
        *columns.predictors,
        *(n for n in (*columns.grouping, columns.trials) if n and has_column(frame, n)),
    ]
    return pd.DataFrame({name: find_column(frame, name).array for name in names})


def _posterior(fit: "Predictive", frame: pd.DataFrame) -> Job[tuple[Moments, np.ndarray]]:
    """The surface's moments and covariance, with the variances that `predict` gives.

    By the law of total covariance it is that of the draws' means, plus the mean of the draws'
    own. For the second, the correlations are those under typical parameters.
    """
    best = fit.components[0][1]
    matrix = yield from best.conditioning.covariance(best.scaled_sites(frame))
    mixture, _ = yield from fit.mixture_job(frame, nugget=False, draws=fit.draws_to_mix(None))
    if not (np.isfinite(matrix).all() and np.isfinite(mixture.variances).all()):
        raise CovregError(
            "The covariance is undefined at some candidates, whose covariates are far outside the "
            "training range. Leave them out."
        )
    scale = np.sqrt(mixture.weights @ mixture.variances / matrix.diagonal().clip(1e-300))
    matrix *= np.outer(scale, scale)
    mean = mixture.weights @ mixture.means
    deviations = np.sqrt(mixture.weights)[:, None] * (mixture.means - mean)
    return mixture, matrix + deviations.T @ deviations


def _with_results(rows: pd.DataFrame, losses: np.ndarray) -> pd.DataFrame:
    renamed = {name: f"input_{name}" for name in _RESULTS if name in rows}
    for name, other in renamed.items():
        warn(f"The column {name!r} has the name of a result, so it is called {other!r}.")
    return rows.rename(columns=renamed).assign(gain=-np.diff(losses), remaining=losses[1:])
