"""The parameters of a model."""

import dataclasses
from typing import Any

import jax


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Params:
    """One value of every parameter, as a pytree. Those that a model lacks stay None.

    beta: coefficients of the mean.
    sigma2, alpha: the process variance is sigma2 · exp(alpha'w), with no intercept in w.
    psi, gamma: the kernel's baseline and coefficients, with a leading axis if there are periods.
    tau2, zeta: the nugget is tau2 · exp(zeta'g), with no intercept in g.
    delta: coefficients of the log smoothness, intercept first.
    time_range: the range along time, in the units of that column.
    """

    beta: Any = None
    sigma2: Any = None
    tau2: Any = None
    psi: Any = None
    alpha: Any = None
    gamma: Any = None
    delta: Any = None
    zeta: Any = None
    time_range: Any = None

    def replace(self, **changes: Any) -> "Params":
        return dataclasses.replace(self, **changes)

    def as_dict(self) -> dict[str, Any]:
        """The parameters that are present, by name."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    def select(self, index: Any) -> "Params":
        """Index the leading axes of a batch of parameters."""
        return jax.tree.map(lambda value: value[index], self)
