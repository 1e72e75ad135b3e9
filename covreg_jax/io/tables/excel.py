"""Read a sheet of a workbook (.xlsx, .xls, .xlsb or .ods), by the same steps as a text file."""

import re
import zipfile
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from covreg_jax.errors import CovregError
from covreg_jax.io.source import Options, choose
from covreg_jax.io.tables.column_types import typed_frame
from covreg_jax.io.tables.header import HEAD_ROWS, Row, is_number_like, table_head
from covreg_jax.io.tables.numerals import TWO_WAYS
from covreg_jax.io.tables.rows import gather, named_columns, with_text
from covreg_jax.util.limits import check_size


def read_excel(path: Path, options: Options, notes: list[str]) -> pd.DataFrame:
    """The table on one sheet, indexed by the sheet's row numbers."""
    import python_calamine as calamine

    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_size(size=sum(entry.file_size for entry in archive.infolist()))
    try:
        with path.open("rb") as stream:  # Given a path, it would go by the name.
            book = calamine.load_workbook(stream)
    except calamine.PasswordError:
        raise CovregError("It has a password. Save it without one.") from None
    shown = calamine.SheetVisibleEnum.Visible, calamine.SheetTypeEnum.WorkSheet
    visible = [each.name for each in book.sheets_metadata if (each.visible, each.typ) == shown]
    sheet = _sheet(book, visible, options.sheet)
    notes.append(f"The sheet is {sheet.name!r}.")
    check_size(rows=sheet.height - 1, columns=sheet.width)
    rows = _rows(sheet)
    head = table_head(rows, options.header)
    width = max(len(cells) for _, cells in head)
    head = list(_padded(iter(head), width, notes))
    cells, lines = gather(head, _padded(rows, width, notes), notes)
    return typed_frame(named_columns(head[0], cells, notes), lines, options, notes, ".")


def _sheet(book: Any, visible: list[str], wanted: str | int | None) -> Any:
    if wanted is not None:
        return book.get_sheet_by_index(
            choose(book.sheet_names, wanted, f"It has no sheet {wanted!r}.")
        )
    tables = list(filter(_holds_numbers, map(book.get_sheet_by_name, visible)))
    if len(tables) > 1:
        names = ", ".join(repr(sheet.name) for sheet in tables)
        raise CovregError(f"Several sheets hold tables: {names}. Set sheet to one of them.")
    return tables[0] if tables else book.get_sheet_by_name(visible[0])


def _holds_numbers(sheet: Any) -> bool:
    head = islice(_rows(sheet), HEAD_ROWS)
    return any(sum(map(is_number_like, cells)) >= 2 for _, cells in head)


def _rows(sheet: Any) -> Iterator[Row]:
    return with_text(enumerate(map(_as_text, sheet.iter_rows() if sheet.start else ()), start=1))


def _as_text(values: list[Any]) -> list[str]:
    cells = [_number(value) if isinstance(value, float) else str(value) for value in values]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(value: float) -> str:
    # A stored number is never in doubt: a fourth decimal keeps 1.234 from looking like 1234.
    text = str(value).removesuffix(".0")
    return text + "0" if re.fullmatch(TWO_WAYS, text) else text


def _padded(rows: Iterator[Row], width: int, notes: list[str]) -> Iterator[Row]:
    """Cells of a sheet are always in line, so a short or long row is no sign of damage."""
    for line, cells in rows:
        if len(cells) > width:
            notes.append(f"Line {line} has cells to the right of the table, which were skipped.")
        if "".join(cells[:width]).strip():
            yield line, (cells + [""] * width)[:width]
