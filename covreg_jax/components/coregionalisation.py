"""How several responses share a component, whose variance is that of the first response.

With the ratios v of their variances to the first's, and their correlations R, the covariance of
the responses j and k is multiplied by √(v_j v_k) R_jk: the intrinsic coregionalisation model.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances.component import Axes, Labels
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.priors.blocks import Block, Correlations
from covreg_jax.priors.defaults import PriorInputs


class Coregionalisation(NamedTuple):
    """The names of v and R, and of the first response's variance."""

    ratio: str
    correlation: str
    variance: str

    def loadings(self, params: Params, sites: Sites) -> tuple[jax.Array, ...]:
        """Row j of the `factor` for each site's response j."""
        return tuple(self.factor(params)[sites.label("response")].T)

    def factor(self, params: Params, less: jax.Array | None = None) -> jax.Array:
        """diag(√v) L, where LL' is R, or R − less · I."""
        values = params.as_dict()
        sds = jnp.sqrt(jnp.append(1.0, values[self.ratio]))
        factor = Correlations(len(sds)).factor(values[self.correlation])
        if less is not None:
            factor = jnp.linalg.cholesky(factor @ factor.T - less * jnp.eye(len(sds)))
        return sds[:, None] * factor

    def parameters(self, labels: Labels) -> dict[str, Axes]:
        names = labels.responses
        pairs = [f"{names[j]},{names[k]}" for k, j in np.transpose(np.tril_indices(len(names), -1))]
        return {self.ratio: {"response": names[1:]}, self.correlation: {"response_pair": pairs}}

    def prior_blocks(self, inputs: PriorInputs, first: Any) -> dict[str, Block]:
        """Each variance has the prior of the `first`, in its own response's units."""
        typical = first.typical * inputs.variances[1:] / inputs.variance
        correlations = Correlations(len(inputs.variances))
        return {self.ratio: replace(first, typical=typical), self.correlation: correlations}
