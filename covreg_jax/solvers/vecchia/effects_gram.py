"""Vecchia's Gram matrices of dense columns B and a sparse Z, with a derivative written by hand.

With A the rows of a block's L⁻¹ that are its own, the block adds A'A to K⁻¹. So Z'K⁻¹Z takes one
addition for each pair of members, however many columns Z has.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from covreg_jax.covariances.matrices import SiteTerms
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.numerics.fusion import materialise
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.linalg.batches import gather, scatter
from covreg_jax.solvers.vecchia import likelihood
from covreg_jax.solvers.vecchia.effects import Entries
from covreg_jax.solvers.vecchia.likelihood import Blocks, block_factor, picker_of, same_group, visit


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def grams(
    size: int,
    structure: CovarianceStructure,
    local: SiteTerms,
    columns: jax.Array,
    entries: Entries,
    group: Any,
    blocks: Blocks,
) -> tuple[jax.Array, ...]:
    """log |K|, B'K⁻¹B, Z'K⁻¹B and Z'K⁻¹Z, where Z has `size` columns."""

    def terms(members: jax.Array, targets: jax.Array, weight: jax.Array) -> tuple:
        near, picker = materialise(gather(local, members)), picker_of(targets, members)
        chol, flag = block_factor(structure, near, same_group(group, members))
        across = cholesky.whiten(chol, picker.T, transpose=True)
        white = across.T @ gather(columns, members)
        log_det = 2 * picker.sum(axis=0) @ jnp.log(jnp.diagonal(chol))
        found = (log_det + flag, white.T @ white + flag, across @ white, across @ across.T)
        return tuple(weight * each for each in found)

    def add(totals: tuple, members: jax.Array, found: tuple) -> tuple:
        (place, value), (solved, precision) = gather(entries, members), found[2:]
        sides, square = totals[2:]
        for j in range(place.shape[-1]):
            sides = scatter(sides, place[..., j], value[..., j, None] * solved, value[..., j] != 0)
            for k in range(place.shape[-1]):
                pairs = size * place[:, :, None, j] + place[:, None, :, k]
                products = value[:, :, None, j] * precision * value[:, None, :, k]
                square = scatter(square, pairs, products, products != 0)
        return *likelihood.summed(totals[:2], members, found[:2]), sides, square

    width = columns.shape[1]
    blank = map(jnp.zeros, ((), (width, width), (size, width), (size * size,)))
    *rest, square = visit(terms, add, blocks, tuple(blank))
    return *rest, square.reshape(size, size)


def _forward(size: int, structure: CovarianceStructure, *arguments: Any) -> tuple[tuple, tuple]:
    return grams(size, structure, *arguments), arguments


def _backward(_: int, structure: CovarianceStructure, saved: tuple, cotangents: tuple) -> tuple:
    """As for `likelihood.gram`, whose B · slope · B' is here a sum of four such products."""
    (local, columns, entries, group, blocks), (by_log_det, by_gram, by_sides, by_square) = (
        saved,
        cotangents,
    )
    by_gram, by_square = by_gram + by_gram.T, materialise((by_square + by_square.T).ravel())

    def terms(members: jax.Array, targets: jax.Array, weight: jax.Array) -> tuple:
        near, linked = materialise(gather(local, members)), same_group(group, members)
        (chol, flag), picker = block_factor(structure, near, linked), picker_of(targets, members)
        across = cholesky.whiten(chol, picker.T, transpose=True)
        sides, (place, value) = gather((columns, entries), members)
        of_levels = (value[..., None] * gather(by_sides, place)).sum(axis=1)
        by_sides_of_block = sides @ by_gram + of_levels + flag
        pairs = len(by_sides) * place[:, None, :, None] + place[None, :, None, :]
        products = value[:, None, :, None] * gather(by_square, pairs) * value[None, :, None, :]
        whole = (
            materialise(products.sum(axis=(2, 3)))
            + by_sides_of_block @ sides.T
            + sides @ of_levels.T
        )
        share = (jnp.arange(len(members)) <= targets[:, None]) - picker / 2
        mixed = weight * (by_log_det * picker - share * cholesky.whiten(chol, whole @ across).T)
        by_matrix = across @ cholesky.whiten(chol, mixed.T, transpose=True).T
        by_near = likelihood.pulled_back(structure, near, by_matrix, linked)
        return by_near, weight * across @ (across.T @ by_sides_of_block)

    return *likelihood.gathered_gradients(terms, local, columns, blocks), None, None, None


grams.defvjp(_forward, _backward)
