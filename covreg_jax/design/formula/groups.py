"""The terms with a bar, such as (1 + x | station), which give random intercepts and slopes."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from covreg_jax.design.formula import expressions
from covreg_jax.design.formula.factors import parse_factor
from covreg_jax.errors import CovregError

_USAGE = "as in 'ozone ~ heat + (1 | station)' or '... + (1 + heat | station)'"


class Bar(NamedTuple):
    """One such term as it was written. a/b gives two: one for a, and one for a:b."""

    columns: tuple[str, ...]  # whose combinations are the levels
    terms: tuple[str, ...]  # the tokens before the bar
    correlated: bool


class Group(NamedTuple):
    """All of a formula's terms for one set of levels."""

    columns: tuple[str, ...]
    formula: str  # of the coefficients that each level has
    correlated: bool

    @property
    def name(self) -> str:
        """It is part of a variable's name in NetCDF, where some characters are not allowed."""
        return ":".join(re.sub(r"[^\w.]", "_", column) for column in self.columns)


def take_bars(tokens: list[str]) -> tuple[list[str], list[Bar]]:
    """The right side without these terms, and the terms."""
    rest, bars, start = [], [], 0
    for opening, closing in _outer_brackets(tokens):
        inside = tokens[opening + 1 : closing]
        added = tokens[max(opening - 1, 0) : opening] in ([], ["+"])
        if "|" in inside and added and tokens[closing + 1 : closing + 2] in ([], ["+"], ["-"]):
            bars += _bars(inside)
            rest += tokens[start : max(opening - 1, 0)]
            start = closing + 1
    rest += tokens[start:]
    if "|" in rest:
        raise CovregError(
            f"A term with a bar has brackets of its own and is added with +, {_USAGE}."
        )
    return (rest or ["1"]) if bars else tokens, bars


def _outer_brackets(tokens: list[str]) -> Iterator[tuple[int, int]]:
    depth = opening = 0
    for place, token in enumerate(tokens):
        if token == "(":
            opening, depth = opening if depth else place, depth + 1
        elif token == ")" and not (depth := depth - 1):
            yield opening, place


def _bars(inside: list[str]) -> list[Bar]:
    bar = inside.index("|")
    double = inside[bar + 1 : bar + 2] == ["|"]
    terms, levels = inside[:bar], inside[bar + 1 + double :]
    names, signs = levels[::2], levels[1::2]
    well_formed = len(levels) % 2 and all(map(expressions.is_name, names))
    if not (terms and well_formed and set(signs) <= {":", "/"}):
        raise CovregError(
            f"Terms go before a bar and a column after it, {_USAGE}. Columns may be combined as "
            "a:b, or nested as a/b."
        )
    columns = tuple(parse_factor(name).name for name in names)
    if len(set(columns)) < len(columns):
        raise CovregError("A column stands twice after a bar. Name it once.")
    ends = [k + 1 for k, sign in enumerate([*signs, "/"]) if sign == "/"]
    return [Bar(columns[:end], tuple(terms), not double) for end in ends]
