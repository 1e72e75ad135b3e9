"""Terms that many rows share, wherever they lie: groupings and lasting fields."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covreg_jax.covariances.component import Component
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
