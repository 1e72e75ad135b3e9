"""Find the column names among the titles, comments and units at the top of a table."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from covreg_jax.errors import CovregError
from covreg_jax.io.tables.cells import is_missing, tidy

HEAD_ROWS = 500
_NUMBER_LIKE = re.compile(r"[-+−(<>]?\s*[.,]?\d")

Row = tuple[int, list[str]]
"""A line number, and the cells that start on that line."""


class _Profile(NamedTuple):
    """The columns that the data fill, and those that they fill with numbers or dates."""

    used: list[int]
    numeric: list[int]


def is_number_like(cell: str) -> bool:
    """Whether a cell starts as numbers and dates do."""
    return _NUMBER_LIKE.match(cell.strip()) is not None


def is_comment(cells: Sequence[str]) -> bool:
    return cells[0].lstrip().startswith(("# ", "##", "```"))


def find_header(head: list[Row], line: int | None) -> int:
    """The place in `head` of the row of names: the fullest row of words before the data."""
    if not head:
        raise CovregError("It is empty. Export the table again.")
    if line is not None:
        return _place_of(head, line)
    profile = _profile(head)
    # One name may be absent: R and pandas give none to the row names.
    enough = max(len(profile.used) // 2 + 1, min(len(profile.used) - 1, 3))
    wide = [i for i, (_, cells) in enumerate(head) if len(_filled(cells, profile.used)) >= enough]
    candidates: list[int] = []
    for place in wide:
        numbers, words = _count(head[place][1], profile)
        if words >= max(numbers, 1) or not profile.numeric:
            candidates.append(place)
        elif numbers and candidates:
            break
    if candidates:
        return max(candidates, key=lambda place: _merit(head[place][1], profile))
    first = wide[0] if wide else 0
    if _count(head[first][1], profile)[1]:  # Most names are numbers, such as years.
        return first
    raise CovregError(
        f"Line {head[first][0]} holds values ({', '.join(head[first][1][:3])}), and no line above "
        "names the columns. Add a line of names, or set header to the number of that line."
    )


def is_units_row(below: list[Row]) -> bool:
    """Whether the first row below the names has words or dashes where the others have numbers."""
    if len(below) < 2:
        return False
    cells, profile = below[0][1], _profile(below[1:])
    filled = _filled(cells, range(len(cells)))
    if not filled or any(is_number_like(cell) and cell != "1" for cell in filled):
        return False
    units = [cell for cell in _filled(cells, profile.numeric) if cell not in ("-", "1")]
    return bool(units) or set(filled) == {"-"}


def column_names(cells: Sequence[str], notes: list[str]) -> list[str]:
    """Tidy names. A repeated name is numbered everywhere, so that none is picked by accident."""
    names = [" ".join(tidy(cell).split()) for cell in cells]
    names[0] = names[0].removeprefix("# ")
    counts, taken = Counter(names), set(names)
    for place, name in enumerate(names):
        if name and counts[name] > 1:
            number = 1
            while f"{name}_{number}" in taken:
                number += 1
            names[place] = f"{name}_{number}"
            taken.add(names[place])
            notes.append(f"The name {name!r} repeats; column {place + 1} is {names[place]!r}.")
    return names


def _place_of(head: list[Row], line: int) -> int:
    for place, (number, _) in enumerate(head):
        if number == line:
            return place
    raise CovregError(
        f"header={line} is not a line with text among the first {HEAD_ROWS}. Lines count from 1."
    )


def _filled(cells: Sequence[str], columns: Sequence[int]) -> list[str]:
    return [cells[i].strip() for i in columns if i < len(cells) and cells[i].strip()]


def _profile(rows: list[Row]) -> _Profile:
    rows = [row for row in rows if not is_comment(row[1])] or rows
    body = [cells for _, cells in rows[len(rows) // 2 :]]
    used, numeric = [], []
    for column in range(max(map(len, body))):
        filled = [cell for cells in body for cell in _filled(cells, [column])]
        values = [cell for cell in filled if not is_missing(cell)]
        if 2 * len(filled) >= len(body):
            used.append(column)
            if 2 * sum(map(is_number_like, values)) > len(values):
                numeric.append(column)
    return _Profile(used, numeric)


def _count(cells: Sequence[str], profile: _Profile) -> tuple[int, int]:
    """How many numbers and how many words a row has in the numeric columns."""
    values = [cell for cell in _filled(cells, profile.numeric) if not is_missing(cell)]
    numbers = sum(map(is_number_like, values))
    return numbers, len(values) - numbers


def _merit(cells: Sequence[str], profile: _Profile) -> tuple[int, bool]:
    # R and pandas leave the first name empty, so it does not count.
    columns = [column for column in profile.used if column] or profile.used
    return len(set(_filled(cells, columns))), not is_comment(cells)
