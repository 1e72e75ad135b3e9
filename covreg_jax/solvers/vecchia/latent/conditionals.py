"""Each value of the field given a few others: Y_i = b_i'Y_parents + e_i, with Var e_i = d_i."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from covreg_jax.covariances import matrices
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.numerics.fusion import materialise
from covreg_jax.solvers.linalg.batches import batch_size, gather


class Conditionals(NamedTuple):
    weights: Any  # b, by site and parent
    variance: Any  # d


def conditionals(
    structure: CovarianceStructure, terms: matrices.SiteTerms, members: Int[Array, "n width"]
) -> Conditionals:
    """`members` has each site's parents, and last itself.

    With c the last column of the inverse of their covariance, d = 1/c_last and b = −d c_parents.
    """
    count, width = members.shape
    batch = batch_size(width, count & -count)  # which divides the count

    @jax.checkpoint
    def of_batch(members: jax.Array) -> jax.Array:
        blocks = materialise(matrices.observed(structure, materialise(gather(terms, members))))
        inverses = _inverses(lax.stop_gradient(blocks))
        last = jnp.zeros(members.shape).at[:, -1].set(1.0)
        return lax.custom_linear_solve(
            lambda x: _times(blocks, x), last, lambda _, x: _times(inverses, x), symmetric=True
        )

    columns = lax.map(of_batch, members.reshape(-1, batch, width)).reshape(count, width)
    return Conditionals(-columns[:, :-1] / columns[:, -1:], 1 / columns[:, -1])


def _times(blocks: Float[Array, "batch w w"], vectors: Float[Array, "batch w"]) -> jax.Array:
    return (blocks * vectors[:, None, :]).sum(axis=2)


def _inverses(blocks: Float[Array, "batch w w"]) -> Float[Array, "batch w w"]:
    """By Goodnight's sweep operator on all at once: LAPACK's calls cost more than such matrices."""
    places = jnp.arange(blocks.shape[1])[:, None]

    def sweep(k: jax.Array, rest: jax.Array) -> jax.Array:
        row, here = rest[k], places == k
        scaled, row = materialise((jnp.where(here, -1.0, row) / row[k], jnp.where(here, -1.0, row)))
        return jnp.where(here[:, None] | here, 0.0, rest) - row[:, None] * scaled

    return -lax.fori_loop(0, len(places), sweep, blocks.transpose(1, 2, 0)).transpose(2, 0, 1)
