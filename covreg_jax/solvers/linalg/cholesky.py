"""The dense Gaussian density's two ingredients, with a derivative written by hand."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from covreg_jax.covariances import matrices
from covreg_jax.covariances.matrices import SiteTerms
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.numerics.elementwise import unfused
from covreg_jax.runtime.machine import by_path
from covreg_jax.runtime.private_jax import cholesky_primitive, potrf_target
from covreg_jax.solvers.linalg.padding import strip_edges

_STRIPS, _STRIPS_IF_SMALL = 4, 3
_STRIP_SIZES = range(128, 800)  # below, compiling costs more than they save; above, the copies do
_SMALL_SIZES = range(64, 128)

_WHOLE_ROWS, _TILE_ROWS = 400, 8
_ROUNDING = 1e-15  # for each row
_MOST_STRIPS, _STRIP_ROWS = 4, 40


def triangle(structure: CovarianceStructure, local: SiteTerms, *, many: bool = False) -> jax.Array:
    """The observations' covariance matrix on and above the diagonal. Below, much is left out.

    Where a likelihood has `many` of them, small ones repay the compilation of strips too.
    """
    size = len(local.noise)
    if size in _STRIP_SIZES or (many and size in _SMALL_SIZES):
        count = _STRIPS if size in _STRIP_SIZES else _STRIPS_IF_SMALL
        edges = strip_edges(size, count)
        strips = [
            matrices.cross(structure, local.at(slice(start, stop)), local.at(slice(start, None)))
            for start, stop in pairwise(edges)
        ]
        matrix = unfused(_stacked, strips)
    else:
        matrix = matrices.cross(structure, local, local)
    diagonal = np.arange(size)
    return matrix.at[diagonal, diagonal].add(
        local.noise, indices_are_sorted=True, unique_indices=True, mode="promise_in_bounds"
    )


def _stacked(strips: list[jax.Array]) -> jax.Array:
    size = strips[0].shape[1]
    return jnp.vstack([jnp.hstack([jnp.zeros((len(s), size - s.shape[1])), s]) for s in strips])


def factor_in_place(upper: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The lower Cholesky factor, and 0, or NaN if there is none.

    JAX's own Cholesky calls the same routine, and then rewrites the matrix to mark a failure.
    """
    if (target := potrf_target(upper.dtype)) is None:
        return jax.lax.linalg.cholesky(upper.T, symmetrize_input=False), jnp.zeros(())
    results = (jax.ShapeDtypeStruct(upper.shape, upper.dtype), jax.ShapeDtypeStruct((), jnp.int32))
    routine = jax.ffi.ffi_call(
        target,
        results,
        input_output_aliases={0: 0},
        vmap_method="sequential",
    )
    # LAPACK reads by columns, so our upper triangle is its lower one.
    chol, status = routine(upper, uplo=np.uint8(ord("L")))
    return chol.T, jnp.where(status == 0, 0.0, jnp.nan)


def _serial_on_cpu(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """The same LAPACK routine, which under `vmap` on a CPU takes its matrices one by one.

    A batched call waits on JAX's thread pool, and deadlocks if such calls have filled the pool.
    """
    serial = jax.custom_batching.custom_vmap(function)

    @serial.def_vmap
    def _(size: int, mapped: list[bool], *arrays: jax.Array) -> tuple[jax.Array, bool]:
        def one_by_one(*arrays: jax.Array) -> jax.Array:
            def one(k: jax.Array) -> jax.Array:
                return serial(*(x[k] if m else x for x, m in zip(arrays, mapped, strict=True)))

            return lax.map(one, jnp.arange(size))

        at_once = jax.vmap(function, tuple(0 if m else None for m in mapped))
        return lax.platform_dependent(*arrays, cpu=one_by_one, default=at_once), True

    differentiable = jax.custom_jvp(lambda *arrays: serial(*arrays))  # in reverse mode too
    differentiable.defjvp(partial(jax.jvp, function))
    return jax.jit(differentiable, inline=True)


@_serial_on_cpu
def _potrf(matrix: jax.Array) -> jax.Array:
    if (primitive := cholesky_primitive()) is None:
        return lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    return primitive.bind(matrix.T)


_trsm = {
    transpose: _serial_on_cpu(
        partial(lax.linalg.triangular_solve, left_side=True, lower=True, transpose_a=transpose)
    )
    for transpose in (False, True)
}


@_serial_on_cpu
def _symmetric_root(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """V Λ^½ V', which a singular matrix has too. Eigenvalues below zero are rounding."""
    values, vectors = jnp.linalg.eigh(matrix)
    return (vectors * jnp.sqrt(jnp.maximum(values, 0.0))) @ vectors.T


def factor(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower Cholesky factor of a symmetric matrix, or NaN. Above the diagonal is rubbish.

    Clearing that triangle would triple the time inside a loop, where XLA lays the mask out badly.
    LAPACK wants columns, and the transpose of a symmetric matrix has them with no copy.
    """
    return _potrf(matrix)


def square_root(matrix: Float[Array, "n n"], scale: Float[Array, " n"]) -> Float[Array, "n n"]:
    """Of a covariance that may be singular, and was rounded like numbers of the size of `scale`."""
    chol = jnp.tril(factor(matrix + jnp.diag(_ROUNDING * len(scale) * scale + 1e-300)))
    return lax.cond(jnp.isfinite(chol).all(), lambda: chol, lambda: _symmetric_root(matrix))


def whiten(
    chol: Float[Array, "n n"], columns: Float[Array, "n k"], *, transpose: bool = False
) -> Float[Array, "n k"]:
    """L⁻¹B, or L'⁻¹B."""
    return _trsm[transpose](chol, columns)


def whitened_sums(
    inverse_chol: Float[Array, "n n"], columns: Float[Array, "n k"], residual: Float[Array, " n"]
) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """r'W and each column's sum of squares, for W = L⁻¹B. Strips of L⁻¹ skip most of its zeros."""
    size = len(residual)
    strips = int(np.clip(size // _STRIP_ROWS, 1, _MOST_STRIPS))
    products = squares = jnp.zeros(columns.shape[1])
    for start, stop in pairwise(strip_edges(size, strips)):
        white = inverse_chol[start:stop, :stop] @ columns[:stop]
        products += residual[start:stop] @ white
        squares += jnp.ones(stop - start) @ (white * white)
    return products, squares


def log_determinant(chol: Float[Array, "*batch n n"]) -> Float[Array, "*batch"]:
    """log |K| = 2 Σ log L_ii."""
    return 2 * jnp.log(jnp.diagonal(chol, axis1=-2, axis2=-1)).sum(axis=-1)


def inverse(chol: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """K⁻¹ from its factor, grown block by block from the last corner.

    That takes a third of the operations of two triangular solves, and nearly all in products.
    """
    size = len(chol)
    blocks = int(np.clip(size // 40, 1, 5 if size < 1000 else 8))
    edges = strip_edges(size, blocks)
    corner = jnp.zeros((0, 0), chol.dtype)
    for start, stop in reversed(list(pairwise(edges))):
        identity = jnp.eye(stop - start, dtype=chol.dtype)
        pivot = whiten(chol[start:stop, start:stop], identity)
        carried = chol[stop:, start:stop] @ pivot
        side = corner @ -carried
        top = _transposed(pivot) @ pivot - _transposed(carried) @ side
        corner = jnp.block([[top, side.T], [side, corner]])
    return corner


def _transposed(matrix: jax.Array) -> jax.Array:
    """Left to XLA, the transpose is folded into a product that runs three times slower."""
    return lax.optimization_barrier(matrix.T)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def gram(
    structure: CovarianceStructure, local: SiteTerms, columns: Float[Array, "n k"]
) -> tuple[Float[Array, ""], Float[Array, "k k"]]:
    """log |K| and B'K⁻¹B = W'W for one group of sites, with K = LL' and W = L⁻¹B."""

    def with_factor(factorise: Callable, local: SiteTerms, columns: jax.Array) -> tuple:
        chol, flag = factorise(local)
        white = whiten(chol, columns)
        return log_determinant(chol) + flag, white.T @ white + flag

    return by_path(
        local,
        columns,
        serial=partial(with_factor, lambda local: factor_in_place(triangle(structure, local))),
        batched=partial(
            with_factor, lambda local: (factor(matrices.observed(structure, local)), 0)
        ),
    )


@gram.defjvp
def _gram_jvp(
    structure: CovarianceStructure, primals: tuple, tangents: tuple
) -> tuple[tuple, tuple]:
    """d log|K| = tr(K⁻¹ dK) and d(B'K⁻¹B) = −A' dK A + ..., with A = K⁻¹B.

    The rule is linear in dK, so it gives forward mode, reverse mode and higher orders.
    """
    (local, columns), (dlocal, dcolumns) = primals, tangents
    chol = factor(matrices.observed(structure, local))
    precision = inverse(chol)
    white = whiten(chol, columns)
    solved = whiten(chol, white, transpose=True)

    def change(
        rows: SiteTerms, drows: SiteTerms, weights: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        # In reverse mode these outer products become BLAS calls, which beat XLA's sums over rows.
        ones = lax.optimization_barrier(jnp.ones(len(chol), chol.dtype))
        by_pair = jax.tree.map(lambda d: lax.dot_general(d, ones, (((), ()), ((), ()))), drows)
        half = matrices.one_sided_change(
            structure, rows.at(matrices.AS_COLUMN), local.at(matrices.AS_ROW), by_pair
        )
        return jnp.sum(weights * half), half @ solved

    if len(chol) <= _WHOLE_ROWS or len(chol) % _TILE_ROWS:
        trace, moved = change(local, dlocal, precision)
    else:
        trace, moved = by_path(
            local, dlocal, precision, serial=partial(_by_tiles, change), batched=change
        )
    dlog_det = 2 * trace + jnp.diagonal(precision) @ dlocal.noise
    dgram = solved.T @ (dcolumns - moved - dlocal.noise[:, None] * solved / 2)
    return (log_determinant(chol), white.T @ white), (dlog_det, dgram + dgram.T)


def _by_tiles(change: Callable, *whole: Any) -> tuple[jax.Array, jax.Array]:
    """A few rows at a time, so that the pairs' terms stay in the cache. It halves the memory."""
    tiles = len(whole[-1]) // _TILE_ROWS

    def tiled(array: jax.Array) -> jax.Array:
        if array.ndim == 0:
            return jnp.full(tiles, array)
        return array.reshape(tiles, _TILE_ROWS, *array.shape[1:])

    traces, moved = lax.map(jax.checkpoint(lambda tile: change(*tile)), jax.tree.map(tiled, whole))
    return traces.sum(), moved.reshape(-1, moved.shape[-1])
