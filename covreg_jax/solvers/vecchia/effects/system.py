"""The likelihood of K + ZRR'Z', by Woodbury's identity, with Vecchia's approximation of K."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from covreg_jax.covariances import site_terms
from covreg_jax.covariances.matrices import site_terms_at
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.runtime.jobs import Shards
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.vecchia.effects.coefficients import Coefficients, Effects
from covreg_jax.solvers.vecchia.effects.gram import grams
from covreg_jax.solvers.vecchia.system import VecchiaSystem


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GroupedSystem:
    rest: VecchiaSystem  # of the other components
    structure: CovarianceStructure = field(metadata={"static": True})
    coefficients: Coefficients = field(metadata={"static": True})

    @property
    def sites(self) -> Sites:
        return self.rest.sites

    @property
    def response(self) -> Any:
        return self.rest.response

    @property
    def shards(self) -> Shards | None:
        return self.rest.shards

    def on(self, mesh: Any) -> "GroupedSystem":
        return replace(self, rest=self.rest.on(mesh))

    def gram(self, params: Params, columns: jax.Array) -> tuple[jax.Array, jax.Array]:
        """With LL' = I + R'Z'K⁻¹ZR and W = L⁻¹R'Z'K⁻¹B: log |K| + log |LL'|, and B'K⁻¹B − W'W."""
        log_det, gram, chol, white = self._factored(params, self.sites, columns)
        return log_det + cholesky.log_determinant(chol), gram - white.T @ white

    def effects(self, params: Params, used: Any = True) -> Effects:
        """Given β and the rows that are `used`, b has the mean RL'⁻¹W and the root RL'⁻¹."""
        sites = self.sites._replace(mask=self.sites.mask & used)
        residual = self.response - site_terms.mean(params, sites)
        _, _, chol, white = self._factored(params, sites, residual[:, None])
        inverse = cholesky.whiten(chol, jnp.eye(len(chol)), transpose=True)
        root = self.coefficients.times_root(params, inverse)
        return Effects(root @ white[:, 0], root)

    def _factored(self, params: Params, sites: Sites, columns: jax.Array) -> tuple[jax.Array, ...]:
        coefficients = self.coefficients
        log_det, gram, sides, square = self.rest.over_shards(
            partial(grams, coefficients.size),
            site_terms_at(self.rest.structure, params, sites),
            jnp.where(sites.mask[:, None], columns, 0.0),
            coefficients.entries(sites),
        )
        scaled = partial(coefficients.times_root, params, transpose=True)
        chol = cholesky.factor(jnp.eye(len(square)) + scaled(scaled(square).T))
        return log_det, gram, chol, cholesky.whiten(chol, scaled(sides))
