"""Vecchia's (1988) likelihood, p(z) ≈ Π_i p(z_i | z_N(i)), with a derivative written by hand.

Rows that share most of their neighbours N(i) form a block, with one Cholesky factor (Guinness
2018). The factor's row for z_i holds its conditional sd and its whitened residual.

Vecchia's likelihood at a few close parameter values, and Fisher's information from them.

Each row is conditionally N(μ_i, σ_i²), so the information is Σ_i (dμ_i dμ_i'/σ_i² + 2 dlog σ_i
dlog σ_i'). Differences between the close values give those derivatives, for a value's cost each.

Vecchia's Gram matrices of dense columns B and a sparse Z, with a derivative written by hand.

With A the rows of a block's L⁻¹ that are its own, the block adds A'A to K⁻¹. So Z'K⁻¹Z takes one
addition for each pair of members, however many columns Z has.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from covreg_jax.covariances import matrices
from covreg_jax.covariances.matrices import SiteTerms, site_terms_at
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.numerics.elementwise import materialise, unfused
from covreg_jax.runtime.machine import by_path
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.linalg.cholesky import factor_in_place, triangle
from covreg_jax.solvers.linalg.padding import gather, scatter
from covreg_jax.solvers.vecchia.effects import Entries


class Blocks(NamedTuple):
    """What `blocking.pack` gives, and which of those to visit."""

    members: Any  # (block, width) rows
    targets: Any  # (block, own) places among the members, or −1
    visits: Any  # (turn, batch) blocks
    weights: Any  # (turn, batch): 1, but 0 for padding and more in a subsample
    iterations: Any  # how many are in use


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def gram(
    structure: CovarianceStructure, local: SiteTerms, columns: jax.Array, group: Any, blocks: Blocks
) -> tuple[jax.Array, jax.Array]:
    """log |K| and B'K⁻¹B under the approximation. `group` is None where there is only one."""

    def terms(members: jax.Array, targets: jax.Array, weight: jax.Array) -> tuple:
        chol, flag = block_factor(
            structure, materialise(gather(local, members)), same_group(group, members)
        )
        shares = weight * picker_of(targets, members).sum(axis=0)
        white = cholesky.whiten(chol, gather(columns, members))
        log_det = 2 * shares @ jnp.log(jnp.diagonal(chol))
        return log_det + flag, (shares[:, None] * white).T @ white + flag

    return visit(terms, summed, blocks, (jnp.zeros(()), jnp.zeros((columns.shape[1],) * 2)))


def _forward(structure: CovarianceStructure, *arguments: Any) -> tuple[tuple, tuple]:
    return gram(structure, *arguments), arguments


def _backward(structure: CovarianceStructure, saved: tuple, cotangents: tuple) -> tuple:
    """With a_j the rows of L⁻¹ and W = L⁻¹B: d log L_jj² = a_j' dK a_j, and

    dW_j = a_j' dB − Σ_i φ a_j' dK a_i W_i, where φ is 1 for i < j, ½ for i = j, and otherwise 0.
    Factoring again keeps memory linear in the rows.
    """
    (local, columns, group, blocks), (by_log_det, by_gram) = saved, cotangents
    by_gram = by_gram + by_gram.T

    def terms(members: jax.Array, targets: jax.Array, weight: jax.Array) -> tuple:
        near, linked = materialise(gather(local, members)), same_group(group, members)
        chol, flag = block_factor(structure, near, linked)
        white, picker = cholesky.whiten(chol, gather(columns, members)), picker_of(targets, members)
        by_white = weight * picker.sum(axis=0)[:, None] * (white @ by_gram) + flag
        share = (jnp.arange(len(members)) <= targets[:, None]) - picker / 2
        mixed = weight * by_log_det * picker - share * (by_white[jnp.maximum(targets, 0)] @ white.T)
        sides = jnp.concatenate(materialise([picker, mixed, by_white.T]))
        solved = cholesky.whiten(chol, sides.T, transpose=True).T
        rows, pulled, by_columns = jnp.split(solved, [len(targets), 2 * len(targets)])
        return pulled_back(structure, near, materialise(rows.T) @ pulled, linked), by_columns.T

    return *gathered_gradients(terms, local, columns, blocks), None, None


gram.defvjp(_forward, _backward)


def gathered_gradients(
    terms: Callable, local: SiteTerms, columns: jax.Array, blocks: Blocks
) -> tuple:
    """The gradients in `local` and `columns`, from those in each block's members."""

    def add(totals: tuple, members: jax.Array, found: tuple) -> tuple:
        def added(total: jax.Array, values: jax.Array) -> jax.Array:
            real = members < len(columns) - 1  # the last row is padding
            return scatter(total, members, values, real) if total.ndim else total + values.sum()

        return jax.tree.map(added, totals, found)

    blank = jax.tree.map(jnp.zeros_like, (local._replace(position=()), columns))
    by_local, by_columns = visit(terms, add, blocks, blank)
    fixed = tuple(map(jnp.zeros_like, local.position))
    return by_local._replace(position=fixed), by_columns


def visit(terms: Callable, add: Callable, blocks: Blocks, totals: tuple) -> tuple:
    def iteration(number: jax.Array, totals: tuple) -> tuple:
        members, targets = gather((blocks.members, blocks.targets), blocks.visits[number])
        weights = blocks.weights[number]
        if len(weights) > 1:
            return add(totals, members, jax.vmap(terms)(members, targets, weights))
        found = terms(
            members[0], targets[0], weights[0]
        )  # a CPU's loops are best with no batch axis
        return add(totals, members, jax.tree.map(lambda x: x[None], found))

    return lax.fori_loop(0, blocks.iterations, iteration, totals)


def summed(totals: tuple, _: jax.Array, found: tuple) -> tuple:
    return tuple(total + part.sum(axis=0) for total, part in zip(totals, found, strict=True))


def picker_of(targets: jax.Array, members: jax.Array) -> jax.Array:
    return jnp.where(targets[:, None] == jnp.arange(len(members)), 1.0, 0.0)


def same_group(group: Any, members: jax.Array) -> jax.Array | None:
    if group is None:
        return None
    labels = gather(group, members)
    return labels[:, None] == labels


def block_factor(
    structure: CovarianceStructure, near: SiteTerms, linked: jax.Array | None
) -> tuple[jax.Array, Any]:
    def cut(matrix: jax.Array) -> jax.Array:
        return matrix if linked is None else jnp.where(linked, matrix, 0.0)

    def transposed(chol: jax.Array, flag: Any) -> tuple:
        return chol.T, flag  # which leaves the branch as LAPACK laid it out

    upper, flag = by_path(
        serial=lambda: transposed(*factor_in_place(cut(triangle(structure, near, many=True)))),
        batched=lambda: transposed(cholesky.factor(cut(matrices.observed(structure, near))), 0.0),
    )
    return upper.T, flag


def pulled_back(
    structure: CovarianceStructure, near: SiteTerms, by_matrix: jax.Array, linked: Any
) -> SiteTerms:
    """The gradient in each member's terms, from the gradient in K."""
    by_pairs = materialise(by_matrix + by_matrix.T)
    by_pairs = by_pairs if linked is None else jnp.where(linked, by_pairs, 0.0)
    # With partners along the first axis, the sums over them are one product for BLAS.
    partners = near.at(matrices.AS_COLUMN)
    blank = jax.tree.map(lambda _: jnp.zeros_like(by_pairs), near._replace(position=()))
    change = partial(
        matrices.one_sided_change, _with_correlation_unfused(structure), near, partners
    )
    (cotangents,) = jax.vjp(change, blank)[1](by_pairs)
    ones = lax.optimization_barrier(jnp.ones(len(by_pairs)))
    summed = jax.tree.map(
        lambda cotangent: ones @ cotangent, materialise(cotangents._replace(noise=None))
    )
    return summed._replace(noise=jnp.diagonal(by_pairs) / 2)


def _with_correlation_unfused(structure: CovarianceStructure) -> CovarianceStructure:
    """Left to XLA, the correlation is computed again for each term of the gradient."""
    function = structure.correlation.function

    def once(r: jax.Array, smoothness: Any) -> jax.Array:
        return unfused(lambda r: function(r, smoothness), r)

    return dataclasses.replace(
        structure, correlation=dataclasses.replace(structure.correlation, function=once)
    )


def information(
    structure: CovarianceStructure,
    params: Params,
    sites: Sites,
    columns: Float[Array, "n k"],
    coefficients: Float[Array, " k"],
    group: Any,
    blocks: Blocks,
) -> tuple[Float[Array, " p+1"], Float[Array, "p+1 k k"], Float[Array, "p p"]]:
    """log |K| and B'K⁻¹B for each of p + 1 `params`, and the information in their p differences.

    B · `coefficients` is the residual. Only the blocks' own sites are touched, so the cost of a
    subsample does not grow with the rows.
    """

    def terms(members: jax.Array, targets: jax.Array, weight: jax.Array) -> tuple:
        here, sides = gather((sites, columns), members)
        places, weights = jnp.maximum(targets, 0), jnp.where(targets >= 0, weight, 0.0)

        def conditionals(params: Params) -> tuple[jax.Array, jax.Array]:
            near = site_terms_at(structure, params, here)
            chol, flag = block_factor(structure, near, same_group(group, members))
            return jnp.log(chol[places, places]) + flag, cholesky.whiten(chol, sides)[places]

        log_sds, white = lax.map(conditionals, params)
        residuals, by_log_sd = white @ coefficients, log_sds[1:] - log_sds[0]
        by_mean = residuals[1:] - residuals[0] + residuals[0] * by_log_sd
        found = (by_mean * weights) @ by_mean.T + 2 * (by_log_sd * weights) @ by_log_sd.T
        return 2 * log_sds @ weights, (white.mT * weights) @ white, found

    count, width = len(jax.tree.leaves(params)[0]), columns.shape[1]
    shapes = ((count,), (count, width, width), (count - 1, count - 1))
    return visit(terms, summed, blocks, tuple(map(jnp.zeros, shapes)))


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
            for k in range(j + 1):  # the transpose gives the others
                pairs = size * place[:, :, None, j] + place[:, None, :, k]
                products = value[:, :, None, j] * precision * value[:, None, :, k] / (1 + (j == k))
                square = scatter(square, pairs, products, products != 0)
        return *summed(totals[:2], members, found[:2]), sides, square

    width = columns.shape[1]
    blank = map(jnp.zeros, ((), (width, width), (size, width), (size * size,)))
    *rest, square = visit(terms, add, blocks, tuple(blank))
    return *rest, (half := square.reshape(size, size)) + half.T


def _grams_forward(
    size: int, structure: CovarianceStructure, *arguments: Any
) -> tuple[tuple, tuple]:
    return grams(size, structure, *arguments), arguments


def _grams_backward(
    _: int, structure: CovarianceStructure, saved: tuple, cotangents: tuple
) -> tuple:
    """As for `gram`, whose B · slope · B' is here a sum of four such products."""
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
        by_near = pulled_back(structure, near, by_matrix, linked)
        return by_near, weight * across @ (across.T @ by_sides_of_block)

    return *gathered_gradients(terms, local, columns, blocks), None, None, None


grams.defvjp(_grams_forward, _grams_backward)
