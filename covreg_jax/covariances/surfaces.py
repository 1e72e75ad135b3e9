"""`surface()`: a sum of piecewise linear functions, on grids of 2, 4, 8, … cells a side.

    f(s) = Σ_l Σ_k c_lk Π_j max(1 − |2^l s_j − k_j|, 0) − a constant,    for s in the unit cube

The grids are nested, so the sum is one such function on the finest, where a site touches 2^d nodes.
The constant makes its mean over those nodes 0, which leaves the overall level to the intercept.
Outside the cube it fades to Σ_l c_l, with one more coefficient of each level. No fitted site
touches those, so they keep their prior.
"""

from itertools import count, product

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_FADING = 0.25  # the distance from the cube at which nothing is left of what the data taught


def level_sizes(levels: int, axes: int) -> np.ndarray:
    """The coefficients in each level."""
    return (2 ** np.arange(1, levels + 1) + 1) ** axes + 1


def surface(
    coefficients: Float[Array, "k nodes"], points: Float[Array, "*n d"]
) -> Float[Array, "*n k"]:
    """k surfaces at these points."""
    table, axes = jnp.asarray(coefficients).T, points.shape[-1]
    sizes = next(s for levels in count(1) if (s := level_sizes(levels, axes)).sum() >= len(table))
    cells, ends, finest = 2 ** len(sizes), np.cumsum(sizes), jnp.zeros(())
    for level, part in enumerate(jnp.split(table, ends[:-1]), 1):
        grid = part[:-1].reshape(*[2**level + 1] * axes, -1)
        nodes = np.linspace(0, 2**level, cells + 1)[:, None]
        hats = (1 - np.abs(nodes - np.arange(2**level + 1))).clip(0)
        for _ in range(axes * (2**level < cells)):  # each takes the last axis to the front
            grid = jnp.tensordot(hats, grid, (1, axes - 1))
        finest += grid
    nearest = jnp.clip(points, 0.0, 1.0)
    low = jnp.minimum(jnp.floor(nearest * cells), cells - 1)[..., None, :]
    corners = low + np.array(list(product((0, 1), repeat=axes)))
    weights = (1 - jnp.abs(nearest[..., None, :] * cells - corners)).prod(axis=-1)
    places = (corners * (cells + 1) ** np.arange(axes)[::-1]).sum(axis=-1).astype(int)
    finest = finest.reshape(-1, table.shape[1])
    inside = (weights[..., None] * (finest - finest.mean(axis=0))[places]).sum(axis=-2)
    faded = jnp.minimum(jnp.abs(points - nearest).max(axis=-1, keepdims=True) / _FADING, 1.0)
    return (1 - faded) * inside + faded * table[ends - 1].sum(axis=0)
