"""The TOML file: its keys are the Python keywords."""

import dataclasses
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec

from covreg_jax.errors import CovregError
from covreg_jax.model.model import Model
from covreg_jax.util.config import check_keys, read_toml

_OF_OBJECTS = ("components", "main_field")  # which only Python can give
MODEL_KEYS = (
    *(key.name for key in dataclasses.fields(Model) if key.name not in _OF_OBJECTS),
    "auto",
    "select",
)
Method = str | dict[str, Any] | None  # a name, or a table with the `name` and its options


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


@dataclass
class Config:
    """`shared` holds the file's top-level keys that belong to a model."""

    sampler: Method = None
    draws: int | None = None
    warmup: int | None = None
    chains: int | None = None
    solver: Method = None
    neighbors: int | None = None
    seed: int = 0
    checkpoint: str | None = None
    split: Method = None
    decimal: str | None = None
    dates: str | None = None
    missing: str | list[str] = field(default_factory=list)
    header: int | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    layer: str | None = None
    text: str | list[str] = field(default_factory=list)
    crs: str | int | None = None
    rasters: dict[str, str] = field(default_factory=dict)
    slopes: dict[str, str] = field(default_factory=dict)
    slope_cells: int = 10
    cell: float | None = None
    within: float | str | list[float | str] = field(default_factory=list)
    times: str | dict[str, Any] | None = None
    exceed: float | list[float] | None = None
    by: str | list[str] | None = None
    regions: str | None = None
    weights: float | str | None = None
    total: bool | None = None
    per: str | None = None
    borders: str | list[str] = field(default_factory=list)
    mask: str | None = None
    projection: str | None = None
    units: dict[str, str] = field(default_factory=dict)
    models: dict[str, dict[str, Any]] = field(default_factory=dict)
    shared: dict[str, Any] = field(default_factory=dict)


_KEYS = (*MODEL_KEYS, *(key.name for key in dataclasses.fields(Config) if key.name != "shared"))


def read_config(path: Path | None) -> Config:
    if path is None:
        return Config()
    table = read_toml(path)
    if "plugin" in table:
        raise CovregError(
            f"The config {path} names a plugin, but a config may not run code. "
            "If you trust that file, give it with --plugin."
        )
    check_keys(table, _KEYS, f"the config {path}")
    shared = {key: table.pop(key) for key in MODEL_KEYS if key in table}
    config = converted(table | {"shared": shared}, Config, f"the config {path}")
    for name, options in config.models.items():
        check_keys(options, MODEL_KEYS, f"[models.{name}] in the config {path}")
    return config


def converted(table: dict[str, Any], kind: Any, what: str) -> Any:
    """The dataclass, if each value has its field's type."""
    try:
        return msgspec.convert(table, kind)
    except msgspec.ValidationError as error:
        raise CovregError(f"In {what}: {str(error).replace('`$.', '`')}.") from None
