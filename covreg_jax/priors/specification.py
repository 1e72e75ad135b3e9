"""The priors that a user asks for."""

import dataclasses
import math
from numbers import Real
from typing import Any

from covreg_jax.errors import CovregError
from covreg_jax.priors.distributions import Distribution, parse_distribution

_PAPER = {
    "beta": "normal(0, 100)",
    "tau2": "inverse_gamma(2, 0.05)",
    "sigma2": "inverse_gamma(2, 0.5)",
    "alpha": "normal(0, 10)",
    "gamma": f"normal(0, {math.sqrt(5)!r})",
    "psi": "half_cauchy(1)",
}
_POSITIVE = ("sigma2", "tau2", "psi", "time_range")
_REAL = ("beta", "alpha", "gamma", "delta", "zeta")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors by parameter, as text such as "inverse_gamma(2, 0.05)" or "normal(0, 10)".

    They apply to the columns and units as given. For psi the law is that of its diagonal, with
    uniform correlations; in a stationary model in the plane, that of its eigenvalues, with a
    uniform angle. A parameter left out follows `base`, "auto" or "paper".

    `shrink` pulls the terms of the variance, kernel, nugget and smoothness toward the stationary
    model, each with a heavy-tailed prior of its own. It is a share of the automatic prior's scale,
    such as 0.25: one number for all terms, or a number for each covariate or term to shrink.

    `anisotropy` pulls psi toward one range in every direction, in the coordinates' units. It is
    the sd of the log ratio of two ranges at right angles: 0.1 is close to isotropy.
    """

    base: str = "auto"
    beta: str | None = None
    sigma2: str | None = None
    tau2: str | None = None
    psi: str | None = None
    alpha: str | None = None
    gamma: str | None = None
    delta: str | None = None
    zeta: str | None = None
    time_range: str | None = None
    shrink: float | dict[str, float] | None = None
    anisotropy: float | None = None

    def __post_init__(self) -> None:
        if self.base not in ("auto", "paper"):
            raise CovregError(f'Priors are "auto", "paper" or cr.Priors(...), not {self.base!r}.')
        laws = {name: self.stated(name) for name in (*_POSITIVE, *_REAL)}
        if laws["beta"] and laws["beta"].name != "normal":
            raise CovregError("beta is integrated out, so its prior must be normal(mean, sd).")
        if self.shrink is not None:
            shares = self.shrink.values() if isinstance(self.shrink, dict) else [self.shrink]
            if not all(map(is_positive, shares)):
                raise CovregError(f"shrink must be positive, such as 0.25, not {self.shrink!r}.")
            if self.base == "paper":
                raise CovregError('shrink scales the automatic priors. Use base="auto".')
        if self.anisotropy is not None:
            if not is_positive(self.anisotropy):
                raise CovregError(
                    f"anisotropy must be a positive number, such as 0.1, not {self.anisotropy!r}. "
                    'For no direction at all, use kernel_form="isotropic".'
                )
            if laws["psi"]:
                raise CovregError(
                    "anisotropy is part of the automatic prior for psi. Leave it out, or use "
                    'base="auto" with no law for psi.'
                )
            object.__setattr__(self, "anisotropy", float(self.anisotropy))

    def stated(self, parameter: str) -> Distribution | None:
        """The parameter's law, or None if it is to be taken from the data."""
        text = getattr(self, parameter)
        if text is None and self.base == "paper":
            text = _PAPER.get(parameter)
        return (
            None
            if text is None
            else parse_distribution(text, parameter, positive=parameter in _POSITIVE)
        )


def is_positive(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf
