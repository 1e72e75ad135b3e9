"""Kriging beside random effects b whose posterior, N(b̂, V), comes with the parameters.

Given b, a site's kriging error is w'(r − Zb), for the contrast w over its neighbours and itself.
So b̂ acts as an offset, and the variance grows by h'Vh, with h = Z'w.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import jax
import jax.numpy as jnp

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.linalg.batches import gather
from covreg_jax.solvers.vecchia.effects.coefficients import Coefficients, Effects, variance_of
from covreg_jax.solvers.vecchia.kriging import VecchiaPredictor

_SITES_AT_ONCE = 32


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GroupedPredictor:
    """With no observations there is no posterior, and every level is new."""

    plain: VecchiaPredictor
    coefficients: Coefficients = field(metadata={"static": True})

    @property
    def structure(self) -> CovarianceStructure:
        return self.plain.structure

    @property
    def new(self) -> Sites:
        return self.plain.new

    def moments(self, params: Params) -> tuple[jax.Array, jax.Array]:
        mean, variance, contrasts = self._given(params).moments(params, with_contrast)
        return mean, variance + self._variances(params, contrasts)

    def block_moments(
        self, params: Params, points: Sites, weights: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        points = self.coefficients.given(points, Effects.among(params).mean)
        found = self._given(params).block_moments(params, points, weights, with_contrast)
        return found[0], found[1] + self._variances(params, found[2])

    def draw(self, params: Params, key: jax.Array) -> jax.Array:
        """New levels are drawn whole, since their rows may lie too far apart to be neighbours."""
        given, (first, *keys) = self._given(params), jax.random.split(key, 1 + len(self._groupings))
        new, rest = given.new, self.coefficients.rest(self.structure)
        values = replace(given, structure=rest).draw(params, first)
        for each, own in zip(self._groupings, keys, strict=True):
            level = jnp.unique(each.labels(new), size=len(values), return_inverse=True)[1]
            loadings = each.design(new) @ each.root(params)
            values += (loadings * jax.random.normal(own, loadings.shape)[level]).sum(axis=1)
        return values

    def covariance(self, params: Params) -> jax.Array:
        given, on_observations = (
            self._given(params),
            partial(with_contrast, skip=self.plain.earlier),
        )
        spread = self._spread(params, given.moments(params, on_observations)[2])
        return given.covariance(params) + spread @ spread.T

    def log_density(self, params: Params, values: jax.Array) -> jax.Array:
        """The errors have the covariance D + HVH'."""
        left, variance, contrasts = self._given(params).errors(params, values, with_contrast)
        mask = self.new.mask
        weight = jnp.where(mask, 1 / jnp.sqrt(variance), 0.0)
        spread, white = weight[:, None] * self._spread(params, contrasts), weight * left
        white = jnp.where(mask, white, 0.0)
        chol = cholesky.factor(jnp.eye(spread.shape[1]) + spread.T @ spread)
        explained = cholesky.whiten(chol, spread.T @ white[:, None])
        log_det = jnp.where(mask, jnp.log(2 * jnp.pi * variance), 0.0).sum()
        return (
            -(log_det + cholesky.log_determinant(chol) + white @ white - (explained**2).sum()) / 2
        )

    @property
    def _groupings(self) -> tuple:
        return self.coefficients.groupings

    @property
    def _members(self) -> jax.Array:
        return jnp.asarray(self.plain.members).reshape(-1, self.plain.members.shape[-1])

    def _given(self, params: Params) -> VecchiaPredictor:
        sites = self.coefficients.given(self.plain.sites, Effects.among(params).mean)
        return replace(self.plain, sites=sites)

    def _variances(self, params: Params, contrasts: jax.Array) -> jax.Array:
        root, entries = Effects.among(params).root, self.coefficients.entries(self.plain.sites)
        covariance = root @ root.T
        return jax.lax.map(
            lambda each: variance_of(covariance, gather(entries, each[0]), each[1]),
            (self._members, contrasts),
            batch_size=_SITES_AT_ONCE,
        )

    def _spread(self, params: Params, contrasts: jax.Array) -> jax.Array:
        """H times the root of V."""
        place, value = gather(self.coefficients.entries(self.plain.sites), self._members)
        rows, blank = jnp.arange(len(place)), jnp.zeros((len(place), self.coefficients.size))
        summed = blank.at[rows[:, None, None], place].add(contrasts[..., None] * value)
        return summed @ Effects.among(params).root


def with_contrast(matrix: jax.Array, side: jax.Array, skip: int = 0) -> tuple[jax.Array, ...]:
    """The last member's residual, variance and contrast, given all but `skip` just before it."""
    count = len(matrix) - 1 - skip
    chol = cholesky.factor(matrix[:count, :count])
    white = cholesky.whiten(chol, matrix[:count, -1:])
    weights = cholesky.whiten(chol, white, transpose=True)[:, 0]
    contrast = jnp.concatenate([-weights, jnp.zeros(skip), jnp.ones(1)])
    return contrast @ side, matrix[-1, -1] - (white**2).sum(), contrast
