"""Exact prediction, given the parameters. For c a new site's covariances with the observations:

mean = m'β + c'K⁻¹(z − Xβ),      covariance = C(s, s') − c'K⁻¹c'
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covreg_jax.covariances import matrices, site_terms
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.numerics.elementwise import materialise
from covreg_jax.priors.joint import BetaPrior
from covreg_jax.solvers.dense.loo import ExactLoo
from covreg_jax.solvers.latent import dense
from covreg_jax.solvers.latent.conditioning import BLOCK_LIMITS, LatentField, LatentLoo
from covreg_jax.solvers.latent.protocol import field_terms
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.linalg.padding import bucket, padded, padded_size, part_size, rows_by_group
from covreg_jax.solvers.protocol import (
    BlockLimits,
    Conditioner,
    HeldOut,
    LeaveOut,
    LikelihoodRatio,
    State,
)

_TILE_ROWS = 256  # whose covariances with the observations stay in the cache
# From c by observation and new site, and a size: c'K⁻¹(z − Xβ), and c'K⁻¹c in sets of that size.
Regression = Callable[[Float[Array, "n m"], int], tuple[Float[Array, " m"], Array]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseProcess:
    """The observations and the new sites of one group."""

    sites: Sites
    response: Any
    new: Sites
    structure: CovarianceStructure = field(metadata={"static": True})
    points: int = field(metadata={"static": True})  # of each target

    def moments(self, params: Params, state: State) -> tuple[jax.Array, jax.Array]:
        (old, regression), size = self._regression(params, state), self.points
        new = matrices.site_terms_at(self.structure, params, self.new)
        variance = matrices.variance(self.structure, params, self.new)

        def tile(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
            cross = matrices.cross(self.structure, old, materialise(new.at(rows.ravel())))
            shift, explained = regression(cross, size)
            here = materialise(new.at(rows)) if size > 1 else None
            prior = matrices.cross(self.structure, here, here) if here else variance[rows, None]
            return shift, prior - explained.reshape(prior.shape)

        def unless_padding(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
            blank = (jnp.zeros(rows.size), jnp.zeros((*rows.shape, size)))
            return jax.lax.cond(jnp.asarray(self.new.mask)[rows].any(), tile, lambda _: blank, rows)

        count = len(variance) // size
        targets = min(count, max(_TILE_ROWS >> (size - 1).bit_length(), 1))
        tiles = jnp.arange(len(variance)).reshape(-1, targets, size)
        shift, covariance = jax.lax.map(unless_padding, tiles)
        mean = site_terms.mean(params, self.new) + shift.ravel()
        return mean.reshape(count, size), covariance.reshape(count, size, size)

    def draws(
        self, params: Params, state: State, key: jax.Array, count: int
    ) -> tuple[jax.Array, jax.Array]:
        mean, covariance = self.joint(params, state)
        root = cholesky.square_root(covariance, matrices.variance(self.structure, params, self.new))
        return mean, root @ jax.random.normal(key, (len(mean), count))

    def covariance(self, params: Params, state: State) -> jax.Array:
        return self.joint(params, state)[1]

    def joint(self, params: Params, state: State) -> tuple[jax.Array, jax.Array]:
        old, regression = self._regression(params, state)
        new = matrices.site_terms_at(self.structure, params, self.new)
        shift, explained = regression(matrices.cross(self.structure, old, new), len(new.noise))
        covariance = matrices.cross(self.structure, new, new) - explained[0]
        return site_terms.mean(params, self.new) + shift, covariance

    def _regression(self, params: Params, state: State) -> tuple[matrices.SiteTerms, Regression]:
        old = matrices.site_terms_at(self.structure, params, self.sites)
        chol = cholesky.factor(matrices.observed(self.structure, old))
        residual = self.response - site_terms.mean(params, self.sites)
        residual = cholesky.whiten(chol, jnp.where(self.sites.mask, residual, 0)[:, None])[:, 0]
        # Over many tiles, products with the inverse factor beat triangular solves.
        many = len(self.new.mask) > 2 * len(chol)
        inverse_chol = cholesky.whiten(chol, jnp.eye(len(chol))) if many else None

        def regression(cross: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
            if size == 1 and inverse_chol is not None:
                return cholesky.whitened_sums(inverse_chol, cross, residual)
            white = cholesky.whiten(chol, cross)
            return residual @ white, _products(white, white, size)

        return old, regression


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseLatentProcess(DenseProcess):
    """Ω⁻¹μ and (Ω + W⁻¹)⁻¹ stand for K⁻¹(z − Xβ) and K⁻¹, with μ the field's posterior mean.

    `response` has each observation's place in the state.
    """

    def _regression(self, params: Params, state: State) -> tuple[matrices.SiteTerms, Regression]:
        precision, weights = jnp.where(self.sites.mask, state[self.response].T, 0.0)
        old = field_terms(self.structure, params, self.sites)
        inverse, _ = dense.inverse_and_log_det(matrices.observed(self.structure, old))
        posterior, _ = dense.inverse_and_log_det(inverse + jnp.diag(precision))
        explained = dense.explained(posterior, precision)

        def regression(cross: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
            cross = materialise(cross)
            return weights @ cross, _products(cross, explained @ cross, size)

        return old, regression


def _products(left: jax.Array, right: jax.Array, size: int) -> jax.Array:
    """The blocks of this size on the diagonal of left'right."""
    if size == 1:
        return jnp.ones(len(left)) @ (left * right)
    return jnp.einsum("nbj,nbk->bjk", *(x.reshape(len(x), -1, size) for x in (left, right)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _HeldOut:
    process: DenseProcess
    values: Any

    def scored(self, params: Params) -> tuple[jax.Array, jax.Array]:
        (mean, covariance), new = self.process.joint(params, None), self.process.new
        noise = jnp.where(new.mask, self.process.structure.family.noise(params, new), 1.0)
        chol = cholesky.factor(covariance + jnp.diag(noise))
        white = cholesky.whiten(chol, jnp.where(new.mask, self.values - mean, 0.0)[:, None])
        constant = jnp.sum(new.mask) * jnp.log(2 * jnp.pi)
        log_density = -(cholesky.log_determinant(chol) + jnp.sum(white**2) + constant) / 2
        return log_density, jnp.stack([mean, jnp.diagonal(covariance).clip(0) + noise])


class DenseKriging:
    block_limits = BlockLimits()

    def __init__(
        self,
        structure: CovarianceStructure,
        sites: Sites,
        response: np.ndarray,
        group_sizes: np.ndarray | None,
    ) -> None:
        self._structure, self._sites, self._response = structure, sites, response
        self._groups, self._sizes = rows_by_group(sites.group), group_sizes
        sizes = map(len, self._groups.values()) if group_sizes is None else group_sizes
        self._size = padded_size(int(max(sizes)))

    def conditioner(self, draw_field: bool = False) -> Conditioner | None:
        return None

    def marginal(
        self, new: Sites, points: Sites | None = None, enclosed: int = 0
    ) -> Iterator[tuple[np.ndarray, DenseProcess]]:
        groups, points = rows_by_group(new.group), points or new
        each = len(points.mask) // len(new.mask)
        size = part_size(max(map(len, groups.values())), each)
        for label, rows in groups.items():
            for part in np.split(rows, range(size, len(rows), size)):
                yield part, self._process(label, points.take(padded(part, size, each)), each)

    def joint(self, new: Sites) -> Iterator[tuple[np.ndarray, DenseProcess]]:
        groups = rows_by_group(new.group)
        largest = max(map(len, groups.values()))
        size = min(bucket(largest), -(-largest // _TILE_ROWS) * _TILE_ROWS)
        for label, rows in groups.items():
            yield rows, self._process(label, new.take(padded(rows, size)), 1)

    def held_out(self, new: Sites, values: np.ndarray) -> Iterator[tuple[np.ndarray, HeldOut]]:
        for rows, process in self.joint(new):
            yield rows, _HeldOut(process, np.resize(values[rows], len(process.new.mask)))

    def leave_out(self, block: np.ndarray | None, prior: BetaPrior) -> LeaveOut:
        return ExactLoo.of(self._structure, self._sites, self._response, block, prior)

    def _process(self, label: int, new: Sites, points: int) -> DenseProcess:
        rows = self._rows(label)
        observed = (self._sites.take(rows), self._response[rows])
        return DenseProcess(*observed, new, self._structure, points)

    def _rows(self, label: int) -> np.ndarray:
        return padded(self._groups.get(label, np.arange(0)), self._size)


class DenseLatentKriging(DenseKriging):
    block_limits = BLOCK_LIMITS

    def __init__(
        self,
        structure: CovarianceStructure,
        sites: Sites,
        response: np.ndarray,
        group_sizes: np.ndarray | None,
        prepare: Callable[..., dense.DenseLatent],
    ) -> None:
        super().__init__(structure, sites, response, group_sizes)
        self._prepare = prepare

    def conditioner(self, draw_field: bool = False) -> Conditioner:
        return LatentField(self._system, draw_field)

    def held_out(self, new: Sites, values: np.ndarray) -> Iterator[tuple[np.ndarray, HeldOut]]:
        return LikelihoodRatio.of(self._prepare, self._sites, self._response, new, values)

    def leave_out(self, block: np.ndarray | None, prior: BetaPrior) -> LeaveOut:
        return LatentLoo.of(self._system, block, prior)

    @cached_property
    def _system(self) -> dense.DenseLatent:
        return self._prepare(self._sites, self._response, self._sizes)

    @cached_property
    def _places(self) -> np.ndarray:
        return np.argsort(self._system.source)[-len(self._response) :]

    def _process(self, label: int, new: Sites, points: int) -> DenseProcess:
        rows = self._rows(label)
        observed = (self._sites.take(rows), self._places[rows])
        return DenseLatentProcess(*observed, new, self._structure, points)
