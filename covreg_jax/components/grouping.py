"""Random intercepts and slopes: (1 + x | group) in the mean's formula."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.components.field import LOG_VARIANCE_SD
from covreg_jax.covariances.component import Axes, Labels, LevelTerms, LowRank
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.priors.blocks import Block, Correlations, CovarianceMatrix, Positive, Shrinking
from covreg_jax.priors.defaults import PriorInputs
from covreg_jax.priors.standardisation import Standardiser
from covreg_jax.util import part_names

if TYPE_CHECKING:
    from covreg_jax.model.specification import Specification


@dataclass(frozen=True)
class Grouping(LowRank):
    """Each level has its own coefficients b ~ N(0, G) for the design z, so that

        C(s, s') = z(s)'G z(s') where s and s' share a level, and otherwise 0.

    The parameter is G's only element, its diagonal, or, if the terms are `correlated`, all of it.
    """

    correlated: bool
    independent: ClassVar[bool] = True

    @classmethod
    def of(cls, model: "Specification") -> list["Grouping"]:
        return [cls(name, correlated) for name, correlated in model.groupings.items()]

    @property
    def spatial(self) -> bool:
        return False

    @property
    def parameter(self) -> str:
        return f"sigma2_{self.name}"

    def root(self, params: Params) -> jax.Array:
        value = jnp.asarray(params.as_dict()[self.parameter])
        return jnp.linalg.cholesky(value) if value.ndim == 2 else jnp.diag(jnp.sqrt(value.ravel()))

    def site_terms(
        self, structure: CovarianceStructure, params: Params, sites: Sites
    ) -> LevelTerms:
        return LevelTerms.of(sites, self.labels(sites), (self.design(sites) @ self.root(params)).T)

    def variance(self, structure: CovarianceStructure, params: Params, sites: Sites) -> jax.Array:
        return ((self.design(sites) @ self.root(params)) ** 2).sum(axis=-1)

    def between(
        self, structure: CovarianceStructure, left: Any, right: Any, offset: list[jax.Array]
    ) -> jax.Array:
        return left.against(right)

    def labels(self, sites: Sites) -> Any:
        """From 0 for the fitted levels. A row with no level has a negative one to itself."""
        return sites.label(part_names.level(self.name))

    def levels(self, sites: Sites) -> np.ndarray:
        return self.labels(sites)[:, None]

    def neighborhood(self, sites: Sites) -> Sites:
        return sites._replace(group=self.labels(sites))

    def parameters(self, structure: CovarianceStructure, labels: Labels) -> dict[str, Axes]:
        terms = labels.columns[part_names.loading(self.name)]
        axes = [f"term_{self.name}", f"other_term_{self.name}"][: self._dimensions(len(terms))]
        return {self.parameter: dict.fromkeys(axes, terms)}

    def prior_blocks(self, inputs: PriorInputs) -> dict[str, Block]:
        """Correlated slopes are centred, so that the prior does not depend on their origins."""
        design, stated = self.design(inputs.sites), inputs.priors.stated("groups")
        count = design.shape[1]
        scales, matrix = np.empty(count), np.eye(count)
        for span, rows, variance in inputs.by_response(part_names.loading(self.name)):
            own = design[rows, span]
            if own.size and self.correlated and stated is None and (own[:, 0] == 1).all():
                slopes = np.arange(1, own.shape[1])
                matrix[span, span] = Standardiser.learn(
                    own, slopes, centre=True, whiten=True
                ).linear
            scales[span] = variance / np.mean((own @ matrix[span, span]) ** 2, axis=0)
        typical = scales if count > 1 else scales[0]
        variances = (
            Shrinking(typical) if stated is None else Positive(typical, LOG_VARIANCE_SD, stated)
        )
        if self._dimensions(count) < 2:
            return {self.parameter: variances}
        return {self.parameter: CovarianceMatrix(variances, Correlations(count), matrix)}

    def _dimensions(self, terms: int) -> int:
        return 0 if terms == 1 else 1 + self.correlated
