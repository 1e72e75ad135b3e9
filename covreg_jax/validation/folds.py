"""One fold of a sweep: a fit to its training rows alone, and the scores of its predictions."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from covreg_jax.errors import CovregError
from covreg_jax.model.predictive import Predictive, by_rows
from covreg_jax.prediction.normal_mixture import Mixture
from covreg_jax.prediction.scoring_rules import site_scores
from covreg_jax.runtime.jobs import Job
from covreg_jax.util.names import rows_text

SCORES = ("mspe", "mae", "crps_per_draw", "crps", "log_score", "coverage", "interval")


class Fold(NamedTuple):
    name: str
    holdout: int
    model: Any
    frame: pd.DataFrame
    mask: np.ndarray  # true in the held-out rows
    largest: int  # the most rows that any fold holds out
    options: dict[str, Any]


def score_fold(fold: Fold) -> Job[dict[str, Any]]:
    """The result holds plain values, which a checkpoint can store and a process can send."""
    fit = yield from fold.model.fit_job(fold.frame[~fold.mask], **fold.options)
    scores, predictions = yield from score(fit, fold.frame[fold.mask], fold.largest)
    diagnostics = {name: fit.statistics.get(name) for name in ("min_ess", "max_r_hat")}
    return {
        "row": scores | {"held_out": int(fold.mask.sum()), **diagnostics},
        "predictions": {name: values.tolist() for name, values in predictions.items()},
        "doubtful": bool(fit.doubts),
    }


def score(
    fit: Predictive, frame: pd.DataFrame, size: int
) -> Job[tuple[dict[str, float], dict[str, np.ndarray]]]:
    """Mean scores, and each row's prediction. Rows are repeated up to `size` to share programs."""
    count, draws = len(frame), fit.draws_to_mix(None)
    filled = frame.iloc[np.arange(size).clip(max=count - 1)]
    observed = fit.training.encoder.response(filled)
    mixture, complete = yield from fit.mixture_job(filled, nugget=True, draws=draws)
    if (wrong := ~(complete & np.isfinite(observed))[:count]).any():
        raise CovregError(
            f"Nothing can be scored in {rows_text(frame.index[wrong])}, where the response or a "
            "covariate is missing or undefined. Remove those rows."
        )
    sites = yield from by_rows(_site_scores, mixture, None, per_row=observed)
    sites = {name: values[:count] for name, values in sites.items()}
    if (wrong := ~np.isfinite(sites["mean"] + sites["sd"])).any():
        raise CovregError(
            f"There is no prediction in {rows_text(frame.index[wrong])}, where the covariance is "
            "undefined for some draws. Check their covariates, or fit fewer terms."
        )
    scores = {name: float(sites[name].mean()) for name in SCORES if name in sites}
    scores["log_score"] = yield from fit.log_density_job(frame, draws, size)
    predictions = {name: sites[name] for name in ("mean", "sd", "crps")}
    return scores, {"observed": observed[:count], **predictions}


def _site_scores(mixture: Mixture, observed: jax.Array, _: None) -> dict[str, jax.Array]:
    return site_scores(mixture, observed) | {"mean": mixture.mean(), "sd": mixture.sd()}
