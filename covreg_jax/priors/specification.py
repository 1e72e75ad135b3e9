"""The priors that a user asks for, as text that fits in a config and in a saved fit."""

import dataclasses
import math
import re
from dataclasses import dataclass
from numbers import Real
from typing import Any

from covreg_jax.errors import CovregError

# Each one's class in NumPyro, its arguments, and whether it is on the positive numbers.
_DISTRIBUTIONS = {
    "normal": ("Normal", ("mean", "sd"), False),
    "student_t": ("StudentT", ("df", "mean", "scale"), False),
    "cauchy": ("Cauchy", ("mean", "scale"), False),
    "log_normal": ("LogNormal", ("mean", "sd"), True),
    "inverse_gamma": ("InverseGamma", ("shape", "scale"), True),
    "gamma": ("Gamma", ("shape", "rate"), True),
    "half_normal": ("HalfNormal", ("sd",), True),
    "half_cauchy": ("HalfCauchy", ("scale",), True),
}

_PAPER = {
    "beta": "normal(0, 100)",
    "tau2": "inverse_gamma(2, 0.05)",
    "sigma2": "inverse_gamma(2, 0.5)",
    "alpha": "normal(0, 10)",
    "gamma": f"normal(0, {math.sqrt(5)!r})",
    "psi": "half_cauchy(1)",
}
_POSITIVE = ("sigma2", "tau2", "psi", "time_range", "dispersion", "scale", "groups")
_REAL = ("beta", "alpha", "gamma", "delta", "zeta")


@dataclass(frozen=True)
class Distribution:
    name: str
    arguments: tuple[float, ...]

    @property
    def distribution(self) -> Any:
        from numpyro import distributions  # slow to import

        return getattr(distributions, _DISTRIBUTIONS[self.name][0])(
            *self.arguments, validate_args=False
        )


def parse_distribution(text: str, parameter: str, *, positive: bool) -> Distribution:
    """Read text such as "inverse_gamma(2, 0.05)"."""
    allowed = {name: names for name, (_, names, sign) in _DISTRIBUTIONS.items() if sign == positive}
    match = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text) if isinstance(text, str) else None
    if match and match[1] in allowed:
        try:
            values = dict(zip(allowed[match[1]], map(float, match[2].split(",")), strict=True))
        except ValueError:
            values = {}
        if values and all(math.isfinite(v) and (v > 0 or k == "mean") for k, v in values.items()):
            return Distribution(match[1], tuple(values.values()))
    choices = ", ".join(f"{name}({', '.join(names)})" for name, names in allowed.items())
    raise CovregError(
        f"{text!r} is no prior for {parameter}. Write one of {choices}, with numbers that are "
        "positive apart from a mean."
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors by parameter, as text such as "inverse_gamma(2, 0.05)" or "normal(0, 10)".

    They apply to the columns and units as given. docs/priors.md lists the distributions.

    Args:
        base: "auto" or "paper", for each parameter that is left out.
        beta: For each coefficient of the mean. It must be normal.
        sigma2: For the process variance.
        tau2: For the nugget.
        psi: For the diagonal of Ψ, with uniform correlations. In a stationary model in the plane it
            is for the eigenvalues, with a uniform angle.
        alpha: For each coefficient of the log variance.
        gamma: For each element of Γ.
        delta: For each coefficient of the log smoothness.
        zeta: For each coefficient of the log nugget.
        time_range: For the range in time.
        dispersion: For a family's dispersion.
        scale: For the scale of Student's t.
        groups: For each variance of the random intercepts and slopes.
        shrink: Pulls the terms of the variance, kernel, nugget and smoothness toward the stationary
            model, each with a heavy-tailed prior of its own. It is a share of the automatic prior's
            scale, such as 0.25: one number for all terms, or one for each covariate or term.
        anisotropy: Pulls Ψ toward one range in every direction, in the coordinates' units. It is
            the sd of the log ratio of two ranges at right angles: 0.1 is close to isotropy.

    Example:
        >>> model.replace(priors=cr.Priors(tau2="half_normal(0.1)")).priors.base
        'auto'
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
    dispersion: str | None = None
    scale: str | None = None
    groups: str | None = None
    shrink: float | dict[str, float] | None = None
    anisotropy: float | None = None

    def __post_init__(self) -> None:
        if self.base not in ("auto", "paper"):
            raise CovregError(f'Priors are "auto", "paper" or cr.Priors(...), not {self.base!r}.')
        stated = {name: self.stated(name) for name in (*_POSITIVE, *_REAL)}
        if stated["beta"] and stated["beta"].name != "normal":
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
            if stated["psi"]:
                raise CovregError(
                    "anisotropy is part of the automatic prior for psi. Leave it out, or use "
                    'base="auto" with no prior for psi.'
                )
            object.__setattr__(self, "anisotropy", float(self.anisotropy))

    def to_dict(self) -> dict[str, Any]:
        return {name: x for name, x in dataclasses.asdict(self).items() if x is not None}

    def stated(self, parameter: str) -> Distribution | None:
        """The parameter's stated prior, or None if it is to be taken from the data."""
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
