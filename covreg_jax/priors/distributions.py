"""Distributions that users write as text, so that they fit in a config and in a saved fit."""

import math
import re
from dataclasses import dataclass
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
