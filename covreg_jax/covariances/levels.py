"""Components under which only rows of one level covary, and then wherever they lie."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from covreg_jax.covariances.component import Component
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.util import part_names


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
class ByLevel(Component):
    """z(s)'R e, with standard normals e for each level, which a solver may integrate out."""

    name: str

    def root(self, params: Params) -> Float[Array, "q q"]:
        """R."""
        raise NotImplementedError

    def design(self, sites: Sites) -> Any:
        return sites.designs[part_names.loading(self.name)]

    def labels(self, sites: Sites) -> Any:
        """From 0 for the fitted levels. A row with no level has a negative one to itself."""
        return sites.label(part_names.level(self.name))

    def between(self, structure: Any, left: Any, right: Any, offset: list[jax.Array]) -> jax.Array:
        return left.against(right)

    def neighborhood(self, sites: Sites) -> Sites:
        return sites._replace(group=self.labels(sites))
