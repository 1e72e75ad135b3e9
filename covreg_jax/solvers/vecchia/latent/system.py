"""The latent field under Vecchia's approximation, in time and memory that are linear in the rows.

The approximation is that of Ω itself. Near neighbours do not screen noisy pseudo-observations, so
that of Ω + W⁻¹ would miss what the farther rows say.
"""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.runtime.machine import is_batched
from covreg_jax.solvers.latent.protocol import Solved, field_terms
from covreg_jax.solvers.linalg.batches import gather
from covreg_jax.solvers.linalg.padding import bucket, padded
from covreg_jax.solvers.vecchia.latent.conditionals import Conditionals, conditionals
from covreg_jax.solvers.vecchia.latent.graph import Graph
from covreg_jax.solvers.vecchia.latent.sparse import Passes
from covreg_jax.solvers.vecchia.neighbors import previous_neighbors
from covreg_jax.solvers.vecchia.ordering import maxmin_order, order_by_place
from covreg_jax.solvers.vecchia.views import View, neighbors_in

DEVIATIONS = 32  # draws of the field about its mean, from which kriging takes its variances
_RUNS, _RUNS_IF_BATCHED, _LONGEST_RUN_ON_CPU = 1024, 128, 64  # a graph has a few hundred levels
_NODES_AT_ONCE = 128
_PARALLEL = 1e-12  # the squared sine of the angle between two directions that are one


class Vectors(NamedTuple):
    """By node and column."""

    values: Any
    innovations: Any  # (I − B) times the values


class Work(NamedTuple):
    """By node."""

    prior: Conditionals
    solution: Vectors
    step: Vectors
    table: Any  # M
    covariance: Any  # Σ on the pattern


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class VecchiaLatent:
    """Rows that observe the same value of the field share a node."""

    tolerance: ClassVar[float] = 3e-4

    sites: Sites
    response: Any
    source: Any
    node: Any  # of each row
    first: Any  # a row of each node, or padding
    graph: Graph
    structure: CovarianceStructure = field(metadata={"static": True})
    run: int = field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        structure: CovarianceStructure,
        sites: Sites,
        response: np.ndarray,
        views: list[View],
        neighbors: int,
        rows: int,
    ) -> "VecchiaLatent":
        """The shapes have room for `rows`."""
        (first, label), points = sites.distinct_values(), views[0].points
        order = maxmin_order(points[first], sites.group[first])
        first, label = first[order], np.argsort(order)[label]
        parents = neighbors_in([view.at(first) for view in views], neighbors, previous_neighbors)
        run = min(bucket(rows // _RUNS), _LONGEST_RUN_ON_CPU)
        run = bucket(rows // _RUNS_IF_BATCHED) if is_batched() else run
        multiple = max(run, _NODES_AT_ONCE)
        size = -(-(rows + run + 1) // multiple) * multiple
        nearby = np.argsort(order_by_place(points[first], sites.group[first]))
        graph, stored = Graph.of(parents, nearby, size, run)
        source = padded(np.arange(len(response)), rows + 1)
        node = np.where(source < 0, size - 1, stored[label[source]]).astype(np.int32)
        of_node = np.full(size, rows, np.int32)
        of_node[stored] = first
        kept = sites.take(source)
        return cls(kept, response[source], source, node, of_node, graph, structure, run)

    @property
    def shards(self) -> None:
        return None

    def field(self, params: Params) -> Conditionals:
        terms = gather(field_terms(self.structure, params, self.sites), jnp.asarray(self.first))
        return conditionals(self.structure, terms, jnp.asarray(self.graph.members))

    def begin(self, field: Conditionals, columns: int) -> tuple[Conditionals, Work]:
        blank, table = jnp.zeros((len(self.first), columns)), jnp.zeros(self.graph.members.shape)
        return field, Work(field, Vectors(blank, blank), Vectors(blank, blank), table, table)

    def solve(
        self, prepared: Conditionals, precision: jax.Array, columns: jax.Array, work: Work
    ) -> Solved:
        """One step of conjugate gradients, with the incomplete factor as the preconditioner.

        The factor is so close that the solution converges along with the pseudo-observations.
        """
        passes, variance = self._passes(prepared), prepared.variance[:, None]
        precision, columns = self._by_node(precision), self._by_node(columns)
        residual = columns - precision[:, None] * work.solution.values
        pull = work.solution.innovations / variance
        table, rest = passes.eliminate(precision, residual, pull)
        growth = passes.growth(table)
        shocks = rest.at[-1].set(0.0) * variance / growth[:, None]
        covariance, values, innovations = passes.substitute(table, shocks)
        step = _best_step(
            Vectors(values, innovations),
            work.step,
            Vectors(precision[:, None], 1 / variance),
            Vectors(residual, -pull),
        )
        solution = jax.tree.map(jnp.add, work.solution, step)
        by_row = gather((covariance[:, -1], solution.values, step.values), self.node)
        return Solved(
            jnp.log(growth).sum(),
            jnp.where(self.sites.mask, by_row[0], 1.0),
            by_row[1],
            solution.innovations.T @ (solution.innovations / variance),
            by_row[2],
            Work(prepared, solution, step, table, covariance),
        )

    def slopes(
        self, field: Conditionals, precision: jax.Array, work: Work, mix: jax.Array
    ) -> Conditionals:
        """The trace is Σ |C_i − b_i'C_parents|²/d_i."""
        of_log_det = self._passes(field).log_det_slopes(work.table, work.covariance)
        pull = work.solution.innovations @ mix / field.variance[:, None]
        parents = gather(work.solution.values @ mix, self.graph.members[:, :-1])
        return Conditionals(
            of_log_det.weights - 2 * (parents * pull[:, None]).sum(axis=2),
            of_log_det.variance - (pull**2).sum(axis=1),
        )

    def summary(self, precision: jax.Array, solved: Solved, key: jax.Array) -> jax.Array:
        """The mean, the variance, and draws about the mean."""
        work, passes = solved.work, self._passes(solved.work.prior)
        sds = jnp.sqrt(work.prior.variance / passes.growth(work.table))
        shocks = sds[:, None] * jax.random.normal(key, (len(sds), DEVIATIONS))
        deviations = gather(passes.substitute(work.table, shocks)[1], self.node)
        return jnp.column_stack([solved.solution, solved.variance, deviations])

    def _passes(self, prior: Conditionals) -> Passes:
        return Passes(jax.tree.map(jnp.asarray, self.graph), self.run, prior)

    def _by_node(self, values: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(values, self.node, len(self.first))


def _best_step(new: Vectors, last: Vectors, weights: Vectors, residual: Vectors) -> Vectors:
    """In the plane of a new direction and the last step, since W has changed in between.

    Ω⁻¹ + W is the sum of squares of a vector's values and innovations, under the `weights`.
    """

    def product(*factors: Vectors) -> jax.Array:
        ones = jnp.ones(len(new.values))
        return ones @ sum(jax.tree.map(lambda *each: math.prod(each), *factors))

    def ratio(above: jax.Array, below: jax.Array) -> jax.Array:
        return jnp.where(below > 0, above / below, 0.0)

    first = product(new, new, weights)
    overlap = ratio(product(new, last, weights), first)
    other = jax.tree.map(lambda a, b: b - overlap * a, new, last)
    along = ratio(product(new, residual), first)
    second = product(other, other, weights)
    across = ratio(
        product(other, residual), jnp.where(second > _PARALLEL * first * overlap**2, second, 0)
    )
    return jax.tree.map(lambda a, b: along * a + across * b, new, other)
