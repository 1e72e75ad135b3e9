"""Read delimited text: CSV, TSV and their regional forms."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd

from covreg_jax.errors import CovregError
from covreg_jax.io.options import Options
from covreg_jax.io.source import check_size
from covreg_jax.io.tables.column_types import typed_frame
from covreg_jax.io.tables.decoding import inspect_text, open_text
from covreg_jax.io.tables.header import HEAD_ROWS, Row, find_header, is_comment, is_number_like
from covreg_jax.io.tables.regular import regular_columns
from covreg_jax.io.tables.rows import gather, named_columns, with_text

# In order of precedence: a comma or a space may also be part of a number.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_NUMBER = re.compile(r"\s*[-+−(]?\d[\d.,eE+-]*(\s\d{3}[\d.,]*)*\)?\s*")
_SAMPLE_CHARACTERS = 2**20


def read_text(path: Path, options: Options, notes: list[str]) -> pd.DataFrame:
    """The table in a text file, indexed by line."""
    encoding, line_count = inspect_text(path, options.encoding, notes)
    with open_text(path, encoding) as stream, open_text(path, encoding) as again:
        sample = stream.readlines(_SAMPLE_CHARACTERS)
        if sample and (declared := re.fullmatch(r'"?sep=(.)"?\W*', sample[0])):
            separator, sample[0] = declared[1], "\n"
        else:
            separator = max(_SEPARATORS, key=lambda one: _fitness(sample[:HEAD_ROWS], one))
        notes.append(f"Values are separated by {_SEPARATORS.get(separator, repr(separator))}.")
        rows = with_text(_split(chain(sample, stream), separator))
        head = []
        for row in islice(rows, HEAD_ROWS):
            check_size(columns=len(row[1]))
            head.append(row)
        head = head[find_header(head, options.header) :]
        check_size(rows=line_count - head[0][0], columns=len(head[0][1]))
        if _has_row_names(head, sample, separator):
            head[0][1].insert(0, "")
        if separator == " ":
            head, rows = list(_complete(head, head[0])), _complete(rows, head[0])
        if line_count > HEAD_ROWS and (cells := regular_columns(again, head, separator)):
            lines = head[1][0] + np.arange(len(cells[0]))
        else:
            cells, lines = gather(head, rows, notes)
    columns = named_columns(head[0], cells, notes)
    del cells  # So that each column's text is freed once it has its type.
    # Semicolons are the custom where the comma is the decimal mark, so a point is not a given.
    return typed_frame(columns, lines, options, notes, None if separator == ";" else ".")


def _split(lines: Iterable[str], separator: str) -> Iterator[Row]:
    # A quote in a comment would swallow the lines below it.
    lines = (line.replace('"', "") if line.startswith("# ") else line for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and _swallows_rows(cells, separator):
                raise _open_quote(line)
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise _open_quote(line) from error


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines holds the numbers and separators of whole rows."""
    return any(
        "\n" in cell.strip()
        and cell.count(separator) >= len(cells) - 1
        and any(_NUMBER.fullmatch(part) for part in cell.replace("\n", separator).split(separator))
        and separator != " "
        for cell in cells
    )


def _open_quote(line: int) -> CovregError:
    return CovregError(
        f"Line {line} has a value that runs on, as after a quote that is never closed. "
        "Close or remove the quote."
    )


def _fitness(lines: list[str], separator: str) -> tuple[bool, float]:
    """Whether a separator gives a row of names over the data, and how well it isolates numbers."""
    reader = csv.reader(
        (line[:100_000] for line in lines), delimiter=separator, skipinitialspace=True
    )
    try:
        rows = [cells for _, cells in with_text(enumerate(reader)) if not is_comment(cells)]
    except csv.Error:
        return False, 0.0
    body = rows[len(rows) // 2 :]
    width = Counter(map(len, body)).most_common(1)[0][0] if body else 0
    if width < 2:
        return False, 0.001 * (separator == ",")
    named = any(
        len(cells) >= max(width - 1, 2) and not any(map(is_number_like, cells)) for cells in rows
    )
    regular = [cell for cells in body if len(cells) == width for cell in cells[:50]]
    numbers = sum(_NUMBER.fullmatch(cell) is not None for cell in regular)
    share = numbers / (len(body) * min(width, 50))
    return named and (numbers > 0 or separator != " "), share


def _has_row_names(head: list[Row], sample: list[str], separator: str) -> bool:
    """R's write.table puts a name before each row, and nothing above those names."""
    header, body = head[0][1], head[1:]
    if not body or any(len(cells) != len(header) + 1 for _, cells in body):
        return False
    names = [cells[0] for _, cells in body]
    quoted = all(sample[line - 1].startswith('"') for line, _ in body if line <= len(sample))
    counted = separator != "," and names == [str(i + 1) for i in range(len(names))]
    ends_filled = any(cells[-1].strip() for _, cells in body)
    return ends_filled and len(set(names)) == len(names) and (quoted or counted)


def _complete(rows: Iterable[Row], header: Row) -> Iterator[Row]:
    """Between spaces an empty value leaves no trace, so a short row cannot be lined up."""
    width = len(header[1]) - (header[1][-1] == "")
    for line, cells in rows:
        if len(cells) - (cells[-1] == "") < width and any(map(is_number_like, cells)):
            raise CovregError(
                f"Line {line} has fewer values than the {width} columns, and between spaces there "
                "is no telling which is absent. Write NA for a missing value."
            )
        yield line, cells
