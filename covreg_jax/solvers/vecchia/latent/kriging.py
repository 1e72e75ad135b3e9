"""Prediction of the latent field from its posterior at each new site's neighbours.

The devices give each site's weights b and variance d. With μ and Σ the posterior at the neighbours,
the mean is b'μ, and the variance d + b'Σb.
"""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.runtime.jobs import Call, Job, calling, concatenated, taken
from covreg_jax.solvers.latent.protocol import field_terms
from covreg_jax.solvers.linalg.batches import widened
from covreg_jax.solvers.linalg.padding import bucket, padded
from covreg_jax.solvers.vecchia.latent.conditionals import Conditionals, conditionals
from covreg_jax.solvers.vecchia.latent.graph import distinct_values
from covreg_jax.solvers.vecchia.latent.system import DEVIATIONS
from covreg_jax.solvers.vecchia.metric import Metric
from covreg_jax.solvers.vecchia.neighbors import previous_neighbors
from covreg_jax.solvers.vecchia.ordering import maxmin_order, order_by_place
from covreg_jax.solvers.vecchia.views import Surroundings, Viewer, neighbors_in

_PART_ROWS = 4096
_FEW_SITES = 32_768  # space for so many costs less than a second shape to compile


class VecchiaLatentKriging:
    def __init__(
        self,
        structure: CovarianceStructure,
        sites: Sites,
        typical: Params,
        width: int,
        earlier: int,
    ) -> None:
        self._structure, self._earlier = structure, earlier
        self._metric = Metric.fitted(structure, typical, sites)
        self._views = Viewer(structure, self._metric, sites)
        points, rows = self._metric.points(sites), distinct_values(sites)[0]
        self._rows = rows[maxmin_order(points[rows], sites.group[rows])]
        self._sites = sites.take(self._rows)
        self._neighbors = Surroundings(self._views(self._sites), width)

    def distinct_draws(self, surfaces: int, usual: int) -> int:
        return max(min(surfaces, usual), -(-2 * surfaces // DEVIATIONS))

    def moments(
        self, params: Params, summaries: np.ndarray, new: Sites
    ) -> Job[tuple[np.ndarray, np.ndarray]]:
        """b'Σb is taken from the draws, as a multiple of the main neighbour's known variance."""
        points, known = self._metric.points(new), summaries[:, self._rows]
        order, sites = order_by_place(points, new.group), self._with(new)
        means, variances = np.empty((2, len(known), len(order)))
        scales = known[:, :, 1] / np.mean(known[:, :, 2:] ** 2, axis=2)
        for rows in np.split(order, range(_PART_ROWS, len(order), _PART_ROWS)):
            parents = self._neighbors.query(self._views(new.take(rows)))
            found = yield from self._conditionals(params, sites, parents, len(self._rows) + rows)
            for k, (weights, variance) in enumerate(zip(*found, strict=True)):
                mixed = _matrix(weights, parents, len(self._rows)) @ known[k]
                main = parents[np.arange(len(rows)), np.abs(weights).argmax(axis=1)]
                means[k, rows] = mixed[:, 0]
                variances[k, rows] = variance + scales[k, main] * np.mean(mixed[:, 2:] ** 2, axis=1)
        return means, variances

    def surfaces(
        self,
        params: Params,
        summaries: np.ndarray,
        new: Sites,
        count: int,
        random: np.random.Generator,
    ) -> Job[np.ndarray]:
        """One sequence, in which each new site is also conditioned on earlier new sites."""
        points, observed = self._metric.points(new), len(self._rows)
        order = maxmin_order(points, new.group)
        views, sites = self._views(new.take(order)), self._with(new.take(order))
        earlier = neighbors_in(views, self._earlier, previous_neighbors)
        parents = np.hstack(
            [self._neighbors.query(views), np.where(earlier < 0, -1, observed + earlier)]
        )
        parts = np.split(np.arange(len(order)), range(_PART_ROWS, len(order), _PART_ROWS))
        results = np.empty((count, len(order)))
        for k, summary in enumerate(summaries):
            found, draws = [], np.arange(k, count, len(summaries))
            for rows in parts:
                job = self._conditionals(taken(params, [k]), sites, parents[rows], observed + rows)
                found.append(taken((yield from job), 0))
            weights, variance = map(np.concatenate, zip(*found, strict=True))
            matrix, known = _matrix(weights, parents, len(sites.mask)), summary[self._rows]
            # A rotation of independent draws gives independent draws, which differ with the seed.
            rotation, _ = np.linalg.qr(random.standard_normal((DEVIATIONS, len(draws))))
            rotation *= random.choice([-1, 1], len(draws))
            shocks = matrix[:, :observed] @ (known[:, :1] + known[:, 2:] @ rotation)
            shocks += np.sqrt(variance)[:, None] * random.standard_normal(shocks.shape)
            values = spsolve_triangular(-matrix[:, observed:], shocks, unit_diagonal=True)
            results[np.ix_(draws, order)] = values.T
        return results

    def _with(self, new: Sites) -> Sites:
        return concatenated([self._sites, new])

    def _conditionals(
        self, params: Params, sites: Sites, parents: np.ndarray, own: np.ndarray
    ) -> Job[Conditionals]:
        """By draw. Only the sites that are needed go to the devices."""
        members = widened(np.column_stack([parents, own]), -1)
        members = np.pad(members, ((0, bucket(len(own)) - len(own)), (0, 0)), constant_values=-1)
        used, members = np.unique(members, return_inverse=True)
        size = max(bucket(len(used)), min(bucket(len(sites.mask) + 1), _FEW_SITES))
        blocks = _Blocks(sites.take(padded(used, size)), members, self._structure)
        call = Call(_Blocks.conditionals, blocks, params)
        weights, variance = yield from calling(call, "Predicting", recorded=False)
        return Conditionals(weights[:, : len(own), -parents.shape[1] :], variance[:, : len(own)])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Blocks:
    sites: Sites
    members: Any
    structure: CovarianceStructure = field(metadata={"static": True})

    def conditionals(self, params: Params) -> Conditionals:
        terms = field_terms(self.structure, params, self.sites)
        return conditionals(self.structure, terms, self.members)


def _matrix(weights: np.ndarray, parents: np.ndarray, columns: int) -> sparse.csr_array:
    present = parents >= 0
    ends = np.r_[0, np.cumsum(present.sum(axis=1))]
    return sparse.csr_array((weights[present], parents[present], ends), (len(parents), columns))
