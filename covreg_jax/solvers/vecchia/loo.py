"""Each row's prediction from the nearest rows that stay, for given parameters."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import cKDTree

from covreg_jax.covariances import matrices, site_terms
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.numerics.fusion import materialise
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.linalg.batches import each
from covreg_jax.solvers.linalg.padding import padded, rows_by_group
from covreg_jax.solvers.protocol import LooPredictive

_LOG_TWO_PI = np.log(2 * np.pi)
_SMALL_BLOCK = 16  # rows; a larger one is worth a tree of its own


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NeighborLoo:
    """Each row from the nearest rows that stay, with β as drawn."""

    sites: Sites  # with one row of padding at the end, which −1 finds
    response: Any
    sets: Any  # by row: its neighbours, and last itself
    structure: CovarianceStructure = field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        structure: CovarianceStructure,
        sites: Sites,
        response: np.ndarray,
        neighbors: np.ndarray,
    ) -> "NeighborLoo":
        count = len(response)
        sets = np.column_stack([neighbors, np.arange(count)])
        rows = padded(np.arange(count), count + 1)
        return cls(sites.take(rows), response[rows], sets, structure)

    @property
    def notes(self) -> list[str]:
        return [f"Each row is predicted from the {self.sets.shape[1] - 1} nearest rows that stay."]

    def omit(self, params: Params) -> LooPredictive:
        def one(matrix: jax.Array, side: jax.Array) -> tuple[jax.Array, jax.Array]:
            chol = cholesky.factor(matrix)
            return cholesky.whiten(chol, side[:, None])[-1, 0] * chol[-1, -1], chol[-1, -1]

        return self.predictive(*self.each_row(params, one))

    def each_row(self, params: Params, one: Callable) -> tuple:
        """`one` of the covariance matrix and the residuals of each row's set."""
        terms = matrices.site_terms_at(self.structure, params, self.sites)
        residual = jnp.where(
            self.sites.mask, self.response - site_terms.mean(params, self.sites), 0
        )

        def of_set(rows: jax.Array) -> tuple:
            return one(
                matrices.observed(self.structure, materialise(terms.at(rows))), residual[rows]
            )

        return each(of_set, self.sets, self.sets.shape[1])

    def predictive(self, error: jax.Array, sd: jax.Array) -> LooPredictive:
        log_density = -jnp.log(sd) - ((error / sd) ** 2 + _LOG_TWO_PI) / 2
        return LooPredictive(self.response[:-1] - error, sd**2, log_density)


def staying_neighbors(
    points: np.ndarray, group: np.ndarray, block: np.ndarray | None, count: int
) -> np.ndarray:
    """For each point the nearest `count` in its group, but for itself or its block, then −1."""
    block = np.arange(len(points)) if block is None else block
    neighbors, sizes = np.full((len(points), count), -1), np.bincount(block)[block]
    for rows in rows_by_group(group).values():
        if len(small := rows[sizes[rows] <= _SMALL_BLOCK]):
            found = cKDTree(points[rows]).query(points[small], count + sizes[small].max())[1]
            found = np.append(rows, -1)[found]
            leaves = block[found] == block[small, None]
            last = np.argsort(leaves, axis=1, kind="stable")[:, :count]
            neighbors[small] = np.take_along_axis(np.where(leaves, -1, found), last, 1)
        for label in np.unique(block[rows[sizes[rows] > _SMALL_BLOCK]]):
            leaving, staying = rows[block[rows] == label], rows[block[rows] != label]
            found = cKDTree(points[staying]).query(points[leaving], np.arange(1, count + 1))[1]
            neighbors[leaving] = np.append(staying, -1)[found]
    return neighbors
