"""Write CSV and TSV that round-trip, and that a spreadsheet opens without running anything."""

import gzip
import re
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from covreg_jax.io.tables.cells import map_distinct
from covreg_jax.io.tables.numerals import PLAIN

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_NUMBER = re.compile(PLAIN)


def write_delimited(frame: pd.DataFrame, path: Path, separator: str, zipped: bool) -> None:
    """UTF-8, with each float in the fewest digits that give it back and missing values empty."""
    header = separator.join(_quoted(_as_text(str(name))) for name in frame) + "\n"
    columns = [_column(column) for _, column in frame.items()]
    table = pa.table(columns, names=[str(place) for place in range(len(columns))])
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=separator)
    with gzip.open(path, "wb", compresslevel=4) if zipped else path.open("wb") as stream:
        stream.write(header.encode())
        pyarrow.csv.write_csv(table, stream, options)


def _as_text(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the cell."""
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def _quoted(name: str) -> str:
    return name if re.fullmatch(r"[\w.]+", name) else '"' + name.replace('"', '""') + '"'


def _column(column: pd.Series) -> pa.Array:
    if column.dtype.kind in "biuf":
        return pa.array(column, from_pandas=True)
    text = pa.array(column.astype("string").to_numpy(object, na_value=None), pa.string())
    return map_distinct(text, _as_text)
