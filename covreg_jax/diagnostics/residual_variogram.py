"""Variograms of the residuals in groups of rows, beside what the fit expects of the same pairs."""

from numbers import Integral
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from covreg_jax.covariances.matrices import covariance
from covreg_jax.covariances.sites import Sites
from covreg_jax.diagnostics.accessors import single
from covreg_jax.diagnostics.strata import occasions, splits
from covreg_jax.errors import CovregError
from covreg_jax.model import methods
from covreg_jax.model.fit import Fit
from covreg_jax.runtime.machine import float64, one_blas_thread
from covreg_jax.solvers.latent.quadrature import ABOVE, BELOW, Observations
from covreg_jax.solvers.linalg.padding import bucket, padded
from covreg_jax.util.lonlat import great_circle

_MOST_ROWS, _NEAR = 256, 16  # in a level, and around each seed of a sample
_DRAWS, _REPEATS = 20, 10
_FEWEST_PAIRS = 10
_FARTHEST_SHARE = 0.7  # of the pairs; the rest join opposite edges only

_covariance = jax.jit(covariance, static_argnums=0)


class _Pairs(NamedTuple):
    rows: np.ndarray
    first: np.ndarray  # positions in `rows`
    second: np.ndarray
    distance: np.ndarray


def residual_variogram(fit: Any, by: Any = None, *, bins: int = 8, seed: int = 0) -> pd.DataFrame:
    """Half the mean squared difference of the residuals from the mean's formula, by distance.

    Under a link the residuals are of each response on the link's scale, such as log(z + ½). Of a
    delta family they are of the amounts above zero.

    Args:
        fit: A `Fit`, or a `Selection` for its best candidate.
        by: How to split the rows into levels: by region, by a covariate or by a Series.
        bins: The number of classes of distance. Those with under ten `pairs` are left out.
        seed: For the simulations.

    Returns:
        A row for each `level` and `distance`. `observed` and `expected` are posterior means, and
        95% of data sets simulated at the same sites lie between `lower` and `upper`. `rows` counts
        those used, which are a sample in a large level.

    Example:
        >>> "expected" in cr.residual_variogram(fit)
        True
    """
    if isinstance(bins, bool) or not isinstance(bins, Integral) or not 1 <= bins <= 100:
        raise CovregError(f"bins is a whole number from 1 to 100, not {bins!r}.")
    best, random, tables = single(fit), methods.generator(seed), []
    sites = best.sites
    occasion, used = occasions(sites), np.zeros(len(sites.mask), bool)
    used[best.model.distribution.scales(best.training.response, sites).informative] = True
    for name, levels in splits(fit.training, by).items():
        pairs = {
            label: _pairs(sites, occasion, np.flatnonzero(used & (levels == label)), random)
            for label in levels.categories
        }
        pairs = {label: each for label, each in pairs.items() if len(each.distance)}
        if not pairs:
            continue
        # Narrow at short distances, where the nugget and the smoothness show.
        shares = _FARTHEST_SHARE * (np.arange(1, bins + 1) / bins) ** 1.7
        edges = np.quantile(np.concatenate([each.distance for each in pairs.values()]), shares)
        size = bucket(max(len(each.rows) for each in pairs.values()))
        for label, each in pairs.items():
            with one_blas_thread():  # on small matrices, threads only wait for each other
                table = _variogram(best, each, edges, size, random)
            tables.append(table.assign(by=name, level=label, rows=len(each.rows)))
    columns = ["by", "level", "rows", "distance", "pairs", "observed", "expected", "lower", "upper"]
    return (
        pd.concat(tables, ignore_index=True)[columns] if tables else pd.DataFrame(columns=columns)
    )


def _pairs(
    sites: Sites, occasion: np.ndarray, rows: np.ndarray, random: np.random.Generator
) -> _Pairs:
    if len(rows) > _MOST_ROWS:
        rows = _clustered_sample(sites, occasion, rows, random)
    first, second = np.nonzero(np.triu(occasion[rows, None] == occasion[rows], 1))
    distance = np.linalg.norm(sites.position[rows[first]] - sites.position[rows[second]], axis=1)
    if sites.east is not None:
        distance = great_circle(distance)
    return _Pairs(rows, first, second, distance)


def _clustered_sample(
    sites: Sites, occasion: np.ndarray, rows: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Rows near a few seeds and as many anywhere: a plain sample would have no close pairs."""
    chosen: dict[int, None] = {}
    for seed in random.choice(rows, _MOST_ROWS, replace=False):
        peers = rows[occasion[rows] == occasion[seed]]
        count = min(_NEAR, len(peers))
        gaps = np.linalg.norm(sites.position[peers] - sites.position[seed], axis=1)
        near = peers[np.argpartition(gaps, count - 1)[:count]]
        chosen |= dict.fromkeys([*near, *random.choice(peers, count, replace=False)])
        if len(chosen) >= _MOST_ROWS:
            break
    return np.array(list(chosen)[:_MOST_ROWS])


def _variogram(
    fit: Fit, pairs: _Pairs, edges: np.ndarray, size: int, random: np.random.Generator
) -> pd.DataFrame:
    place = np.searchsorted(edges, pairs.distance * (1 - 1e-12))
    counts = np.bincount(place, minlength=len(edges) + 1)
    used = np.flatnonzero(counts[:-1] >= _FEWEST_PAIRS)
    averaging = csr_array(
        (1 / counts[place], (place, np.arange(len(place)))), (len(counts), len(place))
    )[used]
    first, second, count = pairs.first, pairs.second, len(pairs.rows)
    sites, draws = fit.sites.take(padded(pairs.rows, size)), fit.thinned(_DRAWS)

    def semivariance(columns: np.ndarray) -> np.ndarray:
        return averaging @ (columns[first] - columns[second]) ** 2 / 2

    family, real = fit.training.model.distribution, sites.take(np.arange(count))
    response, censoring = fit.training.response[pairs.rows], (real.extras or {}).get("censoring", 0)
    floor, ceiling = (_limits(response, censoring == side, side) for side in (BELOW, ABOVE))

    def working(values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return family.scales(values.clip(floor, ceiling), real).working + real.offset

    means = (draws.beta @ real.designs["mean"].T + real.offset).T
    expected, simulated = [], []
    for k, mean in enumerate(means.T[:, :, None]):
        with float64():
            matrix = np.asarray(_covariance(fit.training.model.structure, draws.select(k), sites))
        matrix, own = matrix[:count, :count], np.diag(matrix)
        normal = _root(matrix) @ random.normal(size=(count, _REPEATS))
        given = Observations(None, real.extras or {}, family.family_params(draws.select(k)))
        values = family.drawn(given, (mean + normal).T, random)
        simulated.append(semivariance(np.transpose([working(each) for each in values]) - mean))
        # Exact for η. What a family adds to that is simulated.
        added = (simulated[-1] - semivariance(normal)).mean(axis=1)
        expected.append(
            added + averaging @ ((own[first] + own[second]) / 2 - matrix[first, second])
        )
    lower, upper = np.quantile(np.hstack(simulated), [0.025, 0.975], axis=1)
    return pd.DataFrame(
        {
            "distance": averaging @ pairs.distance,
            "pairs": counts[used],
            "observed": semivariance(working(response)[:, None] - means).mean(axis=1),
            "expected": np.mean(expected, axis=0),
            "lower": lower,
            "upper": upper,
        }
    )


def _limits(response: np.ndarray, censored: Any, side: int) -> np.ndarray:
    """Each row's limit on one side: of those that occur, the nearest that its value allows."""
    sign = 1 if side == BELOW else -1
    limits = np.append(-np.inf, np.sort(sign * response[censored & np.isfinite(response)]))
    return sign * limits[np.searchsorted(limits, sign * response, side="right") - 1]


def _root(matrix: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:  # a smooth process with next to no nugget
        values, vectors = np.linalg.eigh(matrix)
        return vectors * np.sqrt(values.clip(0))
