"""The fast way through a long text file in which every line below the names is a row of data."""

import io
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from covreg_jax.io.tables.cells import count, matches
from covreg_jax.io.tables.header import Row, is_number_like, is_units_row
from covreg_jax.io.tables.rows import SUMMARY


def regular_columns(content: bytes, head: list[Row], separator: str) -> list[pa.Array] | None:
    """The cells below the names in `head`, or None if any line needs the care of `gather`."""
    header = head[0][1]
    if separator == " " or not separator.isascii() or len(head) < 2 or is_units_row(head[1:]):
        return None
    start, end = sum(map(len, islice(io.BytesIO(content), head[1][0] - 1))), len(content)
    while content[end - 1] == ord("\n"):
        end -= 1
    # Arrow takes a quote after a space for text, and lets the last one stay open.
    spaced = (content.find(f'{before} "'.encode(), start) >= 0 for before in f"{separator} \n")
    if (quotes := content.count(b'"', start)) and (quotes % 2 or any(spaced)):
        return None
    names = [str(place) for place in range(len(header))]
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(content)[start:end],
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    columns = [column.combine_chunks() for column in table.columns]
    one_line_each = table.num_rows == content.count(b"\n", start, end) + 1
    return columns if one_line_each and _only_data(header, columns) else None


def _only_data(header: list[str], columns: list[pa.Array]) -> bool:
    """A column with a number on every line rules out empty rows, notes and repeated names."""
    last = [cell for column in columns if (cell := column[-1].as_py().strip())]
    if len(last) < 2 or SUMMARY.fullmatch(last[0]) or count(pc.match_substring(columns[0], "#")):
        return False
    return any(
        not is_number_like(name) and count(matches(cells, r" *-?\d.*")) == len(cells)
        for name, cells in zip(header, columns, strict=True)
    )
