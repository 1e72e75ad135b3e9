"""Prediction and simulation from each new site's neighbours, given the parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from covreg_jax.covariances import matrices, site_terms
from covreg_jax.covariances.blocks import averaged
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.numerics.fusion import materialise
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.linalg.batches import gather

_RUN_ROWS = 1024
_REDUNDANT = 1e-10  # the share of a variance left unexplained, below which it is rounding


def _given_all(matrix: jax.Array, side: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The last member's residual and variance, given the rest."""
    rest = _given_observations(1, matrix, side)
    return rest[0, 1], rest[0, 0]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class VecchiaPredictor:
    sites: Sites  # the new sites, then the observations, then padding
    response: Any
    noise_factor: Any  # below 1 where a row is the mean of several
    members: Any  # (block, batch, width) rows: observations, `earlier` new sites, and the site
    blocks: Any  # how many are in use
    structure: CovarianceStructure = field(metadata={"static": True})
    earlier: int = field(metadata={"static": True})

    @property
    def new(self) -> Sites:
        return jax.tree.map(lambda array: array[: self._size], self.sites)

    def moments(self, params: Params, one: Callable = _given_all) -> Any:
        """Whatever more `one` gives for each site follows its mean and variance."""
        unexpected, variance, *more = self.errors(params, None, one)
        return site_terms.mean(params, self.new) - unexpected, jnp.maximum(variance, 0.0), *more

    def errors(self, params: Params, values: Any, one: Callable = _given_all) -> tuple:
        """Each new site's residual and variance, given all its neighbours."""
        return self._by_site(partial(self._block, one, *self._prepared(params, values)))

    def block_moments(
        self, params: Params, points: Sites, weights: jax.Array, one: Callable = _given_all
    ) -> Any:
        terms, residual = self._prepared(params, None)

        def block(members: jax.Array) -> tuple:
            old = materialise(gather(terms, members))
            own = gather(points, jnp.minimum(members[:, -1], self._size - 1))
            mean, variance, cross = averaged(self.structure, params, own, weights, old)
            cross = cross.at[:, -1].set(variance)  # the average takes the place of its centre
            matrix = matrices.observed(self.structure, old).at[:, -1].set(cross)
            matrix = matrix.at[:, :, -1].set(cross)
            unexpected, variance, *more = jax.vmap(one)(matrix, gather(residual, members))
            return mean - unexpected, jnp.maximum(variance, 0.0), *more

        return self._by_site(block)

    def draw(self, params: Params, key: jax.Array) -> jax.Array:
        weights, parents, variance, unexpected = self._regressions(params)
        shocks = jnp.sqrt(variance) * jax.random.normal(key, variance.shape) - unexpected
        return site_terms.mean(params, self.new) + solve_in_order(weights, parents, shocks)

    def covariance(self, params: Params) -> jax.Array:
        """(I − W)⁻¹ D (I − W)'⁻¹, for the regressions' weights W and variances D."""
        weights, parents, variance, _ = self._regressions(params)
        rows = jnp.arange(self._size)[:, None]
        lower = jnp.eye(self._size).at[rows, parents].add(-weights, mode="drop")
        root = cholesky.whiten(lower, jnp.diag(jnp.sqrt(variance)))
        return root @ root.T

    def _regressions(self, params: Params) -> tuple[jax.Array, ...]:
        """Each new site on earlier ones: the weights, their rows, the variance and the residual."""
        terms, residual = self._prepared(params, None)
        variances = materialise(matrices.variance(self.structure, params, self.sites))

        def block(members: jax.Array) -> tuple:
            given = partial(_given_observations, self.earlier + 1)
            scales = gather(variances, members[:, -self.earlier - 1 :])
            return _given_earlier(self._block(given, terms, residual, members), scales)

        weights, variance, unexpected = self._by_site(block)
        parents = jnp.asarray(self.members).reshape(self._size, -1)[:, -self.earlier - 1 : -1]
        return weights, parents, jnp.maximum(variance, 0.0), unexpected

    def log_density(self, params: Params, values: jax.Array) -> jax.Array:
        left, variance = self.errors(params, values)
        parts = jnp.log(2 * jnp.pi * variance) + left**2 / variance
        return -jnp.sum(jnp.where(self.new.mask, parts, 0.0)) / 2

    @property
    def _size(self) -> int:
        return self.members.shape[0] * self.members.shape[1]

    def _prepared(self, params: Params, values: Any) -> tuple[matrices.SiteTerms, jax.Array]:
        """Each row's terms and residual. With no `values`, new sites have no noise or residual."""
        terms, new = matrices.site_terms_at(self.structure, params, self.sites), slice(self._size)
        mean = site_terms.mean(params, self.sites)
        response = jnp.asarray(self.response).at[new].set(mean[new] if values is None else values)
        noise = terms.noise * self.noise_factor
        terms = terms._replace(noise=noise.at[new].set(0.0) if values is None else noise)
        return terms, jnp.where(self.sites.mask, response - mean, 0.0)

    def _block(
        self, one: Callable, terms: matrices.SiteTerms, residual: jax.Array, members: Any
    ) -> Any:
        blocks = matrices.observed(self.structure, materialise(gather(terms, members)))
        return jax.vmap(one)(blocks, gather(residual, members))

    def _by_site(self, block: Callable[[jax.Array], tuple]) -> tuple:
        members, block = jnp.asarray(self.members), jax.jit(block)

        def fill(number: jax.Array, results: tuple) -> tuple:
            found = block(members[number])
            return tuple(all.at[number].set(one) for all, one in zip(results, found, strict=True))

        shapes = jax.eval_shape(block, members[0])
        blank = tuple(jnp.zeros((len(members), *x.shape)) for x in shapes)
        results = lax.fori_loop(0, self.blocks, fill, blank)
        return tuple(x.reshape(self._size, *x.shape[2:]) for x in results)


def solve_in_order(weights: jax.Array, parents: jax.Array, shocks: jax.Array) -> jax.Array:
    """The y for which y_i = shock_i + Σ_j w_ij y[parent_ij], with each row after its parents.

    Rows are updated a run at a time, until the run stops changing. It is then exact, and that takes
    few sweeps, since in max-min order a row's parents seldom lie just before it.
    """
    size = len(shocks)
    length = math.gcd(size, _RUN_ROWS)
    parents = jnp.minimum(parents, size)

    def run(number: jax.Array, field: jax.Array) -> jax.Array:
        start = number * length
        w, p, shock = (
            lax.dynamic_slice_in_dim(x, start, length) for x in (weights, parents, shocks)
        )
        inside, outside = (p >= start) & (p < size), shock + jnp.sum(w * gather(field, p), axis=1)
        w, p = jnp.where(inside, w, 0.0), jnp.where(inside, p - start, 0)

        def sweep(state: tuple) -> tuple:
            new = outside + jnp.sum(w * gather(state[0], p), axis=1)
            return new, jnp.any(jnp.abs(new - state[0]) > 0)

        values = lax.while_loop(lambda state: state[1], sweep, (outside, True))[0]
        return lax.dynamic_update_slice_in_dim(field, values, start, 0)

    return lax.fori_loop(0, size // length, run, jnp.zeros(size + 1))[:size]


def _given_observations(count: int, matrix: jax.Array, side: jax.Array) -> jax.Array:
    """The covariance of the last `count` members given the rest, and their residuals beside it."""
    both = jnp.concatenate([matrix[-count:], side[None]]).T
    if count == len(matrix):
        return both
    white = cholesky.whiten(cholesky.factor(matrix[:-count, :-count]), both[:-count])
    return both[-count:] - white[:, :-1].T @ white


def _given_earlier(blocks: jax.Array, scales: jax.Array) -> tuple[jax.Array, ...]:
    """The last site's weights on the others, variance and residual, by Gauss-Jordan elimination.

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
    return rest[:, :last, last], rest[:, last, last], rest[:, last, -1]
