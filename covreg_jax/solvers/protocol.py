"""What a solver offers. Hosts arrange the rows once; the pytrees that result are pure JAX."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.runtime.jobs import Shards


class System(Protocol):
    """Observations arranged for the likelihood: a pytree, which may reorder and pad them."""

    @property
    def structure(self) -> CovarianceStructure: ...

    @property
    def sites(self) -> Sites: ...

    @property
    def response(self) -> Any: ...

    @property
    def shards(self) -> Shards | None:
        """How `gram` divides its own work among the devices, if it does."""

    def gram(
        self, params: Params, columns: Float[Array, "n k"]
    ) -> tuple[Float[Array, ""], Float[Array, "k k"]]:
        """log |K| and B'K⁻¹B, for columns B with a row for each of `sites`."""


class Predictor(Protocol):
    """New sites, perhaps padded at the end, with the observations that inform them: a pytree."""

    @property
    def structure(self) -> CovarianceStructure: ...

    @property
    def new(self) -> Sites: ...

    def moments(self, params: Params) -> tuple[jax.Array, jax.Array]:
        """The mean and variance of m'β + Y at each new site."""

    def block_moments(
        self, params: Params, points: Sites, weights: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The same for the weighted average over `points`, which has a row for each new site."""


class JointPredictor(Protocol):
    """The same, for the new sites' joint distribution."""

    @property
    def structure(self) -> CovarianceStructure: ...

    @property
    def new(self) -> Sites: ...

    def draw(self, params: Params, key: jax.Array) -> jax.Array:
        """One draw of m'β + Y."""

    def covariance(self, params: Params) -> jax.Array:
        """The covariance matrix of those draws."""

    def log_density(self, params: Params, values: jax.Array) -> jax.Array:
        """The log density of new observations."""


class Kriging(Protocol):
    """Splits new sites into parts. Each comes with its row numbers, and none needs another."""

    def marginal(self, new: Sites) -> Iterator[tuple[np.ndarray, Predictor]]: ...

    def joint(self, new: Sites) -> Iterator[tuple[np.ndarray, JointPredictor]]: ...


class LooPredictive(NamedTuple):
    """By row: the normal distribution of its response, and the log density of all that left."""

    mean: Any
    variance: Any
    log_density: Any


class LeaveOut(Protocol):
    """Observations prepared for leaving rows out: a pytree."""

    @property
    def notes(self) -> list[str]:
        """What is approximated."""

    def omit(self, params: Params) -> LooPredictive: ...


class Geometry(Protocol):
    """What an approximation learns from a pilot fit, such as the metric of its neighbours."""

    @property
    def notes(self) -> tuple[str, ...]:
        """What is approximated."""

    def refitted(
        self, structure: CovarianceStructure, params: Params, sites: Sites, *, last: bool
    ) -> tuple["Geometry", bool]:
        """One that suits these parameters, or itself; and whether no more rounds are needed."""


class Solver(Protocol):
    """`sizes` and `group_sizes` have a number of rows for each independent group.

    Systems that are padded to equal sizes have the same shapes, and share their compiled programs.
    """

    exact: ClassVar[bool]
    # Whether its systems have `subsample` and `information`, and its geometry `pilot_rows`.
    subsamples: ClassVar[bool]

    def check(self, sizes: np.ndarray) -> None:
        """Refuse data that are too large."""

    def seconds(self, sizes: np.ndarray) -> float:
        """Roughly what one likelihood takes on one core."""

    def memory(self, sizes: np.ndarray, cores: int) -> float:
        """Roughly the bytes that a fit takes."""

    def geometry(self, sites: Sites) -> Geometry | None:
        """The one to start from. None if there is nothing to learn, and so no pilot fit."""

    def prepare(
        self,
        structure: CovarianceStructure,
        sites: Sites,
        response: np.ndarray,
        group_sizes: np.ndarray | None = None,
        geometry: Any = None,
    ) -> System:
        """Order and pad the observations for the likelihood."""

    def kriging(
        self,
        structure: CovarianceStructure,
        sites: Sites,
        response: np.ndarray,
        typical: Params,
        group_sizes: np.ndarray | None = None,
    ) -> Kriging:
        """Prepare to predict from these observations, with parameters near `typical`."""

    def loo(
        self,
        structure: CovarianceStructure,
        sites: Sites,
        response: np.ndarray,
        typical: Params,
        block: np.ndarray | None,
        beta_prior: tuple[np.ndarray, np.ndarray],
    ) -> LeaveOut:
        """Prepare to leave out each row, or each `block` of rows."""


def log_likelihood(system: System, params: Params) -> Float[Array, ""]:
    """log p(z | params), under the model's response family."""
    return system.structure.family.log_likelihood(system, params)


def solve(system: System, params: Params, columns: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """K⁻¹B, as the gradient of ½ tr(B'K⁻¹B). Its rows are those of `system.sites`."""
    return jax.grad(lambda b: jnp.trace(system.gram(params, b)[1]) / 2)(columns)
