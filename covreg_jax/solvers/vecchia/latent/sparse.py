"""The incomplete Cholesky factor of Ω⁻¹ + W, on the pattern of Vecchia's factor of Ω⁻¹.

That is the method of Schäfer, Katzfuss and Owhadi (2021), here as messages, so that nothing is
divided by a small conditional variance. M starts as W. Integrating out the last node, whose row of
M is μ on the diagonal and m beside it, gives with s = 1 + dμ:

    Y_i | parents, data ~ N(c'Y_parents + ..., d/s),      c = (b − dm)/s
    M_parents += (μbb' + bm' + mb' − dmm')/s,             log |I + ΩW| = Σ log s

What falls outside the pattern is left out. Takahashi's recursion then gives Σ on the pattern, which
is exactly the derivative of that log determinant, so values and gradients agree.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from covreg_jax.covariances import matrices
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.numerics.elementwise import materialise
from covreg_jax.runtime.machine import is_batched
from covreg_jax.solvers.linalg.padding import batch_size, bucket, gather, scatter

_ENTRIES = 2**23
_GROWTH = 1.1

Table = Float[Array, "nodes width"]
Columns = Float[Array, "nodes k"]


class Conditionals(NamedTuple):
    weights: Any  # b, by site and parent
    variance: Any  # d


def conditionals(
    structure: CovarianceStructure, terms: matrices.SiteTerms, members: Int[Array, "n width"]
) -> Conditionals:
    """`members` has each site's parents, and last itself.

    With c the last column of the inverse of their covariance, d = 1/c_last and b = −d c_parents.
    """
    count, width = members.shape
    batch = batch_size(width, count & -count)  # which divides the count

    @jax.checkpoint
    def of_batch(members: jax.Array) -> jax.Array:
        blocks = materialise(matrices.observed(structure, materialise(gather(terms, members))))
        inverses = _inverses(lax.stop_gradient(blocks))
        last = jnp.zeros(members.shape).at[:, -1].set(1.0)
        return lax.custom_linear_solve(
            lambda x: _times(blocks, x), last, lambda _, x: _times(inverses, x), symmetric=True
        )

    columns = lax.map(of_batch, members.reshape(-1, batch, width)).reshape(count, width)
    return Conditionals(-columns[:, :-1] / columns[:, -1:], 1 / columns[:, -1])


def _times(blocks: Float[Array, "batch w w"], vectors: Float[Array, "batch w"]) -> jax.Array:
    return (blocks * vectors[:, None, :]).sum(axis=2)


def _inverses(blocks: Float[Array, "batch w w"]) -> Float[Array, "batch w w"]:
    """By Goodnight's sweep operator on all at once: LAPACK's calls cost more than such matrices."""
    places = jnp.arange(blocks.shape[1])[:, None]

    def sweep(k: jax.Array, rest: jax.Array) -> jax.Array:
        row, here = rest[k], places == k
        scaled, row = materialise((jnp.where(here, -1.0, row) / row[k], jnp.where(here, -1.0, row)))
        return jnp.where(here[:, None] | here, 0.0, rest) - row[:, None] * scaled

    return -lax.fori_loop(0, len(places), sweep, blocks.transpose(1, 2, 0)).transpose(2, 0, 1)


class Graph(NamedTuple):
    """Nodes are stored so that no run of them depends on itself. The last node is padding.

    A table has a row for each node, with an entry for each parent and then one for itself.
    """

    members: Any  # (node, width): its parents, and last itself
    pairs: Any  # (node, pair): for two of its parents, their place in the flat table
    starts: Any  # of the runs
    counts: Any
    runs: Any  # how many are in use; the others are empty

    @classmethod
    def of(
        cls, parents: np.ndarray, nearby: np.ndarray, size: int, run: int
    ) -> tuple["Graph", np.ndarray]:
        """From each node's earlier parents, or −1. Also where each of those nodes is stored.

        Within a level they follow `nearby`, a rank by place, for the sake of the cache.
        """
        level, count = _levels(parents), len(parents)
        order = np.lexsort((nearby, level))
        stored = np.full(count + 1, size - 1, np.int32)
        stored[order] = np.arange(count)
        members = np.full((size, parents.shape[1] + 1), size - 1, np.int32)
        members[:count] = np.column_stack([stored[parents[order]], np.arange(count)])
        edges = np.r_[0, np.cumsum(np.bincount(level))]
        starts = np.concatenate([np.arange(low, high, run) for low, high in pairwise(edges)])
        runs, room = np.int32(len(starts)), _room(len(starts)) if is_batched() else size
        starts = np.pad(starts, (0, room - len(starts)), constant_values=count).astype(np.int32)
        counts = np.diff(starts, append=np.int32(count))
        pairs = shared_entries(members, members[:, :-1], *np.tril_indices(parents.shape[1]))
        return cls(members, pairs, starts, counts, runs), stored[:-1]

    @property
    def steps(self) -> Any:
        """Of a pass. A GPU would wait for the host at each one if their number were data."""
        return len(self.starts) if is_batched() else self.runs


def _room(runs: int) -> int:
    """At most half as many again, so that like graphs share their programs."""
    most = bucket(runs)
    return most if 4 * runs > 3 * most else 3 * most // 4


def _levels(parents: np.ndarray) -> np.ndarray:
    """The longest path to each node. Few of those lie within a short stretch of the order."""
    level, start = np.append(np.zeros(len(parents), np.int32), -1), 0
    while start < len(parents):
        part = slice(start, start := min(int(_GROWTH * start) + 16, len(parents)))
        while ((deeper := level[parents[part]].max(axis=1) + 1) != level[part]).any():
            level[part] = deeper
    return level[:-1]


def shared_entries(
    members: np.ndarray, nodes: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """In the flat table, for these pairs of each row's `nodes`.

    Two nodes share an entry if one is the other's parent. The rest go to the padding's.
    """
    (size, width), pairs = members.shape, np.empty((len(nodes), len(left)), np.int32)
    step = max(_ENTRIES // (width * len(left)), 1)
    for start in range(0, len(nodes), step):
        ends = nodes[start : start + step, left], nodes[start : start + step, right]
        later, earlier = np.maximum(*ends), np.minimum(*ends)
        matches = members[later] == earlier[..., None]
        place = later * width + matches.argmax(axis=2)
        pairs[start : start + step] = np.where(matches.any(axis=2), place, size * width - 1)
    return pairs


class Passes(NamedTuple):
    """A graph with the length of its runs, and the field's prior on it."""

    graph: Graph
    run: int
    prior: Conditionals

    def eliminate(self, table: Table, residual: Columns, natural: Columns) -> tuple[Table, Columns]:
        """From the last node to the first: M, and r − (I − B)'pull under the same elimination."""
        graph, (size, width) = self.graph, self.graph.members.shape
        left, right = np.tril_indices(width - 1)
        twice = np.where(left == right, 1.0, 2.0)  # an entry holds both of its mirror images

        def step(turn: jax.Array, carried: tuple) -> tuple:
            number, (flat, rest) = graph.steps - 1 - turn, carried
            start, live = graph.starts[number], jnp.arange(self.run) < graph.counts[number]
            own = lax.dynamic_slice_in_dim(flat, start * width, self.run * width)
            prior, members, pairs, r, p = self._at(
                start, self.prior, graph.members, graph.pairs, rest, natural
            )
            own, r, p = materialise(
                [jnp.where(live[:, None], x, 0.0) for x in (own.reshape(-1, width), r, p)]
            )
            b, (c, _), (m, g) = prior.weights, _posterior(prior, own), _messages(prior, own)
            b, c, m, g = materialise((b, c, m, g))
            update = twice * (b[:, left] * g[:, right] + m[:, left] * c[:, right])
            sent = c[:, :, None] * r[:, None] + b[:, :, None] * p[:, None]
            flat, parents = scatter(flat, pairs, update, pairs < len(flat) - 1), members[:, :-1]
            return flat, scatter(rest, parents, sent, parents < size - 1)

        flat, rest = lax.fori_loop(0, graph.steps, step, (table.ravel(), residual - natural))
        return flat.reshape(size, width).at[-1].set(0.0), rest

    def substitute(self, table: Table, sides: Columns) -> tuple[Table, Columns, Columns]:
        """From the first node to the last: Σ on the pattern, x = c'x_parents + shock, (I − B)x."""
        graph, (size, width) = self.graph, self.graph.members.shape
        posterior = materialise(_posterior(self.prior, table))

        def step(number: jax.Array, carried: tuple) -> tuple:
            start, (flat, values, innovations) = graph.starts[number], carried
            (c, variance), b, members, pairs, side = self._at(
                start, posterior, self.prior.weights, graph.members, graph.pairs, sides
            )
            beside = materialise(_times_parents(flat, pairs, c))
            own = jnp.column_stack([beside, variance + (beside * c).sum(axis=1)])
            parents = materialise(gather(values, members[:, :-1]))
            x = materialise(side + (c[:, :, None] * parents).sum(axis=1))
            own, innovation = materialise((own, x - (b[:, :, None] * parents).sum(axis=1)))
            # What is written beyond the run's end is written again by the next.
            return (
                lax.dynamic_update_slice_in_dim(flat, own.ravel(), start * width, 0),
                lax.dynamic_update_slice_in_dim(values, x, start, 0),
                lax.dynamic_update_slice_in_dim(innovations, innovation, start, 0),
            )

        blank = (jnp.zeros(size * width), jnp.zeros_like(sides), jnp.zeros_like(sides))
        flat, values, innovations = lax.fori_loop(0, graph.steps, step, blank)
        return flat.reshape(size, width), values, innovations

    def pivots(self, table: Table) -> Float[Array, " nodes"]:
        """s: a node's prior variance given its parents, over its posterior one."""
        return 1 + self.prior.variance * table[:, -1]

    def log_det_gradient(self, table: Table, covariance: Table) -> Conditionals:
        """With g = (μb + m)/s: 2Σ_parents g in b, and μ/s − g'Σ_parents g in d."""
        _, g = _messages(self.prior, table)
        spread = lax.map(
            lambda run: _times_parents(covariance.ravel(), *run),
            tuple(x.reshape(-1, self.run, x.shape[1]) for x in (self.graph.pairs, g)),
        ).reshape(g.shape)
        return Conditionals(2 * spread, table[:, -1] / self.pivots(table) - (g * spread).sum(1))

    def _at(self, start: jax.Array, *arrays: Any) -> Any:
        return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, self.run), arrays)


def _posterior(prior: Conditionals, table: jax.Array) -> Conditionals:
    pivots = 1 + prior.variance * table[:, -1]
    weights = prior.weights - prior.variance[:, None] * table[:, :-1] / 2
    return Conditionals(weights / pivots[:, None], prior.variance / pivots)


def _messages(prior: Conditionals, table: jax.Array) -> tuple[jax.Array, jax.Array]:
    """m, and g = (μb + m)/s."""
    own, beside = table[:, -1:], table[:, :-1] / 2
    return beside, (own * prior.weights + beside) / (1 + prior.variance[:, None] * own)


def _times_parents(flat: jax.Array, pairs: jax.Array, vectors: jax.Array) -> jax.Array:
    """Σ_parents times a vector, for each node."""
    lower = np.zeros((vectors.shape[1],) * 2, np.int32)
    lower[np.tril_indices(len(lower))] = np.arange(pairs.shape[1])
    square = gather(flat, pairs[:, np.maximum(lower, lower.T)])
    return (square * vectors[:, None, :]).sum(axis=2)
