"""The fast way through a long text file in which every line below the names is a row of data."""

import io
from collections.abc import Iterator
from itertools import islice
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from covreg_jax.io.tables.cells import count, matches
from covreg_jax.io.tables.header import Row, is_number_like, is_units_row
from covreg_jax.io.tables.rows import SUMMARY

_BLOCK_CHARACTERS = 2**22


def regular_columns(stream: IO[str], head: list[Row], separator: str) -> list[pa.Array] | None:
    """The cells below the names in `head`, or None if any line needs the care of `gather`."""
    header = head[0][1]
    if separator == " " or not separator.isascii() or len(head) < 2 or is_units_row(head[1:]):
        return None
    for _ in islice(stream, head[1][0] - 1):
        pass
    blocks = []
    for block in _blocks(stream, separator):
        if block is None or block.num_columns != len(header):
            return None
        blocks.append(block)
    columns = [column.combine_chunks() for column in pa.concat_tables(blocks).columns]
    return columns if _only_data(header, columns) else None


def _blocks(stream: IO[str], separator: str) -> Iterator[pa.Table | None]:
    """Tables of text, with None for lines that are not one row each."""
    while lines := stream.readlines(_BLOCK_CHARACTERS):
        text = "".join(lines)
        while len(text) < _BLOCK_CHARACTERS and len(lines) > 1 and lines[-1] == "\n":
            lines.pop()  # Empty lines at the very end shift no line number.
        # Arrow takes a quote after a space for text, and lets the last one stay open.
        if f'{separator} "' in text or '  "' in text or '\n "' in text or text.count('"') % 2:
            yield None
            return
        names = [f"f{place}" for place in range(lines[0].count(separator) + 1)]
        try:
            block = pyarrow.csv.read_csv(
                io.BytesIO(text.encode()),
                pyarrow.csv.ReadOptions(autogenerate_column_names=True, use_threads=False),
                pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
        except pa.ArrowInvalid:
            yield None
        else:
            yield block if block.num_rows == len(lines) else None


def _only_data(header: list[str], columns: list[pa.Array]) -> bool:
    """A column with a number on every line rules out empty rows, notes and repeated names."""
    last = [cell for column in columns if (cell := column[-1].as_py().strip())]
    if len(last) < 2 or SUMMARY.fullmatch(last[0]) or count(pc.match_substring(columns[0], "#")):
        return False
    return any(
        not is_number_like(name) and count(matches(cells, r" *-?\d.*")) == len(cells)
        for name, cells in zip(header, columns, strict=True)
    )
