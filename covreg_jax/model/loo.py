"""Leave-one-out and leave-block-out predictions from one fit, by importance sampling."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtri, softmax

from covreg_jax.covariances.params import Params
from covreg_jax.design.splits import block_labels
from covreg_jax.errors import CovregError, warn
from covreg_jax.families.family import Moments
from covreg_jax.inference import pareto
from covreg_jax.inference.pareto import LARGEST_K
from covreg_jax.model.draws import PosteriorDraws
from covreg_jax.model.training import Training
from covreg_jax.prediction import observations
from covreg_jax.prediction.scoring_rules import crps
from covreg_jax.prediction.summaries import by_rows
from covreg_jax.runtime.jobs import Call, Job, Progress, Step, concatenated, taken
from covreg_jax.runtime.scheduler import run
from covreg_jax.solvers.protocol import LeaveOut, LooPredictive
from covreg_jax.util.names import count_text, find_column, rows_text

_FEWEST_TO_REWEIGHT = 50  # draws; fewer have no tail to smooth
_LEAST_TAIL = 1e-9  # that a latent family's distribution function resolves
_NO_FACTOR = (
    "Most draws give a covariance matrix with no Cholesky factor, so rows cannot be left out. Fit "
    "with cr.Adaptive, whose draws all have one."
)
_UNSETTLED = (
    "Expectation propagation did not settle for most draws, so rows cannot be left out. Near rows "
    'that contradict each other can cause that: give nugget="~ 1", or use cr.cross_validate.'
)
Components = Sequence[tuple[float, PosteriorDraws]]


def leave_out(
    training: Training,
    components: Components,
    blocks: Any,
    hide: str,
    draws: int,
    progress: Progress | None,
) -> pd.DataFrame:
    block = _blocks(training, blocks)
    scored, leaving = _units(training, block, hide)
    moments, pareto_k, notes, uneven = run(_leaving(components, leaving, scored, draws), progress)
    scores = run(_scoring(training.model.structure.family, moments, training.response), progress)
    columns = {name: scores[name] for name in ("mean", "sd", "log_density", "crps", "pit")}
    columns = {"observed": training.response, **columns, "pareto_k": pareto_k}
    if training.is_several:
        verb = "leave with it" if hide == "site" else "stay"
        notes.append(f"The other responses that were measured with a value {verb}.")
    table = pd.DataFrame(columns, training.frame.index)
    if training.model.structure.family.latent:
        table["residual"] = ndtri(table["pit"].clip(_LEAST_TAIL, 1 - _LEAST_TAIL))
    if block is not None:
        table["block"] = block
    table.attrs["notes"] = notes
    # The estimate of k ignores scale, so it is often large by chance where weights hardly vary.
    if (doubtful := uneven & (columns["pareto_k"] > LARGEST_K)).any():
        warn(
            f"Pareto's k is above {LARGEST_K} in {count_text(doubtful.sum(), 'row')} "
            f"({rows_text(table.index[doubtful])}). The fit depends so much on them that their "
            "scores are probably too good. cr.cross_validate refits without them."
        )
    return table


def left_out_moments(training: Training, components: Components, draws: int) -> Moments:
    """Of η and any nugget in each row, as the other sites predict them."""
    scored, leaving = _units(training, None, "site")
    return run(_leaving(components, leaving, scored, draws))[0]


def _units(
    training: Training, block: np.ndarray | None, hide: str
) -> tuple[Any, np.ndarray | None]:
    """Of all observed values: those to score, and a label for each set that leaves together."""
    if not training.is_several:
        return slice(None), block
    sites = training.observed.sites
    scored, sample = sites.label("response") == training.model.focus, sites.label("sample")
    if block is None and hide == "response":
        return scored, None
    own = np.arange(scored.sum()) if block is None else block
    labels = np.full(len(scored), -1)  # the rest are one set, which is never scored
    labels[scored] = own
    if hide == "site":
        labels = pd.Series(own, sample[scored]).reindex(sample, fill_value=-1).to_numpy()
    return scored, np.unique(labels, return_inverse=True)[1]


def _blocks(training: Training, blocks: Any) -> np.ndarray | None:
    if blocks is None:
        return None
    frame = training.frame
    if isinstance(blocks, Integral):
        labels = block_labels(training.sites.position, int(blocks)) if int(blocks) > 1 else [0]
    elif isinstance(blocks, str):
        labels = find_column(frame, blocks)
    elif isinstance(blocks, pd.Series) and blocks.index.is_unique:
        labels = blocks.reindex(frame.index)
    else:
        whole = np.shape(blocks) == (len(training.table),)
        labels = np.asarray(blocks)[training.rows] if whole and training.is_several else blocks
    codes = pd.factorize(pd.Series(labels))[0] if np.ndim(labels) == 1 else np.zeros(0)
    if len(codes) != len(frame) or codes.min() < 0 or codes.max() < 1:
        raise CovregError(
            "blocks must give two or more blocks: a number of squares, the name of a column that "
            f"the model reads, or a label for each of the {len(frame):,} fitted rows."
        )
    return codes


def _leaving(
    components: Components, block: np.ndarray | None, scored: Any, draws: int
) -> Job[tuple[Moments, np.ndarray, list[str], np.ndarray]]:
    """Also each row's Pareto k, notes, and whether its weights are uneven."""
    least = min(draws, _FEWEST_TO_REWEIGHT)
    if block is not None:
        draws = min(draws, components[0][1].conditioning.most_draws_for_blocks or draws)
        least = min(least, draws)
    counts = [min(max(2 * round(w * draws / 2), least), fit.size) for w, fit in components]
    fits, family = [fit for _, fit in components], components[0][1].training.model.structure.family
    prepared = [fit.conditioning.leave_out(block, fit.training.prior()[1]) for fit in fits]
    calls = [
        Call(_omit, rows, fit.thinned(count))
        for rows, (_, fit), count in zip(prepared, components, counts, strict=True)
    ]
    parts = yield Step(calls, "Leaving out", recorded=False)
    parts, block = taken(parts, np.s_[:, scored]), None if block is None else block[scored]
    defined = [np.isfinite(part.log_density).all(axis=1) for part in parts]
    if any(each.mean() < 0.5 for each in defined):
        raise CovregError(_UNSETTLED if family.latent else _NO_FACTOR)
    of_family = concatenated(map(taken, map(PosteriorDraws.own, fits, counts), defined))
    parts, lost = list(map(taken, parts, defined)), sum((~each).sum() for each in defined)
    # Reweighting for a block takes its joint density, which only exact kriging gives.
    exact = fits[0].solver.exact and not family.latent
    reweight = min(counts) >= _FEWEST_TO_REWEIGHT and (exact or block is None)
    log_weights, pareto_k = [], []
    for (weight, _), part in zip(components, parts, strict=True):
        own, k = _smoothed(part.log_density, block) if reweight else _equal(part.log_density)
        log_weights.append(own + np.log(weight))
        pareto_k.append(k)
    weights = softmax(np.concatenate(log_weights), axis=0)
    shares = softmax([logsumexp(own, axis=0) for own in log_weights], axis=0)
    means, variances, _ = concatenated(parts)
    moments = Moments(weights, means, variances, of_family, fits[0].training.sites.extras)
    evenness = [1 / (softmax(own, axis=0) ** 2).sum(axis=0) / len(own) for own in log_weights]
    first, notes = components[0][1], prepared[0].notes
    if first.scaled_mode is not None and "importance_ess" not in first.statistics:
        notes.append("The draws are Laplace's, and stand in for the posterior.")
    if lost:
        cause = "expectation propagation did not settle" if family.latent else "K has no factor"
        notes.append(f"{lost} of {sum(counts)} draws were left out, since for them {cause}.")
    if not reweight:
        notes.append("The draws are not reweighted, so the parameters have seen every row.")
    if len(components) > 1:
        notes.append("The models and their weights were chosen with every row.")
    return moments, (shares * pareto_k).sum(axis=0), notes, (shares * evenness).sum(axis=0) < 0.5


def _omit(rows: LeaveOut, params: Params) -> LooPredictive:
    return rows.omit(params)


def _smoothed(log_density: np.ndarray, block: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Normalised log weights by draw and row, and each row's Pareto k."""
    labels = np.arange(log_density.shape[1]) if block is None else block
    _, first, unit = np.unique(labels, return_index=True, return_inverse=True)
    log_weights, k = pareto.smoothed(-log_density.T[first])
    return log_weights[unit].T, k[unit]


def _equal(log_density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    draws, rows = log_density.shape
    return np.full((draws, rows), -np.log(draws)), np.full(rows, np.nan)


def _scoring(family: Any, moments: Moments, observed: np.ndarray) -> Job[dict[str, np.ndarray]]:
    if not family.latent:
        per_row = np.column_stack([observed, moments.weights.T])
        return (
            yield from by_rows(
                _scores, family, moments._replace(weights=None), None, per_row=per_row
            )
        )
    return observations.site_scores(family, moments, observed)[0] | {
        "log_density": (yield from observations.log_densities(family, moments, observed)),
        "pit": observations.randomised_pit(family, moments, observed),
    }


def _scores(mixture: Any, per_row: jax.Array, _: None) -> dict[str, jax.Array]:
    def one(row: Any, observed: jax.Array) -> dict[str, jax.Array]:
        return {
            "mean": row.mean(),
            "sd": row.sd(),
            "log_density": row.log_density(observed),
            "crps": crps(row, observed),
            "pit": row.cdf(observed),
        }

    rows = mixture._replace(weights=per_row[:, 1:].T)
    return jax.vmap(one, in_axes=(1, 0))(rows, per_row[:, 0])
