"""Exact prediction, given the parameters."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covreg_jax.covariances import blocks, matrices, site_terms
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.numerics.fusion import materialise
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.linalg.padding import bucket, padded, padded_size, rows_by_group

_PART_ROWS = 4096
_TILE_ROWS = 256  # whose covariances with the observations stay in the cache
_TILE_BLOCKS = 8


class DenseKriging:
    def __init__(
        self,
        structure: CovarianceStructure,
        sites: Sites,
        response: np.ndarray,
        group_sizes: int | None = None,
    ) -> None:
        self._structure, self._sites, self._response = structure, sites, response
        self._groups = rows_by_group(sites.group)
        self._size = padded_size(group_sizes or max(map(len, self._groups.values()), default=0))

    def marginal(self, new: Sites) -> Iterator[tuple[np.ndarray, "DensePredictor"]]:
        groups = rows_by_group(new.group)
        size = min(bucket(max(map(len, groups.values()))), _PART_ROWS)
        for label, rows in groups.items():
            for start in range(0, len(rows), size):
                part = rows[start : start + size]
                yield part, self._predictor(label, new.take(padded(part, size)))

    def joint(self, new: Sites) -> Iterator[tuple[np.ndarray, "DensePredictor"]]:
        groups = rows_by_group(new.group)
        largest = max(map(len, groups.values()))
        size = min(bucket(largest), -(-largest // _TILE_ROWS) * _TILE_ROWS)
        for label, rows in groups.items():
            yield rows, self._predictor(label, new.take(padded(rows, size)))

    def _predictor(self, label: int, new: Sites) -> "DensePredictor":
        rows = padded(self._groups.get(label, np.arange(0)), self._size)
        return DensePredictor(self._sites.take(rows), self._response[rows], new, self._structure)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DensePredictor:
    """The observations and the new sites of one group."""

    sites: Sites
    response: Any
    new: Sites
    structure: CovarianceStructure = field(metadata={"static": True})

    def moments(self, params: Params) -> tuple[Float[Array, " new"], Float[Array, " new"]]:
        """m'β + c'K⁻¹(z − Xβ) and C(s, s) − c'K⁻¹c, for c a site's covariances with the data."""
        old, new, chol, residual = self._prepared(params)
        count = len(self.new.mask)
        # Over many tiles, products with the inverse factor beat triangular solves.
        inverse_chol = cholesky.whiten(chol, jnp.eye(len(chol))) if count > len(chol) else None

        def tile(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
            cross = matrices.cross(self.structure, old, materialise(new.at(rows)))
            if inverse_chol is not None:
                return cholesky.whitened_sums(inverse_chol, cross, residual)
            white = cholesky.whiten(chol, cross)
            return residual @ white, jnp.ones(len(chol)) @ (white * white)

        def unless_padding(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
            real = jnp.asarray(self.new.mask)[rows].any()
            return jax.lax.cond(real, tile, lambda rows: (jnp.zeros(len(rows)),) * 2, rows)

        tiles = jnp.arange(count).reshape(-1, min(count, _TILE_ROWS))
        shift, explained = jax.lax.map(unless_padding, tiles)
        variance = matrices.variance(self.structure, params, self.new) - explained.ravel()
        return site_terms.mean(params, self.new) + shift.ravel(), jnp.maximum(variance, 0.0)

    def block_moments(
        self, params: Params, points: Sites, weights: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        old, _, chol, residual = self._prepared(params)
        tiles = jax.tree.map(lambda x: x.reshape(-1, _TILE_BLOCKS, *x.shape[1:]), points)
        mean, variance, cross = jax.lax.map(
            lambda tile: blocks.averaged(self.structure, params, tile, weights, old), tiles
        )
        white = cholesky.whiten(chol, cross.reshape(-1, len(chol)).T)
        variance = variance.ravel() - jnp.sum(white * white, axis=0)
        return mean.ravel() + residual @ white, jnp.maximum(variance, 0.0)

    def covariance(self, params: Params) -> jax.Array:
        return self._joint(params)[1]

    def draw(self, params: Params, key: jax.Array) -> jax.Array:
        mean, cov, _ = self._joint(params)
        # The process at repeated or very close sites has no Cholesky factor, and gets no jitter.
        return mean + cholesky.symmetric_root(cov) @ jax.random.normal(key, mean.shape)

    def log_density(self, params: Params, values: jax.Array) -> jax.Array:
        return self.scored(params, values)[2]

    def scored(self, params: Params, values: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The means and variances of new observations, and the joint log density of `values`."""
        mean, cov, noise = self._joint(params)
        chol = cholesky.factor(cov + jnp.diag(noise))
        white = cholesky.whiten(chol, jnp.where(self.new.mask, values - mean, 0.0)[:, None])
        constant = jnp.sum(self.new.mask) * jnp.log(2 * jnp.pi)
        log_density = -(cholesky.log_determinant(chol) + jnp.sum(white**2) + constant) / 2
        return mean, jnp.maximum(jnp.diagonal(cov), 0.0) + noise, log_density

    def _prepared(
        self, params: Params
    ) -> tuple[matrices.SiteTerms, matrices.SiteTerms, jax.Array, jax.Array]:
        """Both sets of local terms, the observations' factor, and their whitened residuals."""
        old = matrices.site_terms_at(self.structure, params, self.sites)
        chol = cholesky.factor(matrices.observed(self.structure, old))
        residual = jnp.where(
            self.sites.mask, self.response - site_terms.mean(params, self.sites), 0
        )
        new = matrices.site_terms_at(self.structure, params, self.new)
        return old, new, chol, cholesky.whiten(chol, residual[:, None])[:, 0]

    def _joint(self, params: Params) -> tuple[jax.Array, jax.Array, jax.Array]:
        old, new, chol, residual = self._prepared(params)
        white = cholesky.whiten(chol, matrices.cross(self.structure, old, new))
        cov = matrices.cross(self.structure, new, new) - white.T @ white
        return site_terms.mean(params, self.new) + residual @ white, cov, new.noise
