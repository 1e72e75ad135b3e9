"""The choices that fix a covariance function, apart from its parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax

from covreg_jax.covariances.correlations import CORRELATIONS, Correlation
from covreg_jax.covariances.kernel_forms import KERNEL_FORMS, KernelForm


@dataclass(frozen=True)
class CovarianceStructure:
    """Hashable, so it can be a static argument. The sites and parameters say the rest."""

    correlation: Correlation = CORRELATIONS["matern"]
    smoothness: float | None = 0.5  # used unless the parameters have a delta
    form: KernelForm = KERNEL_FORMS["quadratic"]
    rank: int = 1
    taper: Callable[[jax.Array], jax.Array] | None = None
    taper_range: float = 1.0

    def predictors(self, axes: Sequence[str]) -> list[str]:
        """A name for each row of Γ."""
        labels = self.form.labels(axes)
        if self.rank == 1:
            return labels
        return [f"{label}.{k + 1}" for k in range(self.rank) for label in labels]
