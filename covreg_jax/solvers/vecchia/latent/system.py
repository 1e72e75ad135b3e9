"""The latent field under Vecchia's approximation, in time and memory that are linear in the rows.

The approximation is that of Ω itself. Near neighbours do not screen noisy pseudo-observations, so
that of Ω + W⁻¹ would miss what the farther rows say.

The effects of groupings and lasting fields are nodes too, each term with a prior of its own. A row
observes a'x, the sum of its effects and of the rest. So A'WA stands for W, and AΣA' for Σ.
"""

import math
from dataclasses import dataclass, field
from functools import reduce
from operator import mul
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.runtime.jobs import concatenated, taken
from covreg_jax.runtime.machine import is_batched
from covreg_jax.solvers.latent.protocol import Solved, field_terms
from covreg_jax.solvers.linalg.padding import bucket, gather, padded
from covreg_jax.solvers.vecchia.effects import Effects, Entries, Posterior, rest_of
from covreg_jax.solvers.vecchia.geometry import Metric
from covreg_jax.solvers.vecchia.latent.sparse import (
    Conditionals,
    Graph,
    Passes,
    conditionals,
    shared_entries,
)
from covreg_jax.solvers.vecchia.neighbors import (
    View,
    first_distinct,
    neighbors_in,
    other_neighbors,
    previous_neighbors,
)
from covreg_jax.solvers.vecchia.ordering import maxmin_order, order_by_place

SKETCH = 32  # columns of a root of the posterior covariance, from which kriging takes variances
_RUNS, _RUNS_IF_BATCHED, _LONGEST_RUN_ON_CPU = 1024, 128, 64  # a graph has a few hundred levels
_NODES_AT_ONCE = 128
_PARALLEL = 1e-12  # the squared sine of the angle between two directions that are one


class Vectors(NamedTuple):
    """Columns x by node."""

    observed: Any  # Ax
    innovations: Any  # (I − B)x
    values: Any = None


class Work(NamedTuple):
    """By node."""

    prior: Conditionals
    solution: Vectors
    step: Vectors
    table: Any  # M
    covariance: Any  # Σ on the pattern


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Prior:
    """Of one term's effects, or of the rest. Its last site is padding."""

    sites: Sites
    members: Any  # among those sites
    node: Any  # of each site
    structure: CovarianceStructure = field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        structure: CovarianceStructure,
        sites: Sites,
        parents: np.ndarray,
        node: np.ndarray,
        room: int,
    ) -> "_Prior":
        """Stored in the order of the nodes, for the cache."""
        order = padded(np.argsort(node), -(-(room + 1) // _NODES_AT_ONCE) * _NODES_AT_ONCE)
        place = np.append(np.argsort(order[: len(node)]), len(order) - 1).astype(np.int32)
        members = np.column_stack([parents, np.arange(len(node))])
        members = place[np.where(order[:, None] < 0, -1, members[order])]
        return cls(sites.take(order), members, np.append(node, -1)[order], structure)

    def conditionals(self, params: Params) -> Conditionals:
        terms = field_terms(self.structure, params, self.sites)
        return conditionals(self.structure, terms, jnp.asarray(self.members))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class VecchiaLatent:
    """Rows that observe the same value of the field share a node."""

    tolerance: ClassVar[float] = 3e-4

    sites: Sites
    response: Any
    source: Any
    design: Entries  # A, with the rest's node last
    coupling: Entries  # each row's aa', in the graph's flat table
    effect_node: Any
    priors: tuple[_Prior, ...]
    graph: Graph
    structure: CovarianceStructure = field(metadata={"static": True})
    run: int = field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        structure: CovarianceStructure,
        sites: Sites,
        response: np.ndarray,
        effects: Effects | None,
        views: list[View],
        metric: Metric,
        neighbors: int,
        rows: int,
    ) -> "VecchiaLatent":
        """The shapes have room for `rows`. Nodes are numbered in the order of conditioning."""
        (first, label), terms = sites.distinct_values(), effects.terms if effects else ()
        layers = [(x.alone, x.sites, x.views(metric, x.sites), x.sites.mask) for x in terms]
        layers.append((rest_of(structure), sites, views, np.isin(range(len(label)), first)))
        numbers, parents, nearby, arranged, start = [], [], [], [], 0
        for alone, own, seen, wanted in layers:
            real = np.flatnonzero(wanted)
            real = real[maxmin_order(*seen[0].at(real))]
            earlier = neighbors_in([x.at(real) for x in seen], neighbors, previous_neighbors)
            numbers.append(np.full(len(wanted), -1))
            numbers[-1][real] = start + np.arange(len(real))
            parents.append(np.where(earlier < 0, -1, start + earlier))
            nearby.append(np.argsort(order_by_place(*seen[0].at(real))))
            room = rows if own is sites else len(wanted)
            arranged.append((alone, own.take(real), earlier, numbers[-1][real], room))
            start += len(real)
        of_effects, pattern = np.hstack([np.arange(0), *numbers[:-1]]), np.vstack(parents)
        design = Entries(numbers[-1][first[label], None], np.ones((len(label), 1)))
        if effects:
            place, value = effects.entries
            used = Entries(np.where(value == 0, -1, of_effects[place]), value)
            design = concatenated([used, design], axis=1)
            pattern = _with_effects(pattern, used.place[real], views[0].at(real), len(of_effects))

        room, shortest = rows + len(of_effects), 8 if effects else 32  # whose graph is deep
        run = min(max(bucket(4 * room // _RUNS) // 4, shortest), _LONGEST_RUN_ON_CPU)
        run = bucket(room // _RUNS_IF_BATCHED) if is_batched() else run
        size = -(-(room + run + 1) // (step := max(run, _NODES_AT_ONCE))) * step
        graph, stored = Graph.of(pattern, np.hstack(nearby), size, run)
        priors = tuple(_Prior.of(*each[:3], stored[each[3]], each[4]) for each in arranged)
        source, stored = padded(np.arange(len(response)), rows + 1), np.append(stored, size - 1)
        place, value = taken(design, source)
        design = Entries(stored[place], np.where(source[:, None] < 0, 0.0, value))
        left, right = np.tril_indices(place.shape[1])
        products = (2 - (left == right)) * design.value[:, left] * design.value[:, right]
        coupling = Entries(shared_entries(graph.members, design.place, left, right), products)
        observed = (sites.take(source), response[source], source, design, coupling)
        return cls(*observed, stored[of_effects], priors, graph, structure, run)

    @property
    def shards(self) -> None:
        return None

    def field(self, params: Params) -> Conditionals:
        size, width = self.graph.members.shape
        weights, variance = jnp.zeros((size, width - 1)), jnp.ones(size)
        for prior in self.priors:
            found, node = prior.conditionals(params), jnp.where(prior.node < 0, size, prior.node)
            weights = weights.at[node, : found.weights.shape[1]].set(found.weights, mode="drop")
            variance = variance.at[node].set(found.variance, mode="drop")
        return Conditionals(weights, variance)

    def begin(self, field: Conditionals, columns: int) -> tuple[Conditionals, Work]:
        table = jnp.zeros(self.graph.members.shape)
        blank = jnp.zeros((len(table), columns))
        zero = Vectors(jnp.zeros((len(self.source), columns)), blank, blank)
        return field, Work(field, zero, zero, table, table)

    def solve(
        self, prepared: Conditionals, precision: jax.Array, columns: jax.Array, work: Work
    ) -> Solved:
        """One step of conjugate gradients, with the incomplete factor as the preconditioner.

        The factor is so close that the solution converges along with the pseudo-observations.
        """
        passes, variance = self._passes(prepared), prepared.variance[:, None]
        residual = columns - precision[:, None] * work.solution.observed
        natural, shape = work.solution.innovations / variance, work.table.shape
        table = self.coupling.transposed(precision[:, None], math.prod(shape)).reshape(shape)
        table, rest = passes.eliminate(table, self.design.transposed(residual, shape[0]), natural)
        pivots = passes.pivots(table)
        sides = rest.at[-1].set(0.0) * variance / pivots[:, None]
        covariance, values, innovations = passes.substitute(table, sides)
        step = _best_step(
            Vectors(self.design.times(values), innovations, values),
            work.step,
            Vectors(precision[:, None], 1 / variance),
            Vectors(residual, -natural),
        )
        solution = jax.tree.map(jnp.add, work.solution, step)
        return Solved(
            jnp.log(pivots).sum(),
            jnp.where(self.sites.mask, self.coupling.times(covariance.reshape(-1, 1))[:, 0], 1.0),
            solution.observed,
            solution.innovations.T @ (solution.innovations / variance),
            step.observed,
            Work(prepared, solution, step, table, covariance),
        )

    def gradient(
        self, field: Conditionals, precision: jax.Array, work: Work, mix: jax.Array
    ) -> Conditionals:
        """The trace is Σ |C_i − b_i'C_parents|²/d_i."""
        of_log_det = self._passes(field).log_det_gradient(work.table, work.covariance)
        natural = work.solution.innovations @ mix / field.variance[:, None]
        parents = gather(work.solution.values @ mix, self.graph.members[:, :-1])
        return Conditionals(
            of_log_det.weights - 2 * (parents * natural[:, None]).sum(axis=2),
            of_log_det.variance - (natural**2).sum(axis=1),
        )

    def state(self, precision: jax.Array, solved: Solved, key: jax.Array) -> Posterior:
        """Each node's innovation goes to one column with a random sign, which loses no variance."""
        work, passes = solved.work, self._passes(solved.work.prior)
        sds = jnp.sqrt(work.prior.variance / passes.pivots(work.table))
        signed = sds * jax.random.rademacher(key, sds.shape)
        innovations = signed[:, None] * jax.nn.one_hot(jnp.arange(len(sds)) % SKETCH, SKETCH)
        root = passes.substitute(work.table, innovations.at[-1].set(0.0))[1]
        return Posterior(jnp.hstack([work.solution.values, root]), work.covariance[:, -1])

    def _passes(self, prior: Conditionals) -> Passes:
        return Passes(jax.tree.map(jnp.asarray, self.graph), self.run, prior)


def _with_effects(parents: np.ndarray, used: np.ndarray, view: View, room: int) -> np.ndarray:
    """With further parents of no weight, so that the factor keeps the posterior's dependence.

    `used` has the effects of each of the last nodes. Such a node gets those of its nearest nodes,
    and each of its own effects is paired with them too.
    """
    (count, columns), neighbors = used.shape, parents.shape[1]
    width, start = (
        min((neighbors + 1) * columns, 2 * neighbors + columns, room),
        len(parents) - count,
    )
    nearest = np.column_stack(
        [range(count), other_neighbors(None, view.points, neighbors, view.group)]
    )
    near = np.where(nearest[..., None] < 0, -1, used[nearest]).reshape(count, -1)
    near = first_distinct(near, width)
    ends = np.broadcast_arrays(near.T[..., None], used)  # the nearest first
    later, earlier = np.maximum(*ends).ravel(), np.minimum(*ends).ravel()
    real = (earlier >= 0) & (earlier < later)
    pairs, first = np.unique(later[real] * start + earlier[real], return_index=True)
    later, earlier = np.divmod(pairs[np.lexsort((first, pairs // start))], start)
    turn, paired = np.arange(len(later)) - np.searchsorted(later, later), neighbors + width
    more = np.full((len(parents), paired), -1)
    more[later[turn < paired], turn[turn < paired]] = earlier[turn < paired]
    more[start:, :width] = near
    return first_distinct(np.hstack([parents, more]), paired)


def _best_step(new: Vectors, last: Vectors, weights: Vectors, residual: Vectors) -> Vectors:
    """In the plane of a new direction and the last step, since W has changed in between.

    Ω⁻¹ + W is the sum of squares of Ax and of the innovations, under the `weights`.
    """

    def product(*factors: Vectors) -> jax.Array:
        observed, innovations = (reduce(mul, (each[k] for each in factors)) for k in range(2))
        return jnp.ones(len(observed)) @ observed + jnp.ones(len(innovations)) @ innovations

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
