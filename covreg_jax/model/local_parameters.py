"""What a fit says about the covariance at each site, and any function of it over draws."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from covreg_jax.covariances import site_terms
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.errors import CovregError
from covreg_jax.model.draws import PosteriorDraws
from covreg_jax.numerics import small_matrices
from covreg_jax.runtime.jobs import concatenated, taken
from covreg_jax.runtime.machine import float64
from covreg_jax.solvers.linalg.padding import bucket, padded
from covreg_jax.util.codes import row_codes
from covreg_jax.util.part_names import MAIN, SURFACE, inputs_of

_DRAWS = 200
_BLOCK_ROWS, _MEDIAN_ROWS = 16_384, 2048


def over_draws(
    function: Callable[..., Any],
    structure: CovarianceStructure,
    draws: Params,
    *arrays: Any,
    mean: bool = False,
) -> Any:
    """`function(structure, params, *arrays)` for each draw, or its mean over them, on the host."""
    with float64():
        return jax.device_get(_over_draws(function, structure, mean, draws, *arrays))


@partial(jax.jit, static_argnums=(0, 1, 2))
def _over_draws(
    function: Callable, structure: CovarianceStructure, mean: bool, draws: Params, *arrays: Any
) -> Any:
    def one(params: Params) -> Any:
        return function(structure, params, *arrays)

    def add(totals: Any, params: Params) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, totals, one(params)), None

    if not mean:
        return jax.lax.map(one, draws)
    totals, _ = jax.lax.scan(add, jax.tree.map(jnp.zeros_like, one(draws.select(0))), draws)
    return jax.tree.map(lambda total: total / draws.batch_size, totals)


def local_draws(
    structure: CovarianceStructure, draws: Params, sites: Sites
) -> dict[str, np.ndarray]:
    """The variance, nugget, smoothness and kernel by draw and site. NaN for a missing field."""
    parts = [over_draws(_with_kernel, structure, draws, part) for part in blocks(sites)]
    return taken(concatenated(parts, axis=1), np.s_[:, : len(sites.mask)])


def require_main_field(fit: PosteriorDraws, what: str) -> None:
    if not fit.training.model.main_field:
        raise CovregError(
            f"{what} describes the main field, and this model has main_field=False. "
            "fit.summary() has its parameters, and cr.plot.correlation shows its covariance."
        )


def local_table(fit: PosteriorDraws, frame: pd.DataFrame) -> pd.DataFrame:
    """`local_means`, and the posterior medians of the ranges, as `fit.ranges` gives them.

    In each draw, `range_major` and `range_minor` are the roots of the kernel's extreme eigenvalues,
    and `range` is the geometric mean of all the roots. The kernel has the median eigenvalues. In
    the plane, `angle` is its major axis's, in degrees anticlockwise from the first coordinate.
    """
    sites, axes = fit.scaled_sites(frame), fit.training.model.coords
    kernels, ranges = typical_kernels(fit, sites)
    columns = {
        f"kernel[{axes[j]},{axes[i]}]": kernels[:, i, j]
        for i, j in small_matrices.places(len(axes))
    }
    table = local_means(fit, frame).assign(**columns | ellipse_axes(kernels) | {"range": ranges})
    table.loc[~sites.mask] = np.nan
    return table


def local_means(fit: PosteriorDraws, frame: pd.DataFrame) -> pd.DataFrame:
    """Posterior means of the variance, the nugget and the smoothness."""
    sites, draws = fit.scaled_sites(frame), fit.thinned(min(_DRAWS, fit.size))
    structure = fit.training.model.structure
    parts = [over_draws(_scalars, structure, draws, part, mean=True) for part in blocks(sites)]
    found = taken(concatenated(parts), np.s_[: len(frame)])
    table = pd.DataFrame(found, frame.index, ["variance", "nugget", "smoothness"])
    table.loc[~sites.mask] = np.nan
    return table


def typical_kernels(fit: PosteriorDraws, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
    """By site, the kernel with the median eigenvalues, and the median of the mean range.

    A range's posterior has a long tail, and a mean of kernels, which are squared ranges, would
    follow it. So even the axes' directions are from kernels that are scaled to one size.
    """
    draws, structure = fit.thinned(min(_DRAWS, fit.size)), fit.training.model.structure
    roles = ("kernel", "smoothness", SURFACE, inputs_of("kernel"))
    read = [design for role, design in sites.designs.items() if role in roles]
    inputs = pd.DataFrame(np.column_stack([*read, sites.period]))
    _, first, which = np.unique(row_codes(inputs), return_index=True, return_inverse=True)
    kernels, ranges = [], []
    for part in blocks(sites.take(first), _MEDIAN_ROWS):
        drawn = local_draws(structure, draws, part)["kernel"]
        values = _eigenvalues(drawn)
        shapes = np.nan_to_num((drawn / values.sum(axis=-1)[..., None, None]).mean(axis=0))
        vectors = np.linalg.eigh(shapes)[1]
        kernels.append(np.einsum("nij,nj,nkj->nik", vectors, np.median(values, axis=0), vectors))
        ranges.append(np.median(values.prod(axis=-1) ** (0.5 / values.shape[-1]), axis=0))
    return np.concatenate(kernels)[which], np.concatenate(ranges)[which]


def kernels_of(table: pd.DataFrame) -> np.ndarray:
    """The matrices in the rows of a `local_table`."""
    entries = table.loc[:, table.columns.str.startswith("kernel[")].to_numpy()
    with float64():
        return np.asarray(small_matrices.matrix_of(entries.T))


def ellipse_axes(kernels: np.ndarray) -> dict[str, np.ndarray]:
    roots = np.sqrt(_eigenvalues(kernels))
    found = {
        "range": roots.prod(axis=-1) ** (1 / roots.shape[-1]),
        "range_major": roots[..., -1],
        "range_minor": roots[..., 0],
    }
    if roots.shape[-1] == 2:
        double = np.arctan2(2 * kernels[..., 0, 1], kernels[..., 0, 0] - kernels[..., 1, 1])
        found["angle"] = np.degrees(double / 2) % 180
    return found


def _eigenvalues(kernels: np.ndarray) -> np.ndarray:
    """In rising order. A map has millions of 2×2 kernels, for which LAPACK is slow."""
    finite = np.isfinite(kernels).all(axis=(-2, -1))[..., None]
    kernels = np.where(finite[..., None], kernels, 0.0)
    if kernels.shape[-1] == 2:
        a, b, c = kernels[..., 0, 0], kernels[..., 0, 1], kernels[..., 1, 1]
        values = (a + c)[..., None] / 2 + np.hypot((a - c) / 2, b)[..., None] * [-1, 1]
    else:
        values = np.linalg.eigvalsh(kernels)
    return np.where(finite, values.clip(0), np.nan)


def blocks(sites: Sites, most: int = _BLOCK_ROWS) -> list[Sites]:
    """The sites in padded parts of one size, so that few programs are compiled."""
    rows = np.arange(len(sites.mask))
    size = min(bucket(len(rows)), most)
    return [sites.take(padded(rows[k : k + size], size)) for k in rows[::size]] or [sites]


def _scalars(structure: CovarianceStructure, params: Params, sites: Sites) -> dict[str, jax.Array]:
    nugget = structure.family.noise(params, sites._replace(error_variance=0.0))
    variance = smoothness = jnp.full_like(nugget, jnp.nan)
    if main := structure.by_name.get(MAIN):
        variance = main.variance(structure, params, sites)
        smoothness = jnp.full_like(nugget, site_terms.smoothness(structure, params, sites))
    return {"variance": variance, "nugget": nugget, "smoothness": smoothness}


def _with_kernel(structure: CovarianceStructure, params: Params, sites: Sites) -> dict[str, Any]:
    main: Any = structure.by_name.get(MAIN)
    kernel = (main or site_terms).kernel(structure, params, sites) * (1.0 if main else jnp.nan)
    return _scalars(structure, params, sites) | {"kernel": kernel}
