"""`surface()`: a sum of piecewise linear functions, on grids of 2, 4, 8, … cells a side.

    f(s) = Σ_l Σ_k c_lk Π_j max(1 − |2^l s_j − k_j|, 0),    for s in the unit cube

A site touches 2^d nodes k of each level l, whatever the resolution. Each level has one more
coefficient, for all nodes outside the cube. No fitted site touches it, so it keeps its prior.
"""

from itertools import count, product

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def level_sizes(levels: int, axes: int) -> np.ndarray:
    """The coefficients in each level."""
    return (2 ** np.arange(1, levels + 1) + 1) ** axes + 1


def surface(
    coefficients: Float[Array, "k nodes"], points: Float[Array, "*n d"]
) -> Float[Array, "*n k"]:
    """k surfaces at these points."""
    table, axes = jnp.asarray(coefficients).T, points.shape[-1]
    sizes = next(s for levels in count(1) if (s := level_sizes(levels, axes)).sum() >= len(table))
    cells, outside = 2 ** np.arange(1, len(sizes) + 1), np.cumsum(sizes) - 1
    scaled = [jnp.clip(points[..., j, None], -1.0, 2.0) * cells for j in range(axes)]
    total = jnp.zeros(())
    for corner in product((0, 1), repeat=axes):
        place, weight, inside = 0, 1.0, True
        for along, step in zip(scaled, corner, strict=True):
            node = jnp.floor(along) + step
            place = place * (cells + 1) + node.astype(int)  # type: ignore[assignment]
            weight *= 1 - jnp.abs(along - node)  # type: ignore[assignment]
            inside &= (node >= 0) & (node <= cells)
        values = table[jnp.where(inside, outside + 1 - sizes + place, outside)]
        total += (jnp.expand_dims(weight, -1) * values).sum(axis=-2)
    return total
