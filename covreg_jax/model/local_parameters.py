"""What a fit says about the covariance at each site."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from covreg_jax.covariances import site_terms
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.model.draws import PosteriorDraws
from covreg_jax.numerics import small_matrices
from covreg_jax.runtime.jobs import concatenated, taken
from covreg_jax.runtime.machine import float64
from covreg_jax.solvers.linalg.padding import bucket, padded

_DRAWS = 200
_BLOCK_ROWS = 16_384


def local_table(fit: PosteriorDraws, frame: pd.DataFrame) -> pd.DataFrame:
    """Posterior means, and the axes of the mean kernel.

    `range_major` and `range_minor` are the roots of its extreme eigenvalues, and `range` is the
    geometric mean of all the roots. In the plane, `angle` is the major axis's, in degrees
    anticlockwise from the first coordinate.
    """
    sites, axes = fit.scaled_sites(frame), fit.training.model.coords
    draws = fit.thinned(min(_DRAWS, fit.size))
    with float64():
        parts = [
            jax.device_get(_means(fit.training.model.structure, draws, part))
            for part in blocks(sites)
        ]
    found = taken(concatenated(parts), np.s_[: len(frame)])
    kernels = found.pop("kernel")
    columns = {name: found[name] for name in ("variance", "nugget", "smoothness")}
    columns |= {
        f"kernel[{axes[j]},{axes[i]}]": kernels[:, i, j]
        for i, j in small_matrices.places(len(axes))
    }
    table = pd.DataFrame(columns | ellipse_axes(kernels), frame.index)
    table.loc[~sites.mask] = np.nan
    return table


def kernels_of(table: pd.DataFrame) -> np.ndarray:
    """The matrices in the rows of a `local_table`."""
    entries = table.loc[:, table.columns.str.startswith("kernel[")].to_numpy()
    with float64():
        return np.asarray(small_matrices.matrix_of(entries.T))


def ellipse_axes(kernels: np.ndarray) -> dict[str, np.ndarray]:
    finite = np.isfinite(kernels).all(axis=(-2, -1))[..., None]
    values = np.linalg.eigvalsh(np.where(finite[..., None], kernels, 0.0))
    roots = np.where(finite, np.sqrt(values.clip(0)), np.nan)
    found = {
        "range": roots.prod(axis=-1) ** (1 / roots.shape[-1]),
        "range_major": roots[..., -1],
        "range_minor": roots[..., 0],
    }
    if roots.shape[-1] == 2:
        double = np.arctan2(2 * kernels[..., 0, 1], kernels[..., 0, 0] - kernels[..., 1, 1])
        found["angle"] = np.degrees(double / 2) % 180
    return found


def local_draws(
    structure: CovarianceStructure, draws: Params, sites: Sites
) -> dict[str, np.ndarray]:
    """The variance, nugget, smoothness and kernel, by draw and site."""
    with float64():
        parts = [jax.device_get(_each(structure, draws, part)) for part in blocks(sites)]
    return taken(concatenated(parts, axis=1), np.s_[:, : len(sites.mask)])


def blocks(sites: Sites) -> list[Sites]:
    """The sites in padded parts of one size, so that few programs are compiled."""
    rows = np.arange(len(sites.mask))
    size = min(bucket(len(rows)), _BLOCK_ROWS)
    return [sites.take(padded(rows[k : k + size], size)) for k in rows[::size]] or [sites]


def _terms(structure: CovarianceStructure, params: Params, sites: Sites) -> dict[str, jax.Array]:
    variance = structure.components[0].variance(structure, params, sites)
    return {
        "variance": variance,
        "nugget": structure.family.noise(params, sites._replace(error_variance=0.0)),
        "smoothness": jnp.broadcast_to(
            site_terms.smoothness(structure, params, sites), variance.shape
        ),
        "kernel": site_terms.kernel(structure, params, sites),
    }


@partial(jax.jit, static_argnums=0)
def _each(structure: CovarianceStructure, draws: Params, sites: Sites) -> dict[str, jax.Array]:
    return jax.lax.map(lambda params: _terms(structure, params, sites), draws)


@partial(jax.jit, static_argnums=0)
def _means(structure: CovarianceStructure, draws: Params, sites: Sites) -> dict[str, jax.Array]:
    def add(totals: dict, params: Params) -> tuple[dict, None]:
        return jax.tree.map(jnp.add, totals, _terms(structure, params, sites)), None

    zeros = jax.tree.map(jnp.zeros_like, _terms(structure, draws.select(0), sites))
    totals, _ = jax.lax.scan(add, zeros, draws)
    return jax.tree.map(lambda total: total / len(draws.sigma2), totals)
