"""Checking the counts and lengths that users give."""

import math
from numbers import Integral, Real

from covreg_jax.errors import CovregError

# Beyond these a run would fill the memory or never end, and the number is surely a slip.
_MOST = {"chains": 10_000, "starts": 10_000, "draws": 10_000_000, "warmup": 1_000_000_000}
_MOST_DRAWS = 50_000_000  # over all chains


def check_count(name: str, value: object, smallest: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < smallest:
        raise CovregError(f"{name} must be a whole number from {smallest}, not {value!r}.")
    if name in _MOST and int(value) > _MOST[name]:
        raise CovregError(f"{name} is limited to {_MOST[name]:,}, and is {value:,}. Ask for fewer.")
    return int(value)


def check_length(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise CovregError(
            f"{name} must be a positive length in the coordinates' units, or in km on the globe, "
            f"not {value!r}."
        )
    return float(value)


def check_counts(settings: object, **least: int) -> None:
    """Refuse fields that are not whole numbers of at least a size. A default of None may stay."""
    for name, smallest in least.items():
        value = getattr(settings, name)
        if value is None and getattr(type(settings), name) is None:
            continue
        object.__setattr__(settings, name, check_count(name, value, smallest))
    if (
        total := getattr(settings, "chains", 1) * (getattr(settings, "draws", 1) or 1)
    ) > _MOST_DRAWS:
        raise CovregError(
            f"chains times draws is limited to {_MOST_DRAWS:,}, and is {total:,}. Ask for fewer."
        )
