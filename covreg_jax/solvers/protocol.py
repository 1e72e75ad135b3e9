"""What a solver offers. Hosts arrange the rows once; the pytrees that result are pure JAX."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.priors.joint import BetaPrior
from covreg_jax.runtime.jobs import Shards, concatenated

State = Any  # a pytree that only the solver reads, or None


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


class Conditioner(Protocol):
    """What predictions need besides the observations, found once for each draw: a pytree."""

    @property
    def shards(self) -> Shards | None: ...

    def condition(self, params: Params, key: PRNGKeyArray) -> tuple[State, Bool[Array, ""]]:
        """The posterior of any latent field or effects, and whether its iteration converged."""

    def differentiable(self, params: Params) -> State:
        """The same, with derivatives, or NaN if it did not converge."""


class Process(Protocol):
    """The normal distribution of m'β + Y at some new sites, given the observations: a pytree."""

    @property
    def structure(self) -> CovarianceStructure: ...

    @property
    def new(self) -> Sites:
        """They may be padded at the end."""

    def moments(
        self, params: Params, state: State
    ) -> tuple[Float[Array, "m j"], Float[Array, "m j j"]]:
        """From `Kriging.marginal`: the means and covariances of each target's points."""

    def draws(
        self, params: Params, state: State, key: PRNGKeyArray, count: int
    ) -> tuple[Float[Array, " m"], Float[Array, "m count"]]:
        """From `Kriging.joint`: the mean, and joint draws about it."""

    def covariance(self, params: Params, state: State) -> Float[Array, "m m"]:
        """The covariance matrix of those draws."""


class HeldOut(Protocol):
    """New observations, with those that predict them: a pytree."""

    def scored(self, params: Params) -> tuple[Float[Array, ""], Float[Array, "2 m"] | None]:
        """Their joint log density, and their means and variances if it takes no more work."""


class Kriging(Protocol):
    """Divides new sites into parts. Each comes with its row numbers, and none needs another."""

    @property
    def block_limits(self) -> "BlockLimits": ...

    def conditioner(self, draw_field: bool = False) -> Conditioner | None:
        """None if predictions need no state. With `draw_field`, a latent field is drawn by MCMC."""

    def marginal(
        self, new: Sites, points: Sites | None = None, enclosed: int = 0
    ) -> Iterator[tuple[np.ndarray, Process]]:
        """Each site is a target, or stands for its share of `points`, among so many observed."""

    def joint(self, new: Sites) -> Iterator[tuple[np.ndarray, Process]]: ...

    def held_out(self, new: Sites, values: np.ndarray) -> Iterator[tuple[np.ndarray, HeldOut]]:
        """The new sites may end in padding."""

    def leave_out(self, block: np.ndarray | None, prior: BetaPrior) -> "LeaveOut":
        """Prepare to leave out each row, or each `block` of rows."""


class BlockLimits(NamedTuple):
    """What is affordable where leaving out a block takes a pass over all rows for each draw."""

    draws: int | None = None
    sets: float = np.inf  # of the rows that leave together though no blocks were asked for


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

    def scores(self, structure: CovarianceStructure) -> bool:
        """Whether its likelihood of this model is a sum over rows, with Fisher's information."""

    def notes(self, structure: CovarianceStructure, sites: Sites) -> list[str]:
        """What it approximates in this model, beyond what its geometry says."""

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
        plug_in: Params | None,
        group_sizes: np.ndarray | None = None,
    ) -> Kriging:
        """Prepare to predict from these observations, with parameters near `plug_in`."""


def log_likelihood(system: System, params: Params) -> Float[Array, ""]:
    """log p(z | params), under the model's response family."""
    return system.structure.family.log_likelihood(system, params)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LikelihoodRatio:
    """New observations' density as the likelihood with them, over that without them."""

    system: Any  # of both, whose sites have the extra "new"

    @classmethod
    def of(
        cls, prepare: Callable, sites: Sites, response: np.ndarray, new: Sites, values: np.ndarray
    ) -> Iterator[tuple[np.ndarray, "LikelihoodRatio"]]:
        real = np.flatnonzero(new.mask)
        both = concatenated([sites, new.take(real)])
        extras = (both.extras or {}) | {"new": np.arange(len(both.mask)) >= len(response)}
        system = prepare(both._replace(extras=extras), np.append(response, values[real]))
        yield real, cls(system)

    def scored(self, params: Params) -> tuple[jax.Array, None]:
        def of_rows(mask: jax.Array) -> jax.Array:
            return log_likelihood(replace(self.system, sites=sites._replace(mask=mask)), params)

        sites = self.system.sites
        masks = jnp.stack([sites.mask, sites.mask & ~sites.extras["new"]])
        together, alone = jax.lax.map(of_rows, masks)
        return together - alone, None
