"""Delimited text: CSV, TSV and their regional forms, Geo-EAS (GSLIB) and USGS RDB."""

import csv
import gzip
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, takewhile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from covreg_jax.errors import CovregError, warn
from covreg_jax.io.source import Options
from covreg_jax.io.tables.cells import PLAIN, as_cells, map_distinct
from covreg_jax.io.tables.column_types import typed_frame
from covreg_jax.io.tables.header import HEAD_ROWS, Row, is_comment, is_number_like, table_head
from covreg_jax.io.tables.rows import gather, named_columns, with_text
from covreg_jax.util.limits import check_size

_ENCODINGS = {
    "utf_8": "UTF-8",
    "utf_16": "UTF-16",
    "utf_16_le": "UTF-16-LE",
    "utf_16_be": "UTF-16-BE",
    "utf_32": "UTF-32",
    "cp1252": "Windows-1252",
    "latin_1": "Latin-1",
}
# In order of precedence: a comma or a space may also be part of a number.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_NUMBER = re.compile(r"\s*[-+−(]?\d[\d.,eE+-]*(\s\d{3}[\d.,]*)*\)?\s*")
_RDB_FORMATS = re.compile(r"\W*\d+[sdn](\W+\d+[sdn])+\W*")
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_SAMPLE_CHARACTERS = _LONGEST_LINE = 2**20
_HEADER_COMMENTS = 100  # the comments at the top, counted from the last, that may hold the names


def read_text(path: Path, options: Options, notes: list[str]) -> pd.DataFrame:
    """The table in a text file, indexed by line."""
    text = decode(path, options.encoding, notes)
    # StringIO would take four bytes for each character.
    line_count, stream = text.count("\n"), io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8")
    del text
    sample = stream.readlines(_SAMPLE_CHARACTERS)
    lines, separator, header = _dialect(sample, stream, options.header, notes)
    notes.append(f"Values are separated by {_SEPARATORS.get(separator, repr(separator))}.")
    rows = with_text(_split(lines, separator))
    head = table_head(rows, header)
    check_size(rows=line_count - head[0][0], columns=len(head[0][1]))
    if _has_row_names(head, sample, separator):
        head[0][1].insert(0, "")
    if separator == " ":
        head, rows = list(_complete(head, head[0])), _complete(rows, head[0])
    cells, numbers = gather(head, rows, notes)
    columns = named_columns(head[0], cells, notes)
    stream.close()
    del cells  # So that each column's text is freed once it has its type.
    # Semicolons are the custom where the comma is the decimal mark, so a point is not a given.
    return typed_frame(columns, numbers, options, notes, None if separator == ";" else ".")


def decode(path: Path, encoding: str | None, notes: list[str]) -> str:
    """The file's text, with each line ending in a line feed."""
    from charset_normalizer import from_path

    check_size(size=path.stat().st_size)
    if encoding is None:
        # `best()` ranks as for prose, and reads UTF-8 with names such as m² as Windows-1252.
        readings = from_path(path, cp_isolation=[*_ENCODINGS], threshold=np.inf)
        found = {reading.encoding: str(reading)[:4096] for reading in readings}
        best = max(
            filter(found.get, _ENCODINGS), key=lambda e: _plainness(found[e]), default="utf_8"
        )
        encoding = _ENCODINGS[best]
    try:
        text = path.read_text(encoding).removeprefix("\ufeff")
    except UnicodeError:
        raise CovregError(f"It is not valid {encoding} text. Set encoding to its own.") from None
    if len(re.findall(r"[\x00-\x08\x0e-\x1a]", text[:4096])) > len(text[:4096]) / 20:
        raise CovregError(
            "It is neither text nor a known format. Save it as CSV, .xlsx, Parquet, GeoPackage, "
            "GeoJSON, a shapefile, GeoTIFF or NetCDF."
        )
    if encoding in ("Windows-1252", "Latin-1") and re.search(r"[^\x00-\x7f]{4}", text):
        warn(
            f"{path.name} was read as {encoding}, but its text does not look Western "
            "European. If names are garbled, set encoding, such as 'cp1251' or 'gbk'."
        )
    notes.append(f"The encoding is {encoding}.")
    return text


def write_text(frame: pd.DataFrame, path: Path, separator: str, zipped: bool) -> None:
    """UTF-8, with each float in the fewest digits that give it back and missing values empty."""
    header = separator.join(_quoted(_inert(str(name))) for name in frame) + "\n"
    columns = [_written(column) for _, column in frame.items()]
    table = pa.table(columns, names=[str(place) for place in range(len(columns))])
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=separator)
    with gzip.open(path, "wb", compresslevel=4) if zipped else path.open("wb") as stream:
        stream.write(header.encode())
        pyarrow.csv.write_csv(table, stream, options)


def _inert(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the cell."""
    return f"'{text}" if _FORMULA.match(text) and not re.fullmatch(PLAIN, text) else text


def _quoted(name: str) -> str:
    return name if re.fullmatch(r"[\w.]+", name) else '"' + name.replace('"', '""') + '"'


def _written(column: pd.Series) -> pa.Array:
    if column.dtype.kind in "biuf":
        return pa.array(column, from_pandas=True)
    return map_distinct(as_cells(column), _inert)


def _plainness(text: str) -> float:
    """The share of printable ASCII, of which a table's digits and separators are made."""
    return len(re.findall("[ -~]", text)) / len(text)


def _dialect(
    sample: list[str], rest: Iterator[str], header: int | None, notes: list[str]
) -> tuple[Iterable[str], str, int | None]:
    """The lines with all that is no table made blank, their separator, and the header's line."""
    if names := _geo_eas_names(sample):
        notes.append("It is a Geo-EAS (GSLIB) file.")
        above = ["\n"] * (len(names) + 1) + [" ".join(map(_quoted, names)) + "\n"]
        rows = (" ".join(_fields(line)) + "\n" for line in chain(sample[len(above) :], rest))
        return chain(above, rows), " ", len(above)
    comments = len(list(takewhile(lambda line: line.startswith("#"), sample)))
    if header is None and comments < len(sample):
        sample[: max(comments - _HEADER_COMMENTS, 0)] = ["\n"] * (comments - _HEADER_COMMENTS)
    lines: Iterable[str] = chain(sample, rest)
    # The formats follow the names, so a table whose rows all look so is no RDB.
    if sum(map(bool, map(_RDB_FORMATS.fullmatch, sample[comments : comments + 8]))) == 1:
        notes.append("It is a USGS RDB file.")
        lines = ("\n" if line[0] == "#" or _RDB_FORMATS.fullmatch(line) else line for line in lines)
    if sample and (declared := re.fullmatch(r'"?sep=(.)"?\W*', sample[0])):
        sample[0] = "\n"
        return lines, declared[1], header
    top = [line for line in sample if line != "\n"][:HEAD_ROWS]
    return lines, max(_SEPARATORS, key=lambda one: _fitness(top, one)), header


def _geo_eas_names(lines: list[str]) -> list[str]:
    """The names, if a title is followed by their count, a line for each, and a row of numbers."""
    count = re.fullmatch(r"\s*(\d{1,4})(\s.*)?\n", lines[1]) if lines[1:] else None
    if not count or not (first := lines[int(count[1]) + 2 :][:1]):
        return []
    names, values = [line.strip() for line in lines[2 : int(count[1]) + 2]], _fields(first[0])
    named = all(name and not _NUMBER.fullmatch(_fields(name + " 0")[0]) for name in names)
    return names if named and len(values) == len(names) and any(map(is_number_like, values)) else []


def _fields(line: str) -> list[str]:
    return line.replace(",", " ").split()


def _split(lines: Iterable[str], separator: str) -> Iterator[Row]:
    reader = csv.reader(map(_safe, lines), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and _swallows_rows(cells, separator):
                raise _open_quote(line)
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise _open_quote(line) from error


def _safe(line: str) -> str:
    if len(line) > _LONGEST_LINE:
        raise CovregError("It has a line of over a million characters, so it is no table.")
    # A quote in a comment would swallow the lines below it.
    return line.replace('"', "") if line.startswith("# ") else line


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
        rows = [
            cells
            for _, cells in with_text(enumerate(reader))
            if cells[0] == "#" or not is_comment(cells)
        ]
    except csv.Error:
        return False, 0.0
    data = [cells for cells in rows if not is_comment(cells)]
    body = data[len(data) // 2 :]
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
