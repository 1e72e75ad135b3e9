"""One fold of a sweep: a fit to its training rows alone, and the scores of its predictions."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.special import logsumexp

from covreg_jax.design.checks.row_checks import has_response
from covreg_jax.errors import CovregError, with_notes
from covreg_jax.inference.convergence import ess
from covreg_jax.inference.problem import Plan
from covreg_jax.model.fit import Fit
from covreg_jax.model.predictive import Predictive
from covreg_jax.model.responses import own_columns
from covreg_jax.model.training import Training
from covreg_jax.runtime.jobs import Job
from covreg_jax.runtime.scheduler import run
from covreg_jax.util.names import rows_text

SCORES = ("mspe", "mae", "crps_per_draw", "crps", "log_score", "coverage", "interval")
ALL_SCORES = (*SCORES, "log_density")  # the last where some family is not the normal
MONTE_CARLO_ERRORS = tuple(f"{name}_mcse" for name in SCORES[:5])
ACCURACY = 0.01  # the Monte Carlo error that is wanted, as a share of the score
_DECISIVE = ("mspe", "crps", "crps_per_draw")
_NEARLY_INDEPENDENT = 0.5  # effective draws for each that is mixed; longer chains then gain little


def restricted(training: Training, kept: np.ndarray) -> Training:
    """With only these rows of its frame. Other responses keep all of theirs."""
    return dataclasses.replace(training, table=table_without(training, ~kept, "response"))


def hidden_values(training: Training, held_out: np.ndarray, hide: str) -> np.ndarray:
    """Which of the observed values leave, where `held_out` marks rows of the frame."""
    if not training.is_several:
        return held_out
    sites = training.observed.sites
    hidden = np.zeros(len(sites.mask), bool)
    hidden[sites.label("response") == training.model.focus] = held_out
    return (
        np.isin(sites.label("sample"), sites.label("sample")[hidden]) if hide == "site" else hidden
    )


def table_without(training: Training, held_out: np.ndarray, hide: str) -> pd.DataFrame:
    table, responses = training.table, training.model.columns_by_response
    leaving = np.zeros(len(table), bool)
    leaving[training.observed.row[hidden_values(training, held_out, hide)]] = True
    if hide == "site" or not training.is_several:
        return table[~leaving]
    others = [each for each in responses if each is not training.model.columns]
    name = own_columns(training.model.columns, others)[0]
    table = table.assign(**{name: table[name].mask(leaving)})
    return table[np.any([has_response(table, each) for each in responses], axis=0)]


class Fold(NamedTuple):
    name: str
    holdout: int
    model: Any
    training: Training
    mask: np.ndarray  # true in the held-out rows of its frame
    largest: int  # the most rows that any fold holds out
    options: dict[str, Any]
    plan: Plan
    hide: str
    pointwise: bool = False  # whether to score each row's log density too


class Scored(NamedTuple):
    scores: dict[str, float]  # means over the rows, and their Monte Carlo errors
    predictions: dict[str, np.ndarray]
    draws_needed: float  # the factor by which chains must grow for accurate scores


def score_fold(fold: Fold, **resumed: Any) -> Job[dict[str, Any]]:
    """The result holds plain values, which a checkpoint can store and a process can send."""
    held_out, by_draws = fold.training.frame[fold.mask], {}

    def draws_needed(fit: Fit) -> Job[float]:
        by_draws[fit.size] = yield from score_rows(fit, held_out, fold.largest, fold.pointwise)
        return by_draws[fit.size].draws_needed

    options = fold.options | resumed | {"draws_needed": draws_needed}
    rows = table_without(fold.training, fold.mask, fold.hide)
    fit = yield from fold.model.fit_job(rows, **options)
    return (yield from score_fit(fold, fit, by_draws.get(fit.size) if by_draws else None))


def score_fit(fold: Fold, fit: Predictive, scored: Scored | None = None) -> Job[dict[str, Any]]:
    held_out = fold.training.frame[fold.mask]
    scored = scored or (yield from score_rows(fit, held_out, fold.largest, fold.pointwise))
    diagnostics = {name: fit.statistics.get(name) for name in ("min_ess", "max_r_hat")}
    return {
        "row": scored.scores | {"held_out": len(held_out), **diagnostics},
        "predictions": {name: values.tolist() for name, values in scored.predictions.items()},
        "doubtful": bool(fit.warnings),
        "inaccurate": "min_ess" in fit.statistics and not scored.draws_needed <= 1,
    }


def score_rows(
    fit: Predictive, frame: pd.DataFrame, size: int, pointwise: bool = False
) -> Job[Scored]:
    """Rows are repeated up to `size` to share programs."""
    count, draws = len(frame), fit.draws_to_mix(None)
    observed = fit.training.encoder.response(frame)
    mixture, complete, densities = yield from fit.scored_job(frame, draws, size)
    if (wrong := ~(complete & np.isfinite(observed))).any():
        raise CovregError(
            f"Nothing can be scored in {rows_text(frame.index[wrong])}, where the response or a "
            "covariate is missing or undefined. Remove those rows."
        )
    observed = np.append(observed, np.full(size - count, observed[0]))
    found = yield from fit.training.model.distribution.scores(mixture, observed)
    if not pointwise:
        del found[0]["log_density"]
    sites, influences = jax.tree.map(lambda values: values[..., :count], found)
    if (wrong := ~np.isfinite(mixture.means + mixture.variances)[:, :count].all(axis=0)).any():
        raise CovregError(
            f"There is no prediction in {rows_text(frame.index[wrong])}, where the covariance is "
            "undefined for some draws. Check their covariates, or fit fewer terms."
        )
    scores, needed = {name: float(sites[name].mean()) for name in ALL_SCORES if name in sites}, []
    for name, influence in influences.items():
        error, effective = _monte_carlo_error(fit, draws, influence.mean(axis=1))
        scores[f"{name}_mcse"] = error
        if name in _DECISIVE and not np.isnan(scores[name]):
            by_error = (error / (ACCURACY * max(scores[name], 1e-300))) ** 2
            needed.append(np.minimum(by_error, _NEARLY_INDEPENDENT * draws / effective))
    scores["log_score"] = score = float(logsumexp(densities, b=mixture.weights))
    scores["log_score_mcse"], _ = _monte_carlo_error(fit, draws, np.exp(densities - score))
    predictions = {
        name: sites[name] for name in ("mean", "sd", "crps", "log_density") if name in sites
    }
    factor = float(np.nan_to_num(np.max(needed), nan=np.inf, posinf=np.inf))
    return Scored(scores, {"observed": observed[:count], **predictions}, factor)


def _monte_carlo_error(fit: Predictive, draws: int, influence: np.ndarray) -> tuple[float, float]:
    """√(Σ_c w_c² Var_c/ESS_c) over the components, and the sum of their ESS: the delta method."""
    variance, effective, stop = 0.0, 0.0, 0
    for weight, component, count in fit.shares(draws):
        start, stop = stop, stop + count
        own = influence[start:stop]
        size = float(np.fmin(ess(own[None, :, None], "mean")[0], count))
        size = min(size, component.statistics.get("importance_ess", size))
        variance += weight**2 * own.var() / size if count > 1 else np.nan
        effective += size
    return float(np.sqrt(variance)), effective


@with_notes
def scores(fit: Predictive, frame: Any, *, response: str | None = None) -> pd.Series:
    """Score a fit's predictions of new observations. docs/validation.md defines the scores.

    Args:
        fit: A `Fit` or a `Selection`.
        frame: A table of test rows, each with its response.
        response: Of several, the one to score. By default the model's own. The others' values in
            the test rows are not used.

    Returns:
        The scores of `cr.cross_validate` by name, with the mean `log_density` of a row, and then
        their Monte Carlo errors.

    Example:
        >>> cr.scores(fit, frame.head(5)).index[:4].tolist()
        ['mspe', 'mae', 'crps_per_draw', 'crps']
    """
    if not isinstance(fit, Predictive):
        raise CovregError(
            f"scores takes a fit and then a table, not a {type(fit).__name__}. To score a model, "
            "fit it first, or use cr.cross_validate."
        )
    fit = fit.about(response)
    rows = fit.new_rows(frame)
    if not len(rows):
        raise CovregError("The table has no rows to score. Give at least one.")
    found = run(score_rows(fit, rows, len(rows), pointwise=True)).scores
    return pd.Series(found, name=fit.training.encoder.response_name)[
        [name for name in (*ALL_SCORES, *MONTE_CARLO_ERRORS) if name in found]
    ]
