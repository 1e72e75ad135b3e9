"""From a config and a command line to an experiment's runs, all checked before the first starts."""

import argparse
import copy
import dataclasses
import json
import math
import os
import re
import tomllib
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from covreg_jax.errors import CovregError
from covreg_jax.util.config import check_keywords, read_toml
from covreg_jax.util.names import with_digest

Key = tuple[str, ...]

_ASSIGNMENT = re.compile(r"""((?:"[^"]*"|'[^']*'|[^="'])+)=(.*)""", re.DOTALL)
# What was meant as a table, a list, quoted text, a number or a truth value is not taken for text.
_NOT_TEXT = re.compile(r"""[\[{"'].*|True|False|None|[-+]?\.?\d[\d.]*(e[-+]?\d+)?|""", re.DOTALL)

MOST_RUNS = 10_000
_DATA, _SEED = ("data",), ("seed",)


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


class Run(NamedTuple):
    config: Any
    folder: Path
    varied: dict[str, Any]  # by dotted key


class Runs(NamedTuple):
    each: list[Run]
    folder: Path
    stand_in: str | None  # what stands in for the real data, why, and where those come from


@dataclasses.dataclass
class _Frame:
    """The keys of a config that are not for its script, unless that has settings of these names."""

    vary: dict[str, Any] = dataclasses.field(default_factory=dict)
    stand_in: dict[str, Any] | None = None
    data_source: str | None = None


def plan_runs(settings: type, options: argparse.Namespace) -> Runs:
    table, what = read_toml(options.config), f"the config {options.config}"
    own = {field.name for field in dataclasses.fields(settings)}
    keys = [f.name for f in dataclasses.fields(_Frame) if f.name in table and f.name not in own]
    frame = _converted(_Frame, {key: table.pop(key) for key in keys}, what)
    changes, lists = _changes_and_lists(options, frame.vary)
    changed = {dotted(key): value for key, value in changes}
    if options.data is not None:
        changes.append((_DATA, options.data))
        lists.pop(_DATA, None)

    folder, stand_in = options.out or Path("results") / options.config.stem, None
    given = [value for key, value in changes if key == _DATA][-1:] + lists.get(_DATA, [])
    if frame.stand_in is not None or frame.data_source:
        stand_in = _stand_in(frame, table.get("data"), given, what)
    if stand_in:
        if table.pop("data", None) is not None and not options.out:
            folder /= "stand-in"
        replaced = [pair for pair in leaves(frame.stand_in) if pair[0] != ("about",)]
        for (name, *_), _ in replaced:
            if not isinstance(table.get(name), dict | list):
                table.pop(name, None)  # a table may take the place of a plain value
        changes = [*replaced, *changes]

    # A change within a varied table holds for each of its values.
    within = [(k, x) for k, x in changes if any(k[:n] in lists for n in range(1, len(k)))]
    changes = [pair for pair in changes if pair not in within]
    runs = []
    for values in product(*lists.values()):
        chosen = list(zip(lists, values, strict=True))
        ordered = [*changes, *sorted([*chosen, *within], key=lambda pair: len(pair[0]))]
        whole, varied = _changed(settings, table, ordered), {dotted(k): x for k, x in chosen}
        named = varied or ({} if options.out else changed)
        place = folder / _folder_name(named, whole) if named else folder
        described = f"{what}, with {label(changed | varied)}" if changed or varied else what
        runs.append(Run(_converted(settings, whole, described), place, varied))
    if len({run.folder for run in runs}) < len(runs):
        raise CovregError("Two of the runs have the same settings. List each value once.")
    return Runs(runs, folder, stand_in)


def label(values: dict[str, Any]) -> str:
    return ",".join(f"{key}={as_text(value)}" for key, value in values.items())


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str, ensure_ascii=False)


def _changes_and_lists(
    options: argparse.Namespace, vary: dict[str, Any]
) -> tuple[list[tuple[Key, Any]], dict[Key, list[Any]]]:
    changes = [parse(text) for text in options.set]
    asked = [parse_list(text) for text in options.vary]
    if len(seeds := _seeds(",".join(options.seed)) if options.seed else []) == 1:
        changes.append((_SEED, seeds[0]))
    elif seeds:
        asked.append((_SEED, seeds))
    fixed = [key for key, _ in changes]
    named = [*set(fixed), *(key for key, _ in asked), *([_DATA] if options.data else [])]
    if twice := [key for key, _ in asked if named.count(key) > 1]:
        raise CovregError(f"{dotted(twice[0])} is varied and given again. Give it once.")
    lists = {
        key: values
        for key, values in leaves(vary)
        if not any(key[: len(other)] == other for other in fixed)
    } | dict(asked)
    for key, values in lists.items():
        if not (isinstance(values, list) and values):
            raise CovregError(f"To vary {dotted(key)}, list one or more values, not {values!r}.")
    _check_count(math.prod(map(len, lists.values())))
    return changes, lists


def _seeds(text: str) -> list[int]:
    seeds: list[int] = []
    for part in text.split(","):
        found = re.fullmatch(r"(\d+)(?:-(\d+))?", part.strip())
        if not found or (last := int(found[2] or found[1])) < (first := int(found[1])):
            raise CovregError(
                f"--seed takes whole numbers from 0, as in 3 or 1,2,5 or 0-9, not {text!r}."
            )
        _check_count(last - first + 1)
        seeds += range(first, last + 1)
    return seeds


def _check_count(runs: int) -> None:
    if runs > MOST_RUNS:
        raise CovregError(f"{runs:,} runs are past the limit of {MOST_RUNS:,}. List fewer values.")


def _stand_in(frame: _Frame, data: Any, given: list[Any], what: str) -> str | None:
    """Only the config's own path may be absent. One from anywhere else is never replaced."""
    source = f" The real data, for --data: {frame.data_source}" if frame.data_source else ""
    if frame.stand_in is not None and not isinstance(frame.stand_in.get("about"), str):
        raise CovregError(f'In {what}, [stand_in] needs a sentence on what it is: about = "...".')
    if absent := [path for path in given if not _exists(path)]:
        raise CovregError(f"There are no data at {absent[0]!r}. Correct the path.{source}")
    if given or _exists(data):
        return None
    cause = "No data were given." if data is None else f"There are no data at {data!r}."
    if frame.stand_in is None:
        raise CovregError(f"{cause}{source}")
    return f"{frame.stand_in['about']} {cause}{source}"


def _exists(path: Any) -> bool:
    return isinstance(path, str) and bool(path) and os.path.exists(os.path.expanduser(path))


def _changed(settings: type, table: dict[str, Any], changes: list[tuple[Key, Any]]) -> dict:
    table, fields = copy.deepcopy(table), {f.name: f for f in dataclasses.fields(settings)}
    for key, value in changes:
        if len(key) > 1 and key[0] not in table and (field := fields.get(key[0])):
            default = field.default_factory() if callable(field.default_factory) else field.default
            if default not in (None, dataclasses.MISSING):
                table[key[0]] = msgspec.to_builtins(default)
        assign(table, key, value)
    return table


def _folder_name(named: dict[str, Any], table: dict[str, Any]) -> str:
    """The digest is of every setting, so no run meets the checkpoint of another."""
    return with_digest(label(named), as_text(sorted(table.items())))


def _converted(kind: type, table: dict[str, Any], what: str) -> Any:
    check_keywords(kind, table, what)
    try:
        config: Any = msgspec.convert(table, kind)
    except msgspec.ValidationError as error:
        hint = " For a run with each value, use --vary." if "got `array`" in str(error) else ""
        raise CovregError(f"In {what}: {error}.{hint}") from None
    _check_nested(config, table, (), what)
    return config


def _check_nested(made: Any, given: Any, key: Key, what: str) -> None:
    """msgspec passes over the unknown keys of a dataclass."""
    if dataclasses.is_dataclass(made) and isinstance(given, dict):
        check_keywords(made, given, f"{dotted(key)} in {what}")
        made = {name: getattr(made, name, None) for name in given}
    if isinstance(made, list | tuple) and isinstance(given, list):
        made, given = dict(enumerate(made)), dict(enumerate(given))
    if isinstance(made, dict) and isinstance(given, dict):
        for name, value in given.items():
            _check_nested(made.get(name), value, (*key, str(name)), what)
