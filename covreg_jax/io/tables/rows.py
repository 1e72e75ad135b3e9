"""Gather the rows of a text file or a sheet into columns, leaving out what is not data."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice

import numpy as np
import pyarrow as pa

from covreg_jax.errors import CovregError, warn
from covreg_jax.io.tables.cells import count, matches
from covreg_jax.io.tables.header import (
    Row,
    column_names,
    is_comment,
    is_number_like,
    is_units_row,
)
from covreg_jax.util.limits import check_size

_CHUNK_CELLS = 20_000
_FOOTER_ROWS = 20
_SUMMARY = re.compile(r"(?i)((grand )?totals?|sum|summe|gesamt|mean|average|median|min|max):?")


def gather(head: list[Row], rest: Iterator[Row], notes: list[str]) -> tuple[list, np.ndarray]:
    """The columns, and each row's line, of the table whose row of names starts `head`."""
    (header_line, header), below = head[0], head[1:]
    if is_units_row(below):
        _leave_out(below.pop(0), "holds units")
    rows = _even(_without_footer(chain(below, rest), len(header)), header, notes)
    chunks, lines, total = [], [np.empty(0, np.int64)], 0
    while chunk := list(islice(rows, _CHUNK_CELLS // len(header) + 1)):
        total += len(chunk)
        check_size(rows=total, columns=len(header))
        numbers, cells = zip(*chunk, strict=True)
        lines.append(np.array(numbers))
        chunks.append([pa.array(column, pa.string()) for column in zip(*cells, strict=True)])
    if not chunks:
        raise CovregError(f"It has column names on line {header_line}, but no rows below them.")
    return [pa.concat_arrays(pieces) for pieces in zip(*chunks, strict=True)], np.concatenate(lines)


def with_text(rows: Iterable[Row]) -> Iterator[Row]:
    """The rows that are not empty."""
    return (row for row in rows if "".join(row[1]).strip(" \t\n\xa0\x00\x1a"))


def _leave_out(row: Row, reason: str) -> None:
    text = ", ".join(cell for cell in row[1] if cell.strip())[:60]
    warn(f"Line {row[0]} ({text!r}) {reason}, and was left out.")


def _without_footer(rows: Iterator[Row], width: int) -> Iterator[Row]:
    last = list(islice(rows, _FOOTER_ROWS))
    while more := list(islice(rows, 1000)):
        last += more
        yield from last[:-_FOOTER_ROWS]
        del last[:-_FOOTER_ROWS]
    while len(last) > 1:
        label, *others = (cell.strip() for cell in last[-1][1] if cell.strip())
        # One row called "Max" among the stations is not enough: a summary has no other text.
        if _SUMMARY.fullmatch(label) and others and _sums_up(label, others, width):
            _leave_out(last.pop(), "sums up the table")
        elif is_comment([label]) and not others:
            last.pop()
        elif width > 2 and not others and not is_number_like(label) and " " in label:
            _leave_out(last.pop(), "is a note below the table")
        else:
            break
    yield from last


def _sums_up(label: str, others: list[str], width: int) -> bool:
    could_be_a_name = label.lower() in ("min", "max") and len(others) == width - 1
    return all(map(is_number_like, others)) and not could_be_a_name


def _even(rows: Iterator[Row], header: list[str], notes: list[str]) -> Iterator[Row]:
    """Rows of the header's length."""
    width, short = len(header), []
    named = max(place for place, name in enumerate(header) if name.strip()) + 1
    for row in rows:
        line, cells = row
        if len(cells) == width and cells != header and not cells[0].startswith("#"):
            yield row
        elif cells in (header, [f"#{header[0]}", *header[1:]]):
            notes.append(f"Line {line} repeats the column names, and was skipped.")
        elif _is_comment_among_data(cells):
            notes.append(f"Line {line} is a comment, and was skipped.")
        elif len(cells) > width and "".join(cells[named:]).strip():
            raise CovregError(
                f"Line {line} has {len(cells)} values, but there are {named} column names. Put "
                "quotes around any value that holds the separator, such as a decimal comma."
            )
        else:
            if len(cells) < named:
                short.append(line)
            yield line, (cells + [""] * width)[:width]
    if short:
        warn(
            f"{len(short):,} of the rows, the first on line {short[0]}, have fewer values than "
            "there are columns. Their last columns were read as missing. Check those lines."
        )


def _is_comment_among_data(cells: list[str]) -> bool:
    if len(cells) == 1:
        return cells[0].startswith("#") or is_comment(cells)
    return is_comment(cells) and not any(map(is_number_like, cells[1:]))


def named_columns(header: Row, columns: list[pa.Array], notes: list[str]) -> dict[str, pa.Array]:
    """Columns with no name are dropped if they hold nothing but row numbers, else given one."""
    notes.append(f"The column names are on line {header[0]}.")
    names, table = column_names(header[1], notes), {}
    for place, (name, cells) in enumerate(zip(names, columns, strict=True)):
        if not name:
            if count(matches(cells, r"\s*")) == len(cells):
                continue
            if place == 0 and _counts_rows(cells):
                notes.append("The first column only numbers the rows, and was skipped.")
                continue
            name = "row_name" if place == 0 else f"column_{place + 1}"
            while name in names:
                name += "_"
            notes.append(f"Column {place + 1} has no name, and is called {name!r}.")
        table[name] = cells
    return table


def _counts_rows(cells: pa.Array) -> bool:
    if count(matches(cells, r"\d{1,9}")) < len(cells):
        return False
    numbers = cells.cast(pa.int64()).to_numpy()
    return bool(numbers[0] <= 1 and (np.diff(numbers) == 1).all())
