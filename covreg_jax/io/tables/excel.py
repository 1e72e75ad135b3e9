"""Read a sheet of an Excel workbook, through the same steps as a text file."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from covreg_jax.errors import CovregError
from covreg_jax.io.options import Options
from covreg_jax.io.source import check_size
from covreg_jax.io.tables.column_types import typed_frame
from covreg_jax.io.tables.header import HEAD_ROWS, Row, find_header, is_number_like
from covreg_jax.io.tables.numerals import TWO_WAYS
from covreg_jax.io.tables.rows import gather, named_columns, with_text

_TWO_WAYS = re.compile(TWO_WAYS)


def read_excel(path: Path, options: Options, notes: list[str]) -> pd.DataFrame:
    """The table on one sheet, indexed by the sheet's row numbers."""
    import openpyxl  # Slow to import, and seldom needed.

    with zipfile.ZipFile(path) as archive:
        check_size(size=sum(entry.file_size for entry in archive.infolist()))
        if "xl/workbook.xml" not in archive.namelist():
            raise CovregError(
                "It is a zip archive but no .xlsx workbook. Unzip it, or save as CSV."
            )
    with path.open("rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # They concern styles, not values.
        with closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book:
            sheet = _choose(book.worksheets, options.sheet)
            notes.append(f"The sheet is {sheet.title!r}.")
            rows = _rows(sheet)
            head = list(islice(rows, HEAD_ROWS))
            head = head[find_header(head, options.header) :]
            width = max(len(cells) for _, cells in head)
            head = list(_padded(iter(head), width, notes))
            cells, lines = gather(head, _padded(rows, width, notes), notes)
    return typed_frame(named_columns(head[0], cells, notes), lines, options, notes, ".")


def _choose(sheets: list[Any], wanted: str | int | None) -> Any:
    titles = [sheet.title for sheet in sheets]
    if wanted is None:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        tables = [sheet for sheet in visible if _holds_numbers(sheet)] or visible[:1]
        if len(tables) == 1:
            return tables[0]
        names = ", ".join(repr(sheet.title) for sheet in tables)
        raise CovregError(f"Several sheets hold tables: {names}. Set sheet to one of them.")
    for keys in (titles, range(1, len(sheets) + 1)):
        for key, sheet in zip(keys, sheets, strict=True):
            if str(key).strip().casefold() == str(wanted).strip().casefold():
                return sheet
    raise CovregError(f"It has no sheet {wanted!r}. Its sheets: {', '.join(map(repr, titles))}.")


def _holds_numbers(sheet: Any) -> bool:
    head = islice(_rows(sheet), HEAD_ROWS)
    return any(sum(map(is_number_like, cells)) >= 2 for _, cells in head)


def _rows(sheet: Any) -> Iterator[Row]:
    def all_rows() -> Iterator[Row]:
        sheet.reset_dimensions()  # Some programs state the wrong size.
        for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
            cells = [_as_text(value) for value in values]
            while cells and not cells[-1]:
                cells.pop()
            check_size(rows=line - 1, columns=len(cells))
            yield line, cells

    return with_text(all_rows())


def _as_text(value: Any) -> str:
    text = "" if value is None else str(value)
    # A stored number is never in doubt: a fourth decimal keeps 1.234 from looking like 1234.
    return text + "0" if isinstance(value, float) and _TWO_WAYS.fullmatch(text) else text


def _padded(rows: Iterator[Row], width: int, notes: list[str]) -> Iterator[Row]:
    """Cells of a sheet are always in line, so a short or long row is no sign of damage."""
    for line, cells in rows:
        if len(cells) > width:
            notes.append(f"Line {line} has cells to the right of the table, which were skipped.")
        if "".join(cells[:width]).strip():
            yield line, (cells + [""] * width)[:width]
