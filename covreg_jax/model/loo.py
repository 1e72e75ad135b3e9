"""Leave-one-out and leave-block-out predictions from one fit, by importance sampling."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from covreg_jax.covariances.params import Params
from covreg_jax.design.splits import block_labels
from covreg_jax.errors import CovregError, warn
from covreg_jax.families.family import Moments
from covreg_jax.inference import pareto
from covreg_jax.inference.pareto import LARGEST_K
from covreg_jax.model.draws import PosteriorDraws
from covreg_jax.model.training import Training
from covreg_jax.runtime.jobs import Call, Job, Progress, Step, concatenated, taken
from covreg_jax.runtime.scheduler import run
from covreg_jax.solvers.protocol import LeaveOut, LooPredictive
from covreg_jax.util.names import count_text, find_column, rows_text

_FEWEST_TO_REWEIGHT = 50  # draws; fewer have no tail to smooth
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
    moments, pareto_k, notes, uneven = run(_leaving(components, block, hide, draws), progress)
    family, observed = training.model.distribution, training.response
    scores, _ = run(family.scores(moments, observed), progress)
    columns = {name: scores[name] for name in ("mean", "sd", "log_density", "crps")}
    residuals = family.residuals(moments, observed)
    columns = {"observed": observed, **columns, "pit": residuals["pit"], "pareto_k": pareto_k}
    table = pd.DataFrame(columns | residuals, training.frame.index)
    if block is not None:
        table["block"] = block
    table.attrs["notes"] = notes
    # The estimate of k ignores scale, so it is often large by chance where weights hardly vary.
    if (doubtful := uneven & (pareto_k > LARGEST_K)).any():
        warn(
            f"Pareto's k is above {LARGEST_K} in {count_text(doubtful.sum(), 'row')} "
            f"({rows_text(table.index[doubtful])}). The fit depends so much on them that their "
            "scores are probably too good. cr.cross_validate refits without them."
        )
    return table


def left_out_moments(training: Training, components: Components, draws: int) -> Moments:
    """Of η and any nugget in each row, as the other sites predict them."""
    return run(_leaving(components, None, "site", draws))[0]


def _sets(
    training: Training, block: np.ndarray | None, hide: str, most: float
) -> tuple[Any, np.ndarray | None, list[str]]:
    """Of all observed values: those to score, a label for each set that leaves together; notes."""
    if not training.is_several:
        return slice(None), block, []
    sites = training.observed.sites
    scored, sample = sites.label("response") == training.model.focus, sites.label("sample")
    if block is None and training.model.parts_apart:  # neither of which informs the other
        return scored, None, []
    verb = "leave with it" if hide == "site" else "stay"
    notes = [f"The other responses that were measured with a value {verb}."]
    notes = notes * (len(training.model.formulas) > 1)
    if training.presence and not training.model.parts_apart:
        notes.append("The errors in a row's presence and in its amount are taken as independent.")
    leaving = np.isin(sample, sample[scored]) if hide == "site" else training.in_focus
    if block is None and (leaving == scored).all():
        return scored, None, notes
    sets = np.arange(scored.sum()) if block is None else block
    if block is None and len(sets) > most:
        sets = np.random.default_rng(0).permutation(sets) % int(most)
        notes.append(f"The samples leave in {most} random sets, and not one by one.")
    labels = np.full(len(scored), -1)  # the rest are one set, which is never scored
    labels[leaving] = pd.Series(sets, sample[scored])[sample[leaving]]
    return scored, np.unique(labels, return_inverse=True)[1], notes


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
        labels = np.asarray(blocks)[training.rows] if whole else blocks
    codes = pd.factorize(pd.Series(labels))[0] if np.ndim(labels) == 1 else np.zeros(0)
    if len(codes) != len(frame) or codes.min() < 0 or codes.max() < 1:
        raise CovregError(
            "blocks must give two or more blocks: a number of squares, the name of a column that "
            f"the model reads, or a label for each of the {len(frame):,} fitted rows."
        )
    return codes


def _leaving(
    components: Components, block: np.ndarray | None, hide: str, draws: int
) -> Job[tuple[Moments, np.ndarray, list[str], np.ndarray]]:
    """Also each row's Pareto k, notes, and whether its weights are uneven."""
    fits = [fit for _, fit in components]
    first, model = fits[0], fits[0].training.model
    limits = first.conditioning.block_limits
    scored, block, of_sets = _sets(first.training, block, hide, limits.sets)
    least = min(draws, _FEWEST_TO_REWEIGHT)
    if block is not None:
        draws = min(draws, limits.draws or draws)
        least = min(least, draws)
    counts = [min(max(2 * round(w * draws / 2), least), fit.size) for w, fit in components]
    thinned = list(map(PosteriorDraws.thinned, fits, counts))
    prepared = [fit.conditioning.leave_out(block, fit.training.prior()[1]) for fit in fits]
    calls = [Call(_omit, *pair) for pair in zip(prepared, thinned, strict=True)]
    parts = yield Step(calls, "Leaving out", recorded=False)
    if presence := first.training.presence:
        rows = first.training.observed.sites.label("response") == presence.model.focus
        parts = [_with_presence(part, scored, rows) for part in parts]
    else:
        parts = taken(parts, np.s_[:, scored])
    block = None if block is None else block[scored]
    defined = [np.isfinite(part.log_density).all(axis=1) for part in parts]
    cause, remedy = model.structure.family.failure
    if any(each.mean() < 0.5 for each in defined):
        raise CovregError(f"For most draws {cause}, so rows cannot be left out. {remedy}")
    of_family = concatenated(map(taken, map(model.distribution.family_params, thinned), defined))
    parts, lost = list(map(taken, parts, defined)), sum((~each).sum() for each in defined)
    joint = block is None or first.conditioning.joint_densities
    reweight = joint and min(counts) >= _FEWEST_TO_REWEIGHT
    log_weights, pareto_k = [], []
    for (weight, _), part in zip(components, parts, strict=True):
        own, k = _smoothed(part.log_density, block) if reweight else _equal(part.log_density)
        log_weights.append(own + np.log(weight))
        pareto_k.append(k)
    weights = softmax(np.concatenate(log_weights), axis=0)
    shares = softmax([logsumexp(own, axis=0) for own in log_weights], axis=0)
    means, variances, _ = concatenated(parts)
    moments = Moments(weights, means, variances, of_family, first.training.sites.extras)
    if presence:
        moments = moments.paired()
    evenness = [1 / (softmax(own, axis=0) ** 2).sum(axis=0) / len(own) for own in log_weights]
    notes = list(prepared[0].notes)
    if first.scaled_mode is not None and "importance_ess" not in first.statistics:
        notes.append("The draws are from a normal approximation, and stand in for the posterior.")
    if lost:
        notes.append(f"{lost} of {sum(counts)} draws were left out, since for them {cause}.")
    if not reweight:
        notes.append("The draws are not reweighted, so the parameters have seen every row.")
    if len(components) > 1:
        notes.append("The models and their weights were chosen with every row.")
    uneven = (shares * evenness).sum(axis=0) < 0.5
    return moments, (shares * pareto_k).sum(axis=0), notes + of_sets, uneven


def _with_presence(found: LooPredictive, amount: np.ndarray, presence: np.ndarray) -> LooPredictive:
    """The presences follow the amounts, and a row's density is that of both."""
    first, second = taken(found, np.s_[:, amount]), taken(found, np.s_[:, presence])
    both = concatenated([first, second], axis=1)
    return both._replace(log_density=first.log_density + second.log_density)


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
