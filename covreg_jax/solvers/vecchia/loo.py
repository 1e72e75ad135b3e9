"""Each row's prediction from the nearest rows that stay, for given parameters."""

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
        terms = matrices.site_terms_at(self.structure, params, self.sites)
        residual = jnp.where(
            self.sites.mask, self.response - site_terms.mean(params, self.sites), 0
        )

        def one(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
            chol = cholesky.factor(matrices.observed(self.structure, materialise(terms.at(rows))))
            return cholesky.whiten(chol, residual[rows, None])[-1, 0], chol[-1, -1]

        response = self.response[:-1]
        white, sd = each(one, self.sets, self.sets.shape[1])
        return LooPredictive(
            response - white * sd, sd**2, -jnp.log(sd) - (white**2 + _LOG_TWO_PI) / 2
        )


def staying_neighbors(
    points: np.ndarray, group: np.ndarray, block: np.ndarray | None, count: int
) -> np.ndarray:
    """For each point the nearest `count` in its group, but for itself or its block, then −1."""
    neighbors = np.full((len(points), count), -1)
    for rows in rows_by_group(group).values():
        if block is None:
            found = cKDTree(points[rows]).query(points[rows], count + 1)[1]
            # At a repeated site the row itself need not come first.
            itself_last = np.argsort(found == np.arange(len(rows))[:, None], axis=1, kind="stable")
            neighbors[rows] = np.append(rows, -1)[np.take_along_axis(found, itself_last, 1)[:, :-1]]
            continue
        for label in np.unique(block[rows]):
            leaving, staying = rows[block[rows] == label], rows[block[rows] != label]
            found = cKDTree(points[staying]).query(points[leaving], np.arange(1, count + 1))[1]
            neighbors[leaving] = np.append(staying, -1)[found]
    return neighbors
