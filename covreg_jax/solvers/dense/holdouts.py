"""The likelihoods of many subsets of the rows, from one inverse of the covariance matrix of all."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covreg_jax.covariances import matrices
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.linalg.padding import padded, padded_size


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseHoldouts:
    """No held-out response is in here, so none can leak, even by rounding."""

    sites: Sites
    held_out: Any  # (fold, row), padded with −1
    columns: Any  # (fold, column, row): each fold's U and r, which are zero in its held-out rows
    structure: CovarianceStructure = field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        structure: CovarianceStructure,
        sites: Sites,
        kept: np.ndarray,
        columns: list[Any],
    ) -> "DenseHoldouts":
        """`kept` marks each fold's training rows, for which it has `columns`."""
        size, most = padded_size(kept.shape[1]), int((~kept).sum(axis=1).max())
        whole = np.zeros((len(kept), columns[0].shape[1], size))
        for fold, rows, own in zip(whole, kept, columns, strict=True):
            fold[:, np.flatnonzero(rows)] = own.T
        held_out = np.array([padded(np.flatnonzero(~rows), most) for rows in kept])
        return cls(sites.take(padded(np.arange(kept.shape[1]), size)), held_out, whole, structure)

    @staticmethod
    def seconds(rows: int, folds: int, held_out: int, columns: int) -> float:
        """Roughly what `log_marginals` takes on one core."""
        each = 5e-6 + 4e-11 * columns * rows**2 + 5e-9 * (held_out + columns) ** 2
        return 1e-4 + 8e-9 * rows**2 + 3e-11 * rows**3 + folds * each

    def log_marginals(self, params: Params) -> Float[Array, " folds"]:
        """log N(r; 0, K_TT + UU') for each fold's training rows T.

        Leaving out the rows H is giving each a coefficient with a flat prior. With Q = K⁻¹, let

            LL' = [E_H U r]' Q [E_H U r] + diag(0, I, 0)

        Its last pivot is the root of the quadratic form, and the others with |K| the determinant.
        """
        chol = cholesky.factor(matrices.covariance(self.structure, params, self.sites))
        precision, (_, width, size) = cholesky.inverse(chol), self.columns.shape
        solved = (self.columns.reshape(-1, size) @ precision).reshape(self.columns.shape)

        def of_fold(rows: jax.Array, columns: jax.Array, solved: jax.Array) -> jax.Array:
            real = rows >= 0
            corner = jnp.where(real & real[:, None], precision[rows[:, None], rows], 0.0)
            side = jnp.where(real, solved[:, rows], 0.0)
            added = jnp.concatenate([~real, np.arange(width) < width - 1])
            gram = jnp.block([[corner, side.T], [side, solved @ columns.T]])
            return jnp.diagonal(cholesky.factor(gram + jnp.diag(added)))

        pivots = jax.vmap(of_fold)(self.held_out, self.columns, solved)
        log_dets = cholesky.log_determinant(chol) + 2 * jnp.log(pivots[:, :-1]).sum(axis=1)
        rows = jnp.sum(self.sites.mask) - jnp.sum(self.held_out >= 0, axis=1)
        return -(log_dets + pivots[:, -1] ** 2 + rows * np.log(2 * np.pi)) / 2
