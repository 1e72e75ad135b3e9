"""How several responses share a component, whose variance is that of the first response.

With the ratios v of their variances to the first's, and their correlations R, the covariance of
the responses j and k is multiplied by √(v_j v_k) R_jk: the intrinsic coregionalisation model.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances import site_terms
from covreg_jax.covariances.component import Axes, Component, Labels, LevelTerms, product
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.priors.blocks import Block, Correlations
from covreg_jax.priors.defaults import PriorInputs
from covreg_jax.priors.joint import Ties
from covreg_jax.util.part_names import NUGGET, level, loading

if TYPE_CHECKING:
    from covreg_jax.model.specification import Specification


class Coregionalisation(NamedTuple):
    """The names of v and R, and of the first response's variance."""

    ratio: str
    correlation: str | None  # None where R is the identity
    variance: str

    def loadings(self, params: Params, sites: Sites) -> tuple[jax.Array, ...]:
        """Row j of the `factor` for each site's response j."""
        return tuple(self.factor(params)[sites.label("response")].T)

    def factor(self, params: Params, less: jax.Array | None = None) -> jax.Array:
        """diag(√v) L, where LL' is R, or R − less · I."""
        values = params.as_dict()
        sds = jnp.sqrt(jnp.append(1.0, values[self.ratio]))
        if self.correlation is None:
            return jnp.diag(sds)
        factor = Correlations(len(sds)).factor(values[self.correlation])
        if less is not None:
            factor = jnp.linalg.cholesky(factor @ factor.T - less * jnp.eye(len(sds)))
        return sds[:, None] * factor

    def parameters(self, labels: Labels) -> dict[str, Axes]:
        names = labels.responses
        pairs = [f"{names[j]},{names[k]}" for k, j in np.transpose(np.tril_indices(len(names), -1))]
        found: dict[str, Axes] = {self.ratio: {"response": names[1:]}}
        return found | ({self.correlation: {"response_pair": pairs}} if self.correlation else {})

    def prior_blocks(self, inputs: PriorInputs, first: Any) -> dict[str, Block]:
        """Each variance has the prior of the `first`, in its own response's units."""
        typical = first.typical * inputs.variances[1:] / inputs.variance
        found, count = {self.ratio: replace(first, typical=typical)}, len(inputs.variances)
        return found | ({self.correlation: Correlations(count)} if self.correlation else {})


_SHARING = Coregionalisation("nugget_ratio", "nugget_correlation", "tau2")


@dataclass(frozen=True)
class SharedNugget(Component):
    """C(s, s') = τ(s) τ(s') R_jk for the responses j and k of one sample, and otherwise 0.

    A site whose loading is 1 has its nugget here, but for the family's `unshared` part. With 0, the
    family gives all of it, alone.
    """

    responses: tuple[int, ...]  # those that have a nugget, which a site's `nugget_place` counts
    name: str = NUGGET

    @classmethod
    def of(cls, model: "Specification") -> list["SharedNugget"]:
        return [cls(model.with_nugget)] if len(model.with_nugget) > 1 else []

    def site_terms(
        self, structure: CovarianceStructure, params: Params, sites: Sites
    ) -> LevelTerms:
        loadings = _loadings(structure, params, sites)
        return LevelTerms.of(sites, sites.label(level(NUGGET)), loadings)

    def variance(self, structure: CovarianceStructure, params: Params, sites: Sites) -> jax.Array:
        return product(loadings := _loadings(structure, params, sites), loadings)

    def between(
        self,
        structure: CovarianceStructure,
        left: LevelTerms,
        right: LevelTerms,
        offset: list[jax.Array],
    ) -> jax.Array:
        return left.against(right)

    def parameters(self, structure: CovarianceStructure, labels: Labels) -> dict[str, Axes]:
        names = [labels.responses[k] for k in self.responses]
        found = _SHARING.parameters(labels._replace(responses=names))
        if names == labels.responses:
            return found
        return {n: {f"nugget_{a}": x for a, x in axes.items()} for n, axes in found.items()}

    def prior_blocks(self, inputs: PriorInputs) -> dict[str, Block]:
        first = inputs.structure.family.prior_blocks(inputs)["tau2"]
        variances = inputs.variances[list(self.responses)]
        return _SHARING.prior_blocks(inputs._replace(variances=variances), first)

    def ties(self, inputs: PriorInputs, blocks: dict[str, Block]) -> Ties:
        return Ties(ratios=((_SHARING.ratio, _SHARING.variance),))


def _loadings(structure: CovarianceStructure, params: Params, sites: Sites) -> tuple:
    first = site_terms.nugget(params, sites)
    sd = sites.designs[loading(NUGGET)][..., 0] * jnp.sqrt(first)
    factor = _SHARING.factor(params, structure.family.unshared(params))
    return tuple(sd * each for each in factor[sites.label("nugget_place")].T)
