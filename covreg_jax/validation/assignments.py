"""Changes to a config, written `key=value` with TOML's dotted keys and values."""

import copy
import re
import tomllib
from collections.abc import Iterator
from typing import Any

from covreg_jax.errors import CovregError

Key = tuple[str, ...]

_ASSIGNMENT = re.compile(r"""((?:"[^"]*"|'[^']*'|[^="'])+)=(.*)""", re.DOTALL)
# What was meant as a table, a list, quoted text, a number or a truth value is not taken for text.
_NOT_TEXT = re.compile(r"""[\[{"'].*|True|False|None|[-+]?\.?\d[\d.]*(e[-+]?\d+)?|""", re.DOTALL)


def parse(text: str) -> tuple[Key, Any]:
    """A value that is no TOML is text, whose quotes the shell has taken."""
    key, value = _split(text)
    return key, _value(value, text)


def parse_list(text: str) -> tuple[Key, list[Any]]:
    """The list's brackets may be left out."""
    key, values = _split(text)
    for written in (values, f"[{values}]"):
        if isinstance(found := _toml(written), list):
            return key, found
    if re.search(r"""[\[({"']""", values):
        raise CovregError(f'In {text!r}, write the values as a TOML list, such as ["a", "b"].')
    return key, [_value(word.strip(), text) for word in values.split(",")]


def leaves(table: dict[str, Any]) -> Iterator[tuple[Key, Any]]:
    """Each value of nested tables, with its whole key. A dotted key may also be in quotes."""
    for name, value in table.items():
        yield from _leaves(_key(name), value)


def assign(table: dict[str, Any], key: Key, value: Any) -> None:
    """Tables that are absent are made. In a list, a part of the key is a place, from 0."""
    parent: Any = table
    for depth, part in enumerate(key):
        place: Any = part
        if isinstance(parent, list) and part.isdecimal() and int(part) < len(parent):
            place = int(part)
        elif not isinstance(parent, dict):
            kind = f"{parent!r}, which has no keys"
            if isinstance(parent, list):
                kind = f"a list of {len(parent)}, whose places count from 0"
            above = dotted(key[:depth])
            raise CovregError(
                f"Cannot set {dotted(key)}: {above} is {kind}. Set {above} as a whole."
            )
        if depth == len(key) - 1:
            parent[place] = copy.deepcopy(value)
        else:
            parent = parent.setdefault(place, {}) if isinstance(parent, dict) else parent[place]


def dotted(key: Key) -> str:
    return ".".join(part if re.fullmatch(r"[\w-]+", part) else f'"{part}"' for part in key)


def _leaves(key: Key, value: Any) -> Iterator[tuple[Key, Any]]:
    if isinstance(value, dict) and value:
        for name, inner in value.items():
            yield from _leaves((*key, name), inner)
    else:
        yield key, value


def _split(text: str) -> tuple[Key, str]:
    if not (found := _ASSIGNMENT.fullmatch(text)):
        raise CovregError(f"{text!r} is no setting. Write KEY=VALUE, as in sampler.draws=500.")
    return _key(found[1]), found[2].strip()


def _key(text: str) -> Key:
    if (table := _toml(f"{{{text} = 0}}")) is None:
        raise CovregError(
            f'{text!r} is no TOML key. Put an unusual part in quotes, as in models."my model".rank.'
        )
    return next(_leaves((), table))[0]


def _value(text: str, whole: str) -> Any:
    if (value := _toml(text)) is not None:
        return value
    if _NOT_TEXT.fullmatch(text):
        raise CovregError(
            f'In {whole!r}, {text!r} is no TOML value. Write it like 0.5, true, "text", '
            '["a", "b"] or {name = "map"}, with the whole setting in single quotes for the shell.'
        )
    return text


def _toml(text: str) -> Any:
    """The value, or None, which TOML cannot write."""
    try:
        # Within a table on one line, a # in text such as `3 #2` cannot begin a comment.
        found = tomllib.loads(f"all = {{value = {text}}}")
    except (tomllib.TOMLDecodeError, RecursionError):
        return None
    return found["all"]["value"] if len(found) == len(found["all"]) == 1 else None
