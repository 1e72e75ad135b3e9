"""The small notations in flags: lists with commas, NAME=VALUE, and values of any type."""

import tomllib
from collections.abc import Iterable
from typing import Any

from covreg_jax.errors import CovregError


def given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def items(texts: Iterable[str]) -> list[str]:
    return [item.strip() for text in texts for item in text.split(",")]


def listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def pairs(texts: Iterable[str] | None, flag: str) -> dict[str, str]:
    found = {}
    for text in texts or ():
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name and value):
            raise CovregError(f"{flag} takes a name, '=' and a value, not {text!r}.")
        if name in found:
            raise CovregError(f"{flag} gives {name!r} twice. Keep one.")
        found[name] = value
    return found


def typed(text: str) -> Any:
    """A number, truth value, list or table if TOML reads it as one, and otherwise the text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        try:
            return float(text)  # TOML has no ".5"
        except ValueError:
            return text
