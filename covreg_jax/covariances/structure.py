"""The choices that fix a covariance function, apart from its parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax

from covreg_jax.covariances.component import Component, LowRank, Part, Regression
from covreg_jax.covariances.correlations import CORRELATIONS, Correlation
from covreg_jax.covariances.kernel_forms import KERNEL_FORMS, KernelForm
from covreg_jax.util.part_names import MAIN

if TYPE_CHECKING:
    from covreg_jax.families.family import Family


@dataclass(frozen=True)
class CovarianceStructure:
    """Hashable, so it can be a static argument. The sites and parameters say the rest."""

    components: tuple[Component, ...]  # any main field first, whose choices follow the family
    family: "Family"  # of the response, which gives the noise on the diagonal
    correlation: Correlation = CORRELATIONS["matern"]
    smoothness: float | None = 0.5  # used unless the parameters have a delta
    form: KernelForm = KERNEL_FORMS["quadratic"]
    rank: int = 1
    taper: Callable[[jax.Array], jax.Array] | None = None
    taper_range: float = 1.0
    # This share of each site's own variance adds to its noise, so that K has a Cholesky factor.
    local_floor: float = 0.0
    # Whether Vecchia's approximation keeps the low-rank terms apart, or leaves them to neighbours.
    effects_apart: bool = True

    @property
    def parts(self) -> tuple[Part, ...]:
        return (*self.components, self.family)

    @property
    def by_name(self) -> dict[str, Component]:
        return {getattr(each, "name", MAIN): each for each in self.components}

    @property
    def low_rank(self) -> tuple[LowRank, ...]:
        found = (c for c in self.components if isinstance(c, LowRank) and c.is_shared)
        return tuple(found) if self.effects_apart else ()

    @property
    def regressions(self) -> tuple[Regression, ...]:
        own = (each for part in self.parts for each in part.regressions(self))
        return (Regression("mean", "beta"), *own)

    def predictors(self, axes: Sequence[str]) -> list[str]:
        """A name for each row of Γ."""
        labels = self.form.labels(axes)
        if self.rank == 1:
            return labels
        return [f"{label}.{k + 1}" for k in range(self.rank) for label in labels]
