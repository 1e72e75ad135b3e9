"""Equally weighted draws from weighted points, balanced on their spread.

Plain resampling adds noise of its own. For a squared range it is large, since a handful of draws
then decide the sd. So of many systematic resamplings, the one nearest the weighted sds is kept.
"""

import numpy as np
from scipy.special import softmax

_TRIES = 64


def resampled(
    log_weights: np.ndarray,
    order_by: np.ndarray,
    quantities: np.ndarray,
    shape: tuple[int, int],
    random: np.random.Generator,
) -> np.ndarray:
    """The points' numbers by chain and draw. `quantities` has a row for each point.

    Each chain comes from its own share of the points, so that R-hat compares the shares.
    """
    (chains, length), weights = shape, softmax(log_weights)
    tries = np.empty((_TRIES, chains, length), int)
    for chain, share in enumerate(np.array_split(random.permutation(len(weights)), chains)):
        share = share[np.argsort(order_by[share])]
        places = (np.arange(length) + 1 - random.random((_TRIES, 1))) / length
        totals = np.cumsum(softmax(log_weights[share]))
        tries[:, chain] = share[np.searchsorted(totals / totals[-1], places.clip(max=1))]
    # A point with no weight may have overflowed.
    quantities = np.where(weights[:, None] > 0, quantities, 0.0)
    with np.errstate(all="ignore"):
        wanted = np.sqrt(weights @ (quantities - weights @ quantities) ** 2)
        ratios = np.array([quantities[each.ravel()].std(axis=0) / wanted for each in tries])
        errors = np.nan_to_num(np.log(ratios) ** 2).sum(axis=1)
    return random.permuted(tries[errors.argmin()], axis=1)
