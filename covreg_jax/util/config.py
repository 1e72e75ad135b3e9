"""Reading TOML, and turning its tables into settings."""

import dataclasses
import tomllib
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
    wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    try:
        return tomllib.loads(content.decode("utf-16" if wide else "utf-8-sig"))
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
    names = [field.name for field in fields]
    if unknown := [key for key in options if key not in names]:
        raise CovregError(
            f"{unknown[0]!r} is no option of {what}. The options are: {', '.join(names) or 'none'}."
        )
    required = [f.name for f in fields if f.default is f.default_factory is dataclasses.MISSING]
    if lacking := [name for name in required if name not in options]:
        raise CovregError(f"Give {' and '.join(lacking)} for {what}.")
