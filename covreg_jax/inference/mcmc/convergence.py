"""Effective sample sizes and R-hat, of draws laid out as (chain, draw, quantity)."""

import numpy as np

ENOUGH_ESS, LARGEST_R_HAT = 400, 1.01
_FEWEST_DRAWS = 8


def ess(draws: np.ndarray, method: str = "bulk") -> np.ndarray:
    from arviz_stats.base import array_stats  # slow to import, and MAP never needs it

    if draws.shape[1] < _FEWEST_DRAWS:
        return np.full(draws.shape[2], np.nan)
    tails = (0.05, 0.95) if method == "tail" else None
    with np.errstate(all="ignore"):
        return array_stats.ess(draws, chain_axis=0, draw_axis=1, method=method, prob=tails)


def r_hat(draws: np.ndarray) -> np.ndarray:
    """Rank-normalised split R-hat. A single chain is compared with itself, by quarters."""
    from arviz_stats.base import array_stats

    if draws.shape[1] < _FEWEST_DRAWS:
        return np.full(draws.shape[2], np.nan)
    if len(draws) == 1:
        draws = draws[0, draws.shape[1] % 2 :].reshape(2, -1, draws.shape[2])
    with np.errstate(all="ignore"):
        return array_stats.rhat(draws, chain_axis=0, draw_axis=1)


def draws_needed(draws: np.ndarray) -> float:
    """By about what factor the chains must grow to converge: at most 1 if they have."""
    draws = np.unique(draws, axis=2)
    by_ess = ENOUGH_ESS / np.min(ess(draws))
    if by_ess <= 1:
        by_ess = max(by_ess, ENOUGH_ESS / np.min(ess(draws, "tail")))
    by_r_hat = (np.max(r_hat(draws)) - 1) / (LARGEST_R_HAT - 1)
    return float(np.nan_to_num(np.max([by_ess, by_r_hat]), nan=np.inf, posinf=np.inf))
