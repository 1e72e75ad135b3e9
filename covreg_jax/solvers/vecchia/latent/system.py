"""The latent field under Vecchia's approximation, in time and memory that are linear in the rows.

The approximation is that of Ω itself. Near neighbours do not screen noisy pseudo-observations, so
that of Ω + W⁻¹ would miss what the farther rows say.

The effects b of groupings and lasting fields are nodes too, with priors of their own. The rest of
a latent value is Y = f − z'b, so Vecchia's regression of Y, with the weights w, is one of f:

    f_i = Σ_j w_j f_j + (z_i − Σ_j w_j z_j)'b + e_i
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.runtime.jobs import taken
from covreg_jax.runtime.machine import is_batched
from covreg_jax.solvers.latent.protocol import Solved, field_terms
from covreg_jax.solvers.linalg.batches import gather
from covreg_jax.solvers.linalg.padding import bucket, padded
from covreg_jax.solvers.vecchia.effects import Effects, Entries, Posterior, rest_of
from covreg_jax.solvers.vecchia.latent.conditionals import Conditionals, conditionals
from covreg_jax.solvers.vecchia.latent.graph import Graph
from covreg_jax.solvers.vecchia.latent.sparse import Passes
from covreg_jax.solvers.vecchia.metric import Metric
from covreg_jax.solvers.vecchia.neighbors import first_distinct, previous_neighbors
from covreg_jax.solvers.vecchia.ordering import maxmin_order, order_by_place
from covreg_jax.solvers.vecchia.views import View, neighbors_in

SKETCH = 32  # columns of a root of the posterior covariance, from which kriging takes variances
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
class _Prior:
    """Of the latent values, or of one term's effects. Its last site is padding."""

    sites: Sites
    members: Any  # among those sites
    node: Any  # of each site
    structure: CovarianceStructure = field(metadata={"static": True})

    def conditionals(self, params: Params) -> Conditionals:
        terms = field_terms(self.structure, params, self.sites)
        return conditionals(self.structure, terms, jnp.asarray(self.members))


class _Layer(NamedTuple):
    """On the host: the rows of some sites that are nodes, in max-min order."""

    structure: CovarianceStructure
    sites: Sites
    rows: np.ndarray
    places: np.ndarray  # of each site among those rows, or −1
    parents: np.ndarray
    nearby: np.ndarray  # a rank by place

    @classmethod
    def of(
        cls, structure: CovarianceStructure, sites: Sites, views: list[View], neighbors: int
    ) -> "_Layer":
        rows, places = np.flatnonzero(sites.mask), np.full(len(sites.mask), -1)
        rows = rows[maxmin_order(*views[0].at(rows))]
        places[rows], views = np.arange(len(rows)), [view.at(rows) for view in views]
        parents = neighbors_in(views, neighbors, previous_neighbors)
        return cls(structure, sites, rows, places, parents, np.argsort(order_by_place(*views[0])))

    def prior(self, node: np.ndarray, room: int) -> _Prior:
        """Stored in the order of the nodes, for the cache."""
        order = padded(np.argsort(node), -(-(room + 1) // _NODES_AT_ONCE) * _NODES_AT_ONCE)
        place = np.append(np.argsort(order[: len(node)]), len(order) - 1).astype(np.int32)
        members = np.column_stack([self.parents, np.arange(len(node))])
        members = place[np.where(order[:, None] < 0, -1, members[order])]
        sites = self.sites.take(np.append(self.rows, -1)[order])
        return _Prior(sites, members, np.append(node, -1)[order], self.structure)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class VecchiaLatent:
    """Rows that observe the same value of the field share a node."""

    tolerance: ClassVar[float] = 3e-4

    sites: Sites
    response: Any
    source: Any
    node: Any  # of each row
    effect_node: Any
    priors: tuple[_Prior, ...]  # of each term's effects, and then of the latent values
    design: Entries | None  # by latent value and its member: z, placed among that value's parents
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
        """The shapes have room for `rows`."""
        (first, label), terms = sites.distinct_values(), effects.terms if effects else ()
        layers = [
            _Layer.of(each.alone, each.sites, each.views(metric, each.sites), neighbors)
            for each in terms
        ]
        latent = sites._replace(mask=np.isin(np.arange(len(label)), first))
        layers.append(main := _Layer.of(rest_of(structure, effects), latent, views, neighbors))
        # Nodes are numbered layer by layer, and −1 stays −1.
        starts = np.cumsum([0, *(len(each.rows) for each in layers)])
        numbers = [np.append(np.arange(*ends), -1) for ends in pairwise(starts)]
        parents = np.vstack([n[each.parents] for n, each in zip(numbers, layers, strict=True)])
        *of_effects, of_rows = (n[each.places] for n, each in zip(numbers, layers, strict=True))
        of_effects, design = np.concatenate([np.arange(0), *of_effects]), None
        if effects:
            place, value = taken(effects.entries, main.rows)
            entries = Entries(np.where(value == 0, -1, of_effects[place]), value)
            parents, design = _with_effects(parents, entries, main.parents, len(of_effects))

        room = rows + len(of_effects)
        run = min(bucket(room // _RUNS), _LONGEST_RUN_ON_CPU)
        run = bucket(room // _RUNS_IF_BATCHED) if is_batched() else run
        size = -(-(room + run + 1) // (step := max(run, _NODES_AT_ONCE))) * step
        graph, stored = Graph.of(parents, np.concatenate([x.nearby for x in layers]), size, run)
        rooms = [*(len(each.sites.mask) for each in terms), rows]
        priors = [
            x.prior(stored[n[:-1]], r) for x, n, r in zip(layers, numbers, rooms, strict=True)
        ]
        design = taken(design, padded(np.argsort(stored[starts[-2] :]), len(priors[-1].node)))
        source, stored = padded(np.arange(len(response)), rows + 1), np.append(stored, size - 1)
        node = stored[np.append(of_rows[first[label]], -1)[source]]
        observed = (sites.take(source), response[source], source, node, stored[of_effects])
        return cls(*observed, tuple(priors), design, graph, structure, run)

    @property
    def shards(self) -> None:
        return None

    def field(self, params: Params) -> Conditionals:
        size, width = self.graph.members.shape
        weights, variance = jnp.zeros((size, width - 1)), jnp.ones(size)
        for prior in self.priors:
            found = prior.conditionals(params)
            own = jnp.pad(found.weights, ((0, 0), (0, width - 1 - found.weights.shape[1])))
            if self.design and prior is self.priors[-1]:
                contrast = jnp.column_stack([-found.weights, jnp.ones(len(own))])
                at = (jnp.arange(len(own))[:, None, None], self.design.place)
                own = own.at[at].add(contrast[..., None] * self.design.value)
            node = jnp.where(prior.node < 0, size, prior.node)
            weights = weights.at[node].set(own, mode="drop")
            variance = variance.at[node].set(found.variance, mode="drop")
        return Conditionals(weights, variance)

    def begin(self, field: Conditionals, columns: int) -> tuple[Conditionals, Work]:
        table = jnp.zeros(self.graph.members.shape)
        blank = jnp.zeros((len(table), columns))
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

    def state(self, precision: jax.Array, solved: Solved, key: jax.Array) -> Posterior:
        """Each node's innovation goes to one column with a random sign, which loses no variance."""
        work, passes = solved.work, self._passes(solved.work.prior)
        sds = jnp.sqrt(work.prior.variance / passes.growth(work.table))
        signed = sds * jax.random.rademacher(key, sds.shape)
        innovations = signed[:, None] * jax.nn.one_hot(jnp.arange(len(sds)) % SKETCH, SKETCH)
        root = passes.substitute(work.table, innovations.at[-1].set(0.0))[1]
        return Posterior(jnp.hstack([work.solution.values, root]), work.covariance[:, -1])

    def _passes(self, prior: Conditionals) -> Passes:
        return Passes(jax.tree.map(jnp.asarray, self.graph), self.run, prior)

    def _by_node(self, values: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(values, self.node, len(self.graph.members))


def _with_effects(
    parents: np.ndarray, entries: Entries, earlier: np.ndarray, room: int
) -> tuple[np.ndarray, Entries]:
    """Each node's parents with effects among them, and where a latent value's members have theirs.

    Spare places get effects with no weight, which keep more of the posterior's dependence.
    """
    count, neighbors = len(parents) - len(earlier), earlier.shape[1]
    members = np.column_stack([earlier, np.arange(len(earlier))])
    place, value = taken(entries, members)
    place = np.where(members[..., None] < 0, -1, place)
    needed, width = place[:, ::-1].reshape(len(place), -1), min(place[0].size, room)
    # An effect is coupled with those of the last latent value that has it.
    user = np.zeros(count + 1, int)
    user[entries.place] = np.arange(len(earlier))[:, None]
    found = np.vstack([needed[user[:-1]], needed])
    found = np.hstack([found, np.tile(np.arange(width), (len(found), 1))])
    found[found >= np.minimum(np.arange(len(found)), count)[:, None]] = -1
    found[:count][(found[:count, :, None] == parents[:count, None]).any(axis=2)] = -1
    found = first_distinct(found, width)
    slot = neighbors + (found[count:, None, None] == place[..., None]).argmax(axis=-1)
    return np.hstack([parents, found]), Entries(slot, np.where(place < 0, 0.0, value))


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
