"""The correlated nuggets of several responses that were measured on one sample."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from covreg_jax.components.coregionalisation import Coregionalisation
from covreg_jax.covariances import site_terms
from covreg_jax.covariances.component import Axes, Component, Labels
from covreg_jax.covariances.levels import LevelTerms
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.priors.blocks import Block
from covreg_jax.priors.defaults import PriorInputs
from covreg_jax.priors.joint import Ties
from covreg_jax.util.part_names import NUGGET, loading

_SHARING = Coregionalisation("nugget_ratio", "nugget_correlation", "tau2")


@dataclass(frozen=True)
class SharedNugget(Component):
    """C(s, s') = τ(s) τ(s') R_jk for the responses j and k of one sample, and otherwise 0.

    A site whose loading is 1 has its whole nugget here. With 0, the family gives it, alone.
    """

    name: str = NUGGET

    @classmethod
    def of(cls, model: Any) -> list["SharedNugget"]:
        return [cls()] if len(model.responses) > 1 else []

    def site_terms(self, structure: Any, params: Params, sites: Sites) -> LevelTerms:
        first = site_terms.log_linear(params.tau2, params.zeta, sites.designs["nugget"])
        sd = sites.designs[loading(NUGGET)][..., 0] * jnp.sqrt(first)
        loadings = (sd * each for each in _SHARING.loadings(params, sites))
        return LevelTerms.of(sites, sites.label("sample"), loadings)

    def variance(self, structure: Any, params: Params, sites: Sites) -> jax.Array:
        return sites.designs[loading(NUGGET)][..., 0] * site_terms.nugget(params, sites)

    def between(self, structure: Any, left: Any, right: Any, offset: list[jax.Array]) -> jax.Array:
        return left.against(right)

    def parameters(self, structure: Any, labels: Labels) -> dict[str, Axes]:
        return _SHARING.parameters(labels)

    def prior_blocks(self, inputs: PriorInputs) -> dict[str, Block]:
        return _SHARING.prior_blocks(inputs, inputs.structure.family.prior_blocks(inputs)["tau2"])

    def ties(self, inputs: PriorInputs, blocks: dict[str, Block]) -> Ties:
        return Ties(ratios=((_SHARING.ratio, _SHARING.variance),))
