"""Checking the whole numbers that users give."""

from numbers import Integral

from covreg_jax.errors import CovregError


def check_counts(settings: object, **least: int) -> None:
    """Refuse fields that are not whole numbers of at least a size. A default of None may stay."""
    for name, smallest in least.items():
        value = getattr(settings, name)
        if value is None and getattr(type(settings), name) is None:
            continue
        if isinstance(value, bool) or not isinstance(value, Integral) or value < smallest:
            raise CovregError(f"{name} must be a whole number from {smallest}, not {value!r}.")
        object.__setattr__(settings, name, int(value))
