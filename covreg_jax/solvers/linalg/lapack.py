"""The likelihood's value on a CPU, where each pass over the matrix shows. It has no derivative."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances import matrices
from covreg_jax.covariances.matrices import SiteTerms
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.numerics.fusion import unfused
from covreg_jax.runtime.private_jax import potrf_target
from covreg_jax.solvers.linalg.padding import strip_edges

_STRIPS, _STRIPS_IF_SMALL = 4, 3
_STRIP_SIZES = range(128, 800)  # below, compiling costs more than they save; above, the copies do
_SMALL_SIZES = range(64, 128)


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
