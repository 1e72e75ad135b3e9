"""Rewrite numbers as people spell them (1.234,5 or (12) or 12 mm) in the one plain way."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from covreg_jax.errors import CovregError, warn
from covreg_jax.io.tables.cells import PLAIN, count, first, matches

# One mark with three digits after it may be a decimal mark or separate thousands.
TWO_WAYS = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"
_OTHER = {".": ",", ",": "."}
_WITH_UNIT = r"^([+-]?[\d.,]*\d)[ °][\pL°/²³]*$"
_HEMISPHERE = re.compile(r"(?i)(°|deg)?([nsewo]|north|south|east|west)")
_MARKED = r"(?s)^([<>≤≥]=? *|)(.*?\d.*?)( ?UJ?| ?J| ?<|)$"

Marks = tuple[pa.Array, pa.Array]  # what stands before each number, and after it


@dataclass
class Spelling:
    """Cells, with masks for those that fit `only` one decimal mark and those still `open`."""

    name: str
    cells: pa.Array
    only: dict[str, pa.Array]
    open: pa.Array
    plain: bool

    @property
    def marks(self) -> set[str]:
        return {mark for mark, mask in self.only.items() if count(mask)}


def without_marks(cells: pa.Array) -> tuple[pa.Array, Marks | None]:
    """The cells without a laboratory's marks, as in <0,8 and 0,8 U, if some numbers have none."""
    marked = matches(cells, r"[<>≤≥]=? *[-+]?[.,]?\d.*|[-+]?[\d.,]*\d ?(?:UJ?|J|<)")
    if not (count(marked) and count(pc.and_not(matches(cells, r"[-+]?[.,]?\d.*"), marked))):
        return cells, None
    before, number, after = (
        pc.replace_substring_regex(cells, _MARKED, rf"\{group}") for group in (1, 2, 3)
    )
    marks = pc.if_else(marked, before, ""), pc.if_else(marked, after, "")
    return pc.if_else(marked, number, cells), marks


def bare(name: str, cells: pa.Array, notes: list[str]) -> pa.Array:
    """The cells without a unit that they all share, and with each minus sign in front."""
    return _signs_in_front(_without_unit(name, cells, notes))


def survey(name: str, cells: pa.Array, plain: bool) -> Spelling:
    """Which decimal mark each cell can have. `plain` says that all are in plain form already."""
    two_ways = matches(cells, TWO_WAYS)
    if plain:
        pointed = pc.and_not(pc.match_substring(cells, ".").fill_null(False), two_ways)
        only = {".": pointed, ",": pa.repeat(False, len(cells))}
    else:
        valid = {mark: matches(cells, pattern(mark)) for mark in _OTHER}
        only = {mark: pc.and_not(valid[mark], valid[other]) for mark, other in _OTHER.items()}
    return Spelling(name, cells, only, two_ways, plain)


def settle(
    column: Spelling, table: list[Spelling], lines: np.ndarray, usual: str | None
) -> str | None:
    """The decimal mark for cells such as 1,234: the column's, else the table's, else the usual."""
    if not count(column.open):
        return None
    marks = column.marks or set().union(*(other.marks for other in table))
    if not column.marks and len(marks) != 1 and usual and not count(_with(column, _OTHER[usual])):
        return usual
    if not marks and not usual and (mark := _beside_ungrouped(column, table)):
        warn(
            f"Column {column.name!r} has numbers such as {column.cells[first(column.open)]}. The "
            "mark was read as decimal, since larger numbers in the table have no mark between "
            "thousands. Set decimal to '.' or ',' to confirm or change that."
        )
        return mark
    if len(marks) != 1:
        place = first(column.open)
        raise CovregError(
            f"Line {lines[place]} has {column.cells[place].as_py()} in column {column.name!r}, "
            "where the mark may be a decimal mark or may separate thousands. "
            "Set decimal to '.' or ',', whichever is the file's decimal mark."
        )
    (mark,) = marks
    grouped = _with(column, _OTHER[mark])
    if count(grouped) and not _groups_thousands(column, _OTHER[mark]):
        place = first(grouped)
        value = column.cells[place].as_py()
        warn(
            f"Line {lines[place]} has {value} in column {column.name!r}. It was read as "
            f"{value.replace(_OTHER[mark], '')}, since other numbers have {mark!r} as decimal "
            "mark. Set decimal to '.' or ',' to confirm or change that."
        )
    return mark


def plain_numbers(column: Spelling, mark: str | None) -> pa.Array:
    """The cells with every number in plain form. Any other cell is unchanged."""
    cells = column.cells
    if column.plain and mark != ",":
        return cells
    comma = pc.or_(column.only[","], column.open) if mark == "," else column.only[","]
    if count(comma):
        swapped = pc.replace_substring(pc.replace_substring(cells, ".", ""), ",", ".")
        cells = pc.if_else(comma, swapped, cells)
    grouped = matches(cells, r"[+-]?[1-9]\d{0,2}(?:[, '’]\d{3})+(?:\.\d*)?")
    if count(grouped):
        cells = pc.if_else(grouped, pc.replace_substring_regex(cells, "[, '’]", ""), cells)
    return cells


def pattern(mark: str) -> str:
    """Any number with this decimal mark."""
    # One separator throughout: in 1 234,567 the comma is decimal.
    thousands = "|".join(rf"(?:[{each}]\d{{3}})+" for each in (_OTHER[mark], " ", "'’"))
    grouped = rf"[1-9]\d{{0,2}}(?:{thousands})(?:[{mark}]\d*)?"
    return PLAIN.replace(r"\.", f"[{mark}]") + rf"|[+-]?{grouped}"


def _with(column: Spelling, mark: str) -> pa.Array:
    return pc.and_(column.open, pc.match_substring(column.cells, mark).fill_null(False))


def _beside_ungrouped(column: Spelling, table: list[Spelling]) -> str | None:
    """The mark that every value has, if the table writes thousands as 12345 or 12 345."""
    values = len(column.cells) - column.cells.null_count
    if any(
        count(matches(other.cells, r"-?[1-9](?:\d{4,}|\d{0,2}(?:[ '’]\d{3})+)")) for other in table
    ):
        return next((mark for mark in _OTHER if count(_with(column, mark)) == values), None)
    return None


def _groups_thousands(column: Spelling, mark: str) -> bool:
    return count(pc.match_substring(column.cells.filter(column.only[_OTHER[mark]]), mark)) > 0


def _signs_in_front(cells: pa.Array) -> pa.Array:
    """Turn (12), 12- and a dash before 12 into -12."""
    negative = r"\(([\d.,]*\d)\)|([\d.,]*\d)-|–([\d.,]*\d)"
    if not count(matches(cells, negative)):
        return cells
    return pc.replace_substring_regex(cells, f"^(?:{negative})$", r"-\1\2\3")


def _without_unit(name: str, cells: pa.Array, notes: list[str]) -> pa.Array:
    """Take off a unit, if the same one follows every value. A hemisphere is a sign, so it stays."""
    if not pc.all(matches(cells.drop_null(), _WITH_UNIT)).as_py():
        return cells
    units = pc.replace_substring_regex(cells.drop_null(), r"^[-+\d., ]+", "").unique()
    if len(units) > 1 or _HEMISPHERE.fullmatch(units[0].as_py()):
        return cells
    notes.append(f"The unit {units[0].as_py()!r} was taken off the values of {name!r}.")
    return pc.replace_substring_regex(cells, _WITH_UNIT, r"\1")
