"""Rows that observe the same value of the process, merged so that they are one neighbour."""

import numpy as np
from scipy import sparse

from covreg_jax.covariances.sites import Sites


def merge_repeats(
    sites: Sites, response: np.ndarray, nugget: float
) -> tuple[Sites, np.ndarray, np.ndarray]:
    """Each distinct site, its weighted mean response, and the factor on its noise.

    The mean Σ w_i z_i has the noise Σ w_i² (τ² + e_i) = (Σ w_i²)(τ² + ē) for every τ², where ē is
    the mean of the known error variances e_i under the weights w_i². The w_i are the best for
    τ² = `nugget`. Without known errors they are equal, and the mean is sufficient.
    """
    if len(np.unique(sites.position[:, 0])) == len(response):
        return sites, response, np.ones(len(response))
    table = sites.as_columns(without=("mean",))
    order = np.lexsort(table.T)
    starts = np.r_[True, np.diff(table[order], axis=0).any(axis=1)]
    if starts.all():
        return sites, response, np.ones(len(response))
    label = np.empty(len(order), int)
    label[order] = np.cumsum(starts) - 1
    precision = nugget / (nugget + sites.error_variance)
    weights = precision / np.bincount(label, precision)[label]
    average = sparse.csr_array((weights, (label, np.arange(len(label)))))
    factor, merged = average @ weights, sites.take(order[starts])
    merged = merged._replace(
        error_variance=average @ (weights * sites.error_variance) / factor,
        designs=merged.designs | {"mean": average @ sites.designs["mean"]},
        extras=sites.extras and {name: average @ x for name, x in sites.extras.items()},
    )
    return merged, average @ response, factor
