"""Find the column names among the titles, comments and units at the top of a table."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from covreg_jax.errors import CovregError
from covreg_jax.io.tables.cells import is_missing, tidy
from covreg_jax.util.limits import check_size

HEAD_ROWS = 500
_NUMBER_LIKE = re.compile(r"[-+−(<>]?\s*[.,]?\d")
_UNIT = re.compile(r"[(\[°].*|[-%]|[kcm]?m|deg\w*|pp[mb]|\w+/\w+")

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
    return cells[0].lstrip().startswith(("# ", "##", "```")) or cells[0] == "#"


def table_head(rows: Iterator[Row], line: int | None) -> list[Row]:
    """Take the first rows, and give those from the row of names on."""
    head = []
    for row in islice(rows, HEAD_ROWS):
        check_size(columns=len(row[1]))
        head.append(row)
    if not head:
        raise CovregError("It is empty. Export the table again.")
    (line, names), *below = head[_find_header(head) if line is None else _place_of(head, line) :]
    return [(line, _uncommented(names, _width(head))), *below]


def _find_header(head: list[Row]) -> int:
    """The place of the row of names: the fullest row of words before the data."""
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
        width = _width(head)
        return max(candidates, key=lambda place: _merit(head[place][1], place, profile, width))
    first = wide[0] if wide else 0
    if _count(head[first][1], profile)[1]:  # Most names are numbers, such as years.
        return first
    raise CovregError(
        f"Line {head[first][0]} holds values ({', '.join(head[first][1][:3])}), and no line above "
        "names the columns. Add a line of names, or set header to the number of that line."
    )


def is_units_row(below: list[Row]) -> bool:
    """Whether the first row below the names has words or dashes where the others have numbers."""
    if len(below) < 2 or is_comment(below[0][1]):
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


def _body(rows: list[Row]) -> list[list[str]]:
    """The later half of the rows, which surely hold data."""
    rows = [row for row in rows if not is_comment(row[1])] or rows
    return [cells for _, cells in rows[len(rows) // 2 :]]


def _width(rows: list[Row]) -> int:
    return max(map(_length, _body(rows)))


def _length(cells: Sequence[str]) -> int:
    return len(cells) - (cells[-1] == "")


def _uncommented(cells: list[str], width: int) -> list[str]:
    """Names as NumPy and GMT write them, after a #. A lone # may itself be a column's name."""
    if cells[0].strip() in ("#", "##") and _length(cells) > width:
        return cells[1:]
    return [re.sub(r"^#+ ?(?=\S)(?!#)", "", cells[0]), *cells[1:]]


def _profile(rows: list[Row]) -> _Profile:
    body, used, numeric = _body(rows), [], []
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


def _merit(cells: list[str], place: int, profile: _Profile, width: int) -> tuple:
    """Between equals, names go before units, then the first plain row, then the last comment."""
    names, plain = _uncommented(cells, width), not cells[0].lstrip().startswith(("#", "```"))
    # R and pandas leave the first name empty, so it does not count.
    columns = [column for column in profile.used if column] or profile.used
    fits = plain or (_length(names) <= width and not names[0].endswith((":", "=")))
    worded = 2 * sum(_UNIT.fullmatch(name.strip()) is None for name in names) >= len(names)
    fullness = len(set(_filled(names, columns)))
    return fits, fullness, worded, plain, -place if plain else place
