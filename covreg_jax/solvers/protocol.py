"""What a solver offers. Hosts arrange the rows once; the pytrees that result are pure JAX."""

from collections.abc import Iterator
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances import site_terms
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure


class System(Protocol):
    """Observations arranged for the likelihood: a pytree, which may reorder and pad them."""

    @property
    def sites(self) -> Sites: ...

    @property
    def response(self) -> Any: ...

    @property
    def seconds(self) -> float:
        """Roughly what one likelihood takes on one core, from the shapes alone."""

    @property
    def spread(self) -> bool:
        """Whether `gram` divides its own work among the devices."""

    def gram(self, params: Params, columns: jax.Array) -> tuple[jax.Array, jax.Array]:
        """log |K| and B'K⁻¹B, for columns B with a row for each of `sites`."""


class Predictor(Protocol):
    """New sites, perhaps padded at the end, with the observations that inform them: a pytree."""

    @property
    def new(self) -> Sites: ...

    def moments(self, params: Params) -> tuple[jax.Array, jax.Array]:
        """The mean and variance of m'β + Y at each new site."""


class JointPredictor(Protocol):
    """The same, for the new sites' joint distribution."""

    @property
    def new(self) -> Sites: ...

    def draw(self, params: Params, key: jax.Array) -> jax.Array:
        """One draw of m'β + Y."""

    def log_density(self, params: Params, values: jax.Array) -> jax.Array:
        """The log density of new observations."""


class Kriging(Protocol):
    """Splits new sites into parts. Each comes with its row numbers, and none needs another."""

    def apart(self, new: Sites) -> Iterator[tuple[np.ndarray, Predictor]]: ...

    def together(self, new: Sites) -> Iterator[tuple[np.ndarray, JointPredictor]]: ...


class Solver(Protocol):
    def prepare(
        self,
        structure: CovarianceStructure,
        sites: Sites,
        response: np.ndarray,
        group_sizes: np.ndarray | None = None,
    ) -> System:
        """Arrange the observations.

        `group_sizes` has a number of rows for each group. Systems padded to equal sizes have the
        same shapes, and so share their compiled programs.
        """

    def kriging(
        self,
        structure: CovarianceStructure,
        sites: Sites,
        response: np.ndarray,
        typical: Params,
        group_sizes: np.ndarray | None = None,
    ) -> Kriging:
        """Prepare to predict from these observations, with parameters near `typical`."""


def log_likelihood(system: System, params: Params) -> jax.Array:
    """log N(z; Xβ, K)."""
    residual = system.response - site_terms.mean(params, system.sites)
    log_det, gram = system.gram(params, residual[..., None])
    return -(log_det + gram[0, 0] + jnp.sum(system.sites.mask) * jnp.log(2 * jnp.pi)) / 2
