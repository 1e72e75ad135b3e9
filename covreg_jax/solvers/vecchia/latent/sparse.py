"""The incomplete Cholesky factor of Ω⁻¹ + W, on the pattern of Vecchia's factor of Ω⁻¹.

That is the method of Schäfer, Katzfuss and Owhadi (2021), here as messages, so that nothing is
divided by a small conditional variance. M starts as W. Integrating out the last node, whose row of
M is μ on the diagonal and m beside it, gives with s = 1 + dμ:

    Y_i | parents, data ~ N(c'Y_parents + ..., d/s),      c = (b − dm)/s
    M_parents += (μbb' + bm' + mb' − dmm')/s,             log |I + ΩW| = Σ log s

What falls outside the pattern is left out. Takahashi's recursion then gives Σ on the pattern, which
is exactly the derivative of that log determinant, so values and gradients agree.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from covreg_jax.numerics.fusion import materialise
from covreg_jax.solvers.linalg.batches import gather, scatter
from covreg_jax.solvers.vecchia.latent.conditionals import Conditionals
from covreg_jax.solvers.vecchia.latent.graph import Graph

Table = Float[Array, "nodes width"]
Columns = Float[Array, "nodes k"]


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
