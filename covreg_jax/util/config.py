"""Reading TOML, and turning its tables into settings."""

import dataclasses
import difflib
import tomllib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from covreg_jax.errors import CovregError

_MOST_BYTES = 1_000_000


def read_toml(path: str | Path) -> dict[str, Any]:
    try:
        with Path(path).expanduser().open("rb") as stream:
            content = stream.read(_MOST_BYTES + 1)
    except OSError as error:
        raise CovregError(f"Cannot read the config {path}: {error.strerror}.") from None
    if len(content) > _MOST_BYTES:
        raise CovregError(f"The config {path} is past the limit of {_MOST_BYTES:,} bytes.")
    try:
        return tomllib.loads(content.decode("utf-8-sig"))  # Windows adds a byte-order mark
    except UnicodeDecodeError:
        raise CovregError(f"The config {path} is not UTF-8 text. Save it as UTF-8.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise CovregError(f"The config {path} is not valid TOML: {error}.") from None


def from_keywords(kind: Any, options: Any, what: str) -> Any:
    """Build a dataclass, with an error that lists the valid keys if one is mistyped or lacking."""
    check_keywords(kind, options, what)
    return kind(**options)


def check_keywords(kind: Any, options: Any, what: str) -> None:
    if not isinstance(options, dict):
        raise CovregError(f"The options of {what} must be a table of keys, not {options!r}.")
    fields = dataclasses.fields(kind)
    check_keys(options, [field.name for field in fields], what)
    required = [f.name for f in fields if f.default is f.default_factory is dataclasses.MISSING]
    if lacking := [name for name in required if name not in options]:
        raise CovregError(f"Give {' and '.join(lacking)} for {what}.")


def check_keys(keys: Iterable[str], valid: Sequence[str], what: str) -> None:
    """msgspec checks the keys only of its own structs, and would not list the valid ones."""
    for key in keys:
        if key not in valid:
            near = difflib.get_close_matches(str(key).lower(), valid, n=1)
            hint = f" Did you mean {near[0]!r}?" if near else ""
            listed = ", ".join(valid) or "none"
            raise CovregError(f"{key!r} is no option of {what}.{hint} The options are: {listed}.")
