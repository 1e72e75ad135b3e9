"""What a term of the covariance offers. `components/` has those that a model can hold."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.util import part_names

if TYPE_CHECKING:
    from covreg_jax.covariances.structure import CovarianceStructure
    from covreg_jax.priors.defaults import PriorInputs
    from covreg_jax.priors.specification import Priors

Axes = dict[str, list[str]]  # the labels along each axis of a parameter


class Regression(NamedTuple):
    """Which parameters go with the design of one formula.

    With a `level`, that parameter stands for the intercept, as in level · exp(power · slopes'x).
    """

    role: str
    slopes: str
    level: str | None = None
    power: int = 1


class Labels(NamedTuple):
    """The names from which parameters take their labels."""

    coords: list[str]
    columns: dict[str, list[str]]  # of each design, by role
    periods: list[str]
    has_time: bool
    responses: list[str]


class Part:
    """A part of a model that owns parameters: a component, or the response family.

    It is hashable and holds no arrays. `structure` is the model's `CovarianceStructure`.
    """

    def regressions(self, structure: "CovarianceStructure") -> tuple[Regression, ...]:
        """Those of its parameters that are coefficients of a formula."""
        return ()

    def parameters(self, structure: "CovarianceStructure", labels: Labels) -> dict[str, Axes]:
        """Each parameter that it has in this model."""
        raise NotImplementedError

    def prior_blocks(self, inputs: "PriorInputs") -> dict[str, Any]:
        """A prior for each of them, from a `priors.defaults.PriorInputs`."""
        raise NotImplementedError

    def ties(self, inputs: "PriorInputs", blocks: dict[str, Any]) -> Any:
        """A `priors.joint.Ties`, if some of its parameters depend on other blocks."""
        return None

    def stated(self, priors: "Priors", parameter: str) -> Any:
        """The prior that the user gave for one of its parameters, if any."""
        return priors.stated(parameter)


class Component(Part):
    """One of the independent Gaussian processes whose covariances add up.

    What depends on one site is computed once, as `site_terms`. The functions of a pair broadcast.
    `offset` is s − s', with an array for each axis.
    """

    @property
    def spatial(self) -> bool:
        """Whether it makes a surface, unlike a grouping."""
        return True

    def site_terms(self, structure: "CovarianceStructure", params: Params, sites: Sites) -> Any:
        """A pytree of scalars and of arrays by site. Sites that are masked covary with none."""
        raise NotImplementedError

    def variance(self, structure: "CovarianceStructure", params: Params, sites: Sites) -> jax.Array:
        """C(s, s)."""
        raise NotImplementedError

    def between(
        self, structure: "CovarianceStructure", left: Any, right: Any, offset: list[jax.Array]
    ) -> jax.Array:
        """C(s, s'), from the terms of both sites."""
        raise NotImplementedError

    @property
    def unsigned(self) -> dict[str, int]:
        """The rank of each Γ of its own that is fixed only up to its sign, or a rotation."""
        return {}

    def neighborhood(self, sites: Sites) -> Sites | None:
        """The sites, changed so that the nearest in a group are the ones that tell most about it.

        None if those are simply the nearest.
        """
        return None

    def one_sided_change(
        self,
        structure: "CovarianceStructure",
        left: Any,
        right: Any,
        offset: list[jax.Array],
        tangent: Any,
    ) -> Any:
        """The change in C(s, s') when the terms of s alone change, linear in `tangent`.

        `between` is averaged over both orders of the pair, so that a term which the sites share
        counts once, whichever side it is read from. It is elementwise, so one tangent serves all.
        """
        (leaves, tree), back = jax.tree.flatten(left), [-h for h in offset]

        def moved(k: int, step: jax.Array) -> jax.Array:
            here = jax.tree.unflatten(
                tree, [x + step if j == k else x for j, x in enumerate(leaves)]
            )
            there = self.between(structure, right, here, back)
            return (self.between(structure, here, right, offset) + there) / 2

        steps = enumerate(jax.tree.leaves(tangent))
        return sum(jax.jvp(partial(moved, k), (0.0,), (1.0,))[1] * step for k, step in steps)


class LevelTerms(NamedTuple):
    """C(s, s') = u(s)'u(s') where the levels are equal, for the loadings u."""

    level: Float[Array, " n"]
    loadings: tuple[Float[Array, " n"], ...]

    @classmethod
    def of(cls, sites: Sites, level: Any, loadings: Iterable[jax.Array]) -> "LevelTerms":
        masked = tuple(jnp.where(sites.mask, each, 0.0) for each in loadings)
        return cls(jnp.asarray(level, float), masked)

    def against(self, other: "LevelTerms") -> jax.Array:
        return jnp.where(self.level == other.level, product(self.loadings, other.loadings), 0.0)


def product(left: tuple, right: tuple) -> Any:
    """The inner product of two sites' loadings."""
    return sum(a * b for a, b in zip(left, right, strict=True))


@dataclass(frozen=True)
class LowRank(Component):
    """z(s)'b, with effects b for each level. Near rows do not screen such a term."""

    name: str
    independent: ClassVar[bool] = False  # whether the levels' effects are independent and alike

    @property
    def is_shared(self) -> bool:
        """Whether far rows have levels in common. If not, it is treated as any other term."""
        return True

    def design(self, sites: Sites) -> Any:
        """z."""
        return sites.designs[part_names.loading(self.name)]

    def levels(self, sites: Sites) -> np.ndarray:
        """Columns that are equal in the rows of one level."""
        raise NotImplementedError
