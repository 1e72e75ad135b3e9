"""The parameters of a model."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Params:
    """One value of every parameter, as a pytree. Those that a model lacks stay None.

    Args:
        beta: The coefficients of the mean.
        sigma2: The process variance is sigma2 · exp(alpha'w), with no intercept in w.
        tau2: The nugget is tau2 · exp(zeta'g), with no intercept in g.
        psi: The kernel's baseline Ψ, with a leading axis if there are periods.
        alpha: The coefficients of the log variance.
        gamma: The kernel's coefficients Γ, with a leading axis if there are periods.
        delta: The coefficients of the log smoothness, intercept first.
        zeta: The coefficients of the log nugget.
        time_range: The range along time, in the units of that column.
        others: By name, those of a family, a sum or a `cr.Component`, such as `sigma2_station`.
        smoothness: The Matérn's, for a model that states none. By default ½. It is no array: a fit
            gives it where the data chose another.

    Example:
        >>> cr.Params(sigma2=1.0, tau2=0.1).replace(tau2=0.2)
        Params(sigma2=1.0, tau2=0.2)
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
    others: dict[str, Any] | None = None
    smoothness: float | None = dataclasses.field(default=None, metadata={"static": True})

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Params":
        """The inverse of `as_dict`."""
        others = {name: value for name, value in values.items() if name not in _NAMED}
        return cls(**{n: values[n] for n in _NAMED if n in values}, others=others or None)

    def replace(self, **changes: Any) -> "Params":
        """The same parameters, with some changed."""
        return dataclasses.replace(self, **changes)

    def as_dict(self) -> dict[str, Any]:
        """The parameters that are present, by name."""
        values = {name: getattr(self, name) for name in _NAMED} | (self.others or {})
        return {name: value for name, value in values.items() if value is not None}

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch of parameters, such as chain and draw."""
        if self.beta is None:  # some other parameter is a scalar
            return min(map(np.shape, self.as_dict().values()), key=len, default=())
        return np.shape(self.beta)[:-1]

    @property
    def batch_size(self) -> int:
        """The number of parameter values in a batch."""
        return math.prod(self.batch_shape)

    def select(self, index: Any) -> "Params":
        """Index the leading axes of a batch of parameters."""
        return jax.tree.map(lambda value: value[index], self)

    def __repr__(self) -> str:
        values = self.as_dict() | ({"smoothness": self.smoothness} if self.smoothness else {})
        return f"Params({', '.join(f'{name}={value!r}' for name, value in values.items())})"


_NAMED = tuple(field.name for field in dataclasses.fields(Params))[:-2]
