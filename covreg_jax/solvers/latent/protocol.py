"""What a solver offers to a family whose field cannot be integrated out in closed form.

With Ω the field's covariance and W a diagonal of precisions, which may be negative, the field has
the posterior covariance Σ = (Ω⁻¹ + W)⁻¹.
"""

from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from covreg_jax.covariances import matrices
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.solvers.protocol import State

JITTER = 1e-6  # the share of its diagonal that Ω is given besides, so that it has an inverse


class Solved(NamedTuple):
    """For columns B. An iterative solver takes one step toward ΣB from its last `work`."""

    log_det: Float[Array, ""]  # log |I + ΩW|
    variance: Float[Array, " n"]  # the diagonal of Σ
    solution: Float[Array, "n k"]  # S = ΣB
    gram: Float[Array, "k k"]  # S'Ω⁻¹S
    step: Float[Array, "n k"]  # by which S has just moved: zero if it is exact
    work: Any


class LatentSystem(Protocol):
    """Observations arranged for inference on the field: a pytree, which may reorder and pad."""

    tolerance: ClassVar[float]  # in posterior sds, to which a gradient's fixed point is found

    @property
    def structure(self) -> CovarianceStructure: ...

    @property
    def sites(self) -> Sites: ...

    @property
    def response(self) -> Any: ...

    @property
    def source(self) -> Any:
        """The number that each row was given with, or −1 for padding."""

    def field(self, params: Params) -> Any:
        """Ω, as a pytree of arrays that are differentiable in the parameters."""

    def begin(self, field: Any, columns: int) -> tuple[Any, Any]:
        """What `solve` needs of Ω, and its first `work`."""

    def solve(
        self, prepared: Any, precision: Float[Array, " n"], columns: Float[Array, "n k"], work: Any
    ) -> Solved: ...

    def gradient(
        self, field: Any, precision: Float[Array, " n"], work: Any, mix: Float[Array, "k k"]
    ) -> Any:
        """The gradient in `field` of log |I + ΩW| + tr(C'Ω⁻¹C), with C = S · mix held fixed."""

    def state(self, precision: Float[Array, " n"], solved: Solved, key: jax.Array) -> State:
        """All that kriging needs of the posterior whose mean is S's only column."""


def field_terms(
    structure: CovarianceStructure, params: Params, sites: Sites, jitter: float = JITTER
) -> matrices.SiteTerms:
    """The terms of Ω. A nugget is no part of it: it belongs to each row's likelihood."""
    added = jitter * matrices.variance(structure, params, sites) + 1e-300
    terms = matrices.site_terms_at(structure, params, sites)
    return terms._replace(noise=jnp.where(sites.mask, added, 1.0))
