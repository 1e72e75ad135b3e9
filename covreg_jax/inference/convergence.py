"""Effective sample sizes and R-hat, of draws laid out as (chain, draw, quantity).

They are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), and equal ArviZ's, which
take longer to import than a small fit takes to run.
"""

import numpy as np
from scipy.special import ndtri

ENOUGH_ESS, LARGEST_R_HAT = 400, 1.01
_FEWEST_DRAWS = 8
_FLAT, _SPREAD, _SWEEPS = 1e-6, 0.5, 3


def ess(draws: np.ndarray, method: str = "bulk") -> np.ndarray:
    """Of the ranks' normal scores ("bulk"), the 5% and 95% quantiles ("tail"), or the "mean"."""
    if draws.shape[1] < _FEWEST_DRAWS:
        return np.full(draws.shape[2], np.nan)
    if method == "tail":
        tails = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
        found = np.minimum(*(_ess(_split(draws <= tail)) for tail in tails))
    else:
        found = _ess(_normal_scores(_split(draws)) if method == "bulk" else _split(draws))
    return np.where(np.isnan(draws).any(axis=(0, 1)), np.nan, found)


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Rank-normalised split R-hat. A single chain is compared with itself, by quarters."""
    if draws.shape[1] < _FEWEST_DRAWS:
        return np.full(draws.shape[2], np.nan)
    if len(draws) == 1:
        draws = draws[0, draws.shape[1] % 2 :].reshape(2, -1, draws.shape[2])
    halves = _split(draws)
    with np.errstate(all="ignore"):
        folded = np.abs(halves - np.median(halves, axis=(0, 1)))
        ratios = [np.divide(*_variances(_normal_scores(x))[::-1]) for x in (halves, folded)]
    return np.where(np.isnan(draws).any(axis=(0, 1)), np.nan, np.sqrt(np.maximum(*ratios)))


def draws_needed(draws: np.ndarray) -> float:
    """By about what factor the chains must grow to converge: at most 1 if they have."""
    by_ess = ENOUGH_ESS / np.min(ess(draws))
    if by_ess <= 1:
        by_ess = max(by_ess, ENOUGH_ESS / np.min(ess(draws, "tail")))
    by_r_hat = (np.max(r_hat(draws)) - 1) / (LARGEST_R_HAT - 1)
    return float(np.nan_to_num(np.max([by_ess, by_r_hat]), nan=np.inf, posinf=np.inf))


def representatives(draws: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Swap `chosen` rows of (draw, quantity) for others, until they have the mean of all rows.

    That takes the linear term out of the error of a mixture over them. They keep their spread.
    """
    scores = _normal_scores(draws[None])[0]
    axes, sizes, _ = np.linalg.svd(scores - scores.mean(axis=0), full_matrices=False)
    white = axes[:, sizes > _FLAT * sizes[0]] * np.sqrt(len(draws))
    features, chosen = np.hstack([white, _SPREAD * (white**2 - 1)]), chosen.copy()
    squares, total = (features**2).sum(axis=1), features[chosen].sum(axis=0)
    for k in np.tile(np.arange(len(chosen)), _SWEEPS):
        total -= features[chosen[k]]
        errors = squares + 2 * features @ total
        errors[np.delete(chosen, k)] = np.inf
        chosen[k] = errors.argmin()
        total += features[chosen[k]]
    return chosen


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]]).astype(float)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    columns = draws.reshape(-1, draws.shape[2]).T
    scores = np.empty(columns.shape)
    for column, score in zip(columns, scores, strict=True):
        _, place, ties = np.unique(column, return_inverse=True, return_counts=True)
        ranks = ties.cumsum() - (ties - 1) / 2
        score[:] = ndtri((ranks - 3 / 8) / (len(column) + 1 / 4))[place]
    return scores.T.reshape(draws.shape)


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """W, the variance within chains, and (1 − 1/N) W plus the variance of their means."""
    within = draws.var(axis=1, ddof=1).mean(axis=0)
    return within, within * (1 - 1 / draws.shape[1]) + draws.mean(axis=1).var(axis=0, ddof=1)


def _ess(draws: np.ndarray) -> np.ndarray:
    """S / (−1 + 2 Σ_k P_k), for Geyer's initial monotone sequence P_k = ρ_2k + ρ_2k+1."""
    chains, length, count = draws.shape
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length, axis=1)
    autocovariance = np.fft.irfft((np.abs(spectrum) ** 2).mean(axis=0), axis=0)[:length] / length
    within, pooled = _variances(draws)
    with np.errstate(all="ignore"):
        rho = 1 - (within - autocovariance) / pooled
    rho[0], pairs = 1, max((length - 3) // 2, 0) + 1
    even, each = rho[: 2 * pairs : 2], np.arange(count)
    sums = even + rho[1 : 2 * pairs : 2]
    last = np.argmax((sums <= 0) | (np.arange(pairs) == pairs - 1)[:, None], axis=0)
    kept = np.where(np.arange(pairs)[:, None] < last, np.minimum.accumulate(sums), 0)
    rest = np.where((even[last, each] > 0) | (sums[last, each] >= 0), even[last, each], 0)
    size = chains * length
    time = np.maximum(-1 + 2 * kept.sum(axis=0) + rest, 1 / np.log10(size))
    return np.where(pooled == 0, size, size / time)
