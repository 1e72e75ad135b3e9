"""Prediction of the latent field from its posterior at each new site's neighbours.

Each site has weights b and a variance d. With μ and Σ the posterior at the neighbours,
the mean is b'μ, and the variance d + b'Σb.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.runtime.jobs import Call, Job, calling, concatenated, taken
from covreg_jax.solvers.latent.protocol import field_terms
from covreg_jax.solvers.linalg.batches import gather, widened
from covreg_jax.solvers.linalg.padding import bucket, padded, rounded
from covreg_jax.solvers.vecchia.kriging import solve_in_order
from covreg_jax.solvers.vecchia.latent.conditionals import Conditionals, conditionals
from covreg_jax.solvers.vecchia.latent.system import DEVIATIONS
from covreg_jax.solvers.vecchia.metric import Metric
from covreg_jax.solvers.vecchia.neighbors import THINNING, previous_neighbors
from covreg_jax.solvers.vecchia.ordering import maxmin_order, order_by_place
from covreg_jax.solvers.vecchia.views import Surroundings, Viewer, neighbors_in

_PART_ROWS = 4096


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
        points, rows = self._metric.points(sites), sites.distinct_values()[0]
        self._rows = rows[maxmin_order(points[rows], sites.group[rows], share=1 / THINNING)]
        self._sites = sites.take(self._rows)
        self._room = rounded(len(self._rows)) + 1  # the last is padding
        self._neighbors = Surroundings(self._views(self._sites), width)

    def distinct_draws(self, surfaces: int, usual: int) -> int:
        return max(min(surfaces, usual), -(-2 * surfaces // DEVIATIONS))

    def moments(
        self, params: Params, summaries: np.ndarray, new: Sites
    ) -> Job[tuple[np.ndarray, np.ndarray]]:
        order = order_by_place(self._metric.points(new), new.group)
        new = new.take(order)
        regressions = self._regressions(new, self._neighbors.query(self._views(new)))
        call = Call(_Regressions.moments, regressions, (params, self._known(summaries)))
        found = yield from calling(call, "Predicting", recorded=False)
        return taken(found, np.s_[:, np.argsort(order)])

    def surfaces(
        self,
        params: Params,
        summaries: np.ndarray,
        new: Sites,
        count: int,
        random: np.random.Generator,
    ) -> Job[np.ndarray]:
        """One sequence, in which each new site is also conditioned on earlier new sites."""
        order = maxmin_order(self._metric.points(new), new.group)
        views, each = self._views(new := new.take(order)), -(-count // len(summaries))
        earlier = neighbors_in(views, self._earlier, previous_neighbors)
        earlier = np.where(earlier < 0, -1, self._room + earlier)
        regressions = self._regressions(new, np.hstack([self._neighbors.query(views), earlier]))
        # A rotation of independent draws gives independent draws, which differ with the seed.
        rotations, _ = np.linalg.qr(random.standard_normal((len(summaries), DEVIATIONS, each)))
        rotations *= random.choice([-1, 1], (len(summaries), 1, each))
        normals = random.standard_normal((len(summaries), each, len(regressions.members)))
        items = (params, self._known(summaries), rotations, normals)
        call = Call(_Regressions.surfaces, regressions, items)
        found = yield from calling(call, "Predicting", recorded=False)
        return np.concatenate(found.swapaxes(0, 1))[:count, np.argsort(order)]

    def _known(self, summaries: np.ndarray) -> np.ndarray:
        return np.pad(summaries[:, self._rows], ((0, 0), (0, self._room - len(self._rows)), (0, 0)))

    def _regressions(self, new: Sites, parents: np.ndarray) -> "_Regressions":
        count, padding = len(new.mask), self._room - 1
        size = min(bucket(count), _PART_ROWS * rounded(-(-count // _PART_ROWS)))
        members = np.column_stack([parents, self._room + np.arange(count)]).astype(np.int32)
        members = np.pad(widened(members, -1), ((0, size - count), (0, 0)), constant_values=-1)
        old = self._sites.take(padded(np.arange(len(self._rows)), self._room))
        sites = concatenated([old, new.take(padded(np.arange(count), size))])
        return _Regressions(sites, np.where(members < 0, padding, members), self._structure)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Regressions:
    """`known` has the observed sites' means, variances and deviations, and zeros for padding."""

    sites: Sites  # the observed ones, padding, and the new ones
    members: Any  # for each new site: its parents, and last itself
    structure: CovarianceStructure = field(metadata={"static": True})

    def moments(self, item: tuple[Params, jax.Array]) -> tuple[jax.Array, jax.Array]:
        """b'Σb is taken from the draws, as a multiple of the main neighbour's known variance."""
        params, known = item
        weights, variance = self._conditionals(params)
        mixed, parents = self._mixed(weights, known), self.members[:, :-1]
        main = known[jnp.take_along_axis(parents, jnp.abs(weights).argmax(1)[:, None], 1)[:, 0]]
        drawn, in_main = (jnp.mean(x[:, 2:] ** 2, axis=1) for x in (mixed, main))
        return mixed[:, 0], variance + jnp.where(in_main > 0, main[:, 1] * drawn / in_main, 0.0)

    def surfaces(self, item: tuple[Params, jax.Array, jax.Array, jax.Array]) -> jax.Array:
        params, known, rotation, normals = item
        weights, variance = self._conditionals(params)
        observed = jnp.pad(known[:, :1] + known[:, 2:] @ rotation, ((0, len(weights)), (0, 0)))
        shocks = self._mixed(weights, observed).T + jnp.sqrt(variance) * normals
        earlier = self.members[:, :-1] - len(known)
        earlier = jnp.where(earlier < 0, len(earlier), earlier)
        return jax.vmap(partial(solve_in_order, weights, earlier))(shocks)

    def _conditionals(self, params: Params) -> Conditionals:
        """Padding has no parents."""
        terms = field_terms(self.structure, params, self.sites)
        found = conditionals(self.structure, terms, self.members)
        real = self.sites.mask[self.members]
        weights = jnp.where(real[:, :-1] & real[:, -1:], found.weights, 0.0)
        return Conditionals(weights, jnp.where(real[:, -1], found.variance, 0.0))

    def _mixed(self, weights: jax.Array, values: jax.Array) -> jax.Array:
        """Σ_j b_ij values[parent_ij], a parent at a time for the sake of memory."""

        def add(total: jax.Array, parent: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
            return total + parent[0][:, None] * gather(values, parent[1]), None

        blank = jnp.zeros((len(weights), values.shape[1]))
        return jax.lax.scan(add, blank, (weights.T, self.members[:, :-1].T))[0]
