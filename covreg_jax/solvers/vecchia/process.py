"""Prediction and simulation from each new site's neighbours, given the parameters.

The process is a sum of layers: one for each term whose effects are kept apart, and one for the
rest. A layer's value at a new site is w'(its values at the neighbours), plus an independent error.
Those values are observed, or are linear in a vector whose `Posterior` is the state.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from covreg_jax.covariances import matrices, site_terms
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.numerics.elementwise import materialise
from covreg_jax.solvers.latent.protocol import field_terms
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.linalg.padding import gather
from covreg_jax.solvers.vecchia.effects import Entries, Posterior

_RUN_ROWS = 1024
_REDUNDANT = 1e-10  # the share of a variance left unexplained, below which it is rounding


class Known(NamedTuple):
    """What a layer is kriged from, by row."""

    sites: Sites
    response: Any  # None where nothing is observed directly
    noise_factor: Any  # below 1 where a row is the mean of several
    entries: Entries | None  # what the state adds to the row's value


class Regressions(NamedTuple):
    """Of each target's new sites on its known neighbours."""

    covariance: Float[Array, "m j j"]  # that is left
    kriged: Float[Array, "m j k"]  # the weighted sum, for each column of the state's table
    main: Any  # the place in the state of the neighbour with the largest weight


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Layer:
    known: Known  # whose last row is padding
    members: Any  # (block, batch, width), among the new sites and then the known rows
    blocks: Any  # how many are in use
    structure: CovarianceStructure = field(metadata={"static": True})
    jitter: float = field(metadata={"static": True})  # of values that have no noise
    unknown: int = field(metadata={"static": True})  # the last members, which are new sites
    effects: Sites | None = None  # new ones, which are drawn in place of the new sites
    design: Entries | None = None  # their Z

    def regressions(
        self, params: Params, new: Sites, table: Any, values: Any = None
    ) -> Regressions:
        """With `values`, the new sites are observations, each given all its other members."""
        return self._by_site(self._regressing(params, new, table, values))

    def sequence(self, params: Params, new: Sites, table: Any) -> tuple[jax.Array, ...]:
        """y_i = kriged_i + w_i'y_parents + sd_i e_i: the weights, parents, sds and kriged parts."""
        new = self.effects or new
        regress, size = self._regressing(params, new, table), len(new.mask)
        variances = materialise(jnp.append(matrices.variance(self.structure, params, new), 1.0))

        def block(members: jax.Array) -> tuple:
            covariance, kriged, _ = regress(members)
            scales = gather(variances, jnp.minimum(members[:, -self.unknown :], size))
            weights, variance = _given_earlier(covariance, scales)
            left = kriged[:, -1] - (weights[..., None] * kriged[:, :-1]).sum(axis=1)
            return weights, jnp.sqrt(variance.clip(0)), left

        weights, sds, kriged = self._by_site(block)
        parents = jnp.asarray(self.members).reshape(len(sds), -1)[:, -self.unknown : -1]
        return weights, parents, sds, kriged

    def at_rows(self, values: jax.Array) -> jax.Array:
        return self.design.times(values) if self.design else values

    def _regressing(
        self, params: Params, new: Sites, table: Any, values: Any = None
    ) -> Callable[[jax.Array], Regressions]:
        known, size = self.known, len(new.mask)
        sites = jax.tree.map(lambda *both: jnp.concatenate(both), new, known.sites)
        if known.response is None:
            terms = field_terms(self.structure, params, sites, self.jitter)
            residual = jnp.zeros(len(sites.mask))
        else:
            terms = matrices.site_terms_at(self.structure, params, sites)
            response = jnp.append(jnp.zeros(size) if values is None else values, known.response)
            residual = jnp.where(sites.mask, response - site_terms.mean(params, sites), 0.0)
        noisy = values is not None
        factor = jnp.append(jnp.full(size, float(noisy)), known.noise_factor)
        terms, count = terms._replace(noise=terms.noise * factor), 1 if noisy else self.unknown

        def one(matrix: jax.Array, members: jax.Array) -> Regressions:
            old, chol = members[:-count], cholesky.factor(matrix[:-count, :-count])
            sides = jnp.concatenate([matrix[-count:, :-count], gather(residual, old)[None]]).T
            white = cholesky.whiten(chol, sides)
            products = white[:, :-1].T @ white
            covariance, kriged = matrix[-count:, -count:] - products[:, :-1], products[:, -1:]
            if known.entries is None:
                return Regressions(covariance, kriged, None)
            weights = cholesky.whiten(chol, white[:, :-1], transpose=True).T
            entries = gather(known.entries, old - size)
            kriged = (weights @ entries.times(table)).at[:, :1].add(kriged)
            return Regressions(covariance, kriged, entries.place[jnp.abs(weights).argmax(1), 0])

        def block(members: jax.Array) -> Regressions:
            near = materialise(gather(terms, members))
            return jax.vmap(one)(matrices.observed(self.structure, near), members)

        return block

    def _by_site(self, block: Callable[[jax.Array], Any]) -> Any:
        members, block = jnp.asarray(self.members), jax.jit(block)

        def skip(members: jax.Array) -> Any:
            return jax.tree.map(jnp.zeros_like, jax.eval_shape(block, members))

        used = jnp.arange(len(members)) < self.blocks
        found = lax.map(lambda each: lax.cond(each[0], block, skip, each[1]), (used, members))
        return jax.tree.map(lambda x: x.reshape(members[..., 0].size, *x.shape[2:]), found)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class VecchiaProcess:
    new: Sites
    layers: tuple[Layer, ...]
    structure: CovarianceStructure = field(metadata={"static": True})
    values: Any = None  # if the new sites are held-out observations

    def moments(self, params: Params, state: Posterior | None) -> tuple[jax.Array, jax.Array]:
        found = [each.regressions(params, self.new, state and state.table) for each in self.layers]
        covariance, kriged = (reduce(add, (each[k] for each in found)) for k in range(2))
        root = kriged[..., 1:]
        if state and state.variance is not None:
            root *= _calibration(root, state, jnp.stack([each.main for each in found]))[..., None]
        mean = site_terms.mean(params, self.new).reshape(kriged.shape[:2]) + kriged[..., 0]
        return mean, covariance + (root @ root.mT if state else 0.0)

    def draws(
        self, params: Params, state: Posterior | None, key: jax.Array, count: int
    ) -> tuple[jax.Array, jax.Array]:
        first, *keys = jax.random.split(key, 1 + len(self.layers))
        table, total = None, jnp.zeros((len(self.new.mask), 1 + count))
        if state:
            normals = jax.random.normal(first, (state.table.shape[1] - 1, count))
            table = jnp.hstack([state.table[:, :1], state.table[:, 1:] @ normals])
        for layer, own in zip(self.layers, keys, strict=True):
            weights, parents, sds, kriged = layer.sequence(params, self.new, table)
            errors = sds[:, None] * jax.random.normal(own, (len(sds), count))
            known = jnp.hstack([kriged[:, :1], errors + (kriged[:, 1:] if state else 0.0)])
            total += layer.at_rows(solve_in_order(weights, parents, known))
        return site_terms.mean(params, self.new) + total[:, 0], total[:, 1:]

    def covariance(self, params: Params, state: Posterior | None) -> jax.Array:
        """(I − W)⁻¹ D (I − W)'⁻¹ for each layer's weights and variances, and the state's share."""
        total = shared = jnp.zeros(())
        for layer in self.layers:
            weights, parents, sds, kriged = layer.sequence(params, self.new, state and state.table)
            rows = jnp.arange(len(sds))[:, None]
            lower = jnp.eye(len(sds)).at[rows, parents].add(-weights, mode="drop")
            both = layer.at_rows(cholesky.whiten(lower, jnp.hstack([jnp.diag(sds), kriged[:, 1:]])))
            root = both[:, : len(sds)]
            total, shared = total + root @ root.T, shared + both[:, len(sds) :]
        return total + shared @ shared.T

    def scored(self, params: Params) -> tuple[jax.Array, None]:
        """For one layer with no state."""
        variance, kriged, _ = self.layers[0].regressions(params, self.new, None, self.values)
        error = self.values - site_terms.mean(params, self.new) - kriged.ravel()
        parts = jnp.log(2 * jnp.pi * variance.ravel()) + error**2 / variance.ravel()
        return -jnp.sum(jnp.where(self.new.mask, parts, 0.0)) / 2, None


def _calibration(root: jax.Array, state: Posterior, neighbors: jax.Array) -> jax.Array:
    """The factor on a sketched sd, from the sketch's error at a neighbour of known variance.

    Two sketched variances err together as far as the squared correlation of their values.
    """
    theirs = state.table[neighbors, 1:]
    own, sketched = (jnp.sum(x**2, axis=-1) + 1e-100 for x in (root, theirs))
    shares = jnp.sum(root * theirs, axis=-1) ** 2 / (own * sketched)
    logs = shares * jnp.log((state.variance[neighbors] + 1e-100) / sketched)
    return jnp.exp(jnp.take_along_axis(logs, shares.argmax(axis=0)[None], axis=0)[0] / 2)


def solve_in_order(
    weights: Float[Array, "m w"], parents: jax.Array, known: Float[Array, "m k"]
) -> Float[Array, "m k"]:
    """The y for which y_i = known_i + Σ_j w_ij y[parent_ij], with each row after its parents.

    Rows are updated a run at a time, until the run stops changing. It is then exact, and that takes
    few sweeps, since in max-min order a row's parents seldom lie just before it.
    """
    size = len(known)
    length, parents = math.gcd(size, _RUN_ROWS), jnp.minimum(parents, size)

    def run(number: jax.Array, field: jax.Array) -> jax.Array:
        start = number * length
        rows = partial(lax.dynamic_slice_in_dim, start_index=start, slice_size=length)
        w, p = rows(weights), rows(parents)
        inside, outside = (p >= start) & (p < size), rows(known) + Entries(p, w).times(field)
        within = Entries(jnp.where(inside, p - start, 0), jnp.where(inside, w, 0.0))

        def sweep(state: tuple) -> tuple:
            new = outside + within.times(state[0])
            return new, jnp.any(jnp.abs(new - state[0]) > 0)

        values = lax.while_loop(lambda state: state[1], sweep, (outside, True))[0]
        return lax.dynamic_update_slice_in_dim(field, values, start, 0)

    return lax.fori_loop(0, size // length, run, jnp.zeros((size + 1, known.shape[1])))[:size]


def _given_earlier(blocks: jax.Array, scales: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The last site's weights on the others, and its variance, by Gauss-Jordan elimination.

    The process at repeated or very close sites has no Cholesky factor, and gets no jitter: a site
    that the ones before it determine is given no weight.
    """
    last = blocks.shape[1] - 1

    def eliminate(step: jax.Array, rest: jax.Array) -> jax.Array:
        k = last - 1 - step  # the nearest first
        row, column, scale = materialise((rest[:, k], rest[:, :, k], scales[:, k]))
        pivot = row[:, k]
        row = materialise(row * jnp.where(pivot <= _REDUNDANT * scale, 0.0, 1 / pivot)[:, None])
        return (rest - column[:, :, None] * row[:, None]).at[:, k].set(row)

    rest = lax.fori_loop(0, last, eliminate, blocks)
    return rest[:, :last, last], rest[:, last, last]
