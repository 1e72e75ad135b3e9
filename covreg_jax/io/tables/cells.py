"""Clean the text of cells: spaces, look-alike characters and the spellings of 'missing'."""

import unicodedata
from collections.abc import Callable, Iterable

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

# "None" and "Na" can be labels, so only these mean missing in a column of text.
MISSING_LABELS = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL")
MISSING_NUMBERS = ("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "null", "none", ".")
PLAIN = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|(?i:inf|infinity))"

_FULL_WIDTH = {
    code + 0xFEE0: code for code in range(0x21, 0x7F) if chr(code).isalnum() or chr(code) in "+-."
}
_LOOK_ALIKES = _FULL_WIDTH | {
    **dict.fromkeys(map(ord, "\u00a0\u2007\u2009\u202f\u3000"), ord(" ")),
    **dict.fromkeys(map(ord, "\x00\x1a\u200b\u200e\u200f\ufeff")),
    ord("\u2212"): ord("-"),
}


def as_cells(column: pd.Series | pd.Index) -> pa.Array:
    return pa.array(column.astype("string").to_numpy(object, na_value=None), pa.string())


def tidy(text: str) -> str:
    """One spelling for text that looks the same. Not NFKC, which would turn 10² into 102."""
    return unicodedata.normalize("NFC", text).translate(_LOOK_ALIKES).strip()


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING_NUMBERS


def tidy_column(cells: pa.Array) -> pa.Array:
    """`tidy` for a whole column, in Python only when there is more to do than trim."""
    if count(pc.ascii_is_printable(cells)) < len(cells) - cells.null_count:
        return map_distinct(cells, tidy)
    return pc.ascii_trim_whitespace(cells)


def map_distinct(cells: pa.Array, change: Callable[[str], str]) -> pa.Array:
    encoded = cells.dictionary_encode()
    changed = pa.array(map(change, encoded.dictionary.to_pylist()), cells.type)
    return changed.take(encoded.indices)


def matches(cells: pa.Array, pattern: str) -> pa.Array:
    """Whether each cell is the pattern from end to end. A missing cell is not."""
    return pc.match_substring_regex(cells, f"(?s)^(?:{pattern})$").fill_null(False)


def all_match(cells: pa.Array, pattern: str) -> bool:
    """Whether every cell that is not missing is the pattern."""
    return count(matches(cells, pattern)) == len(cells) - cells.null_count


def count(mask: pa.Array) -> int:
    return pc.sum(mask, min_count=0).as_py()


def first(mask: pa.Array) -> int:
    return pc.index(mask, True).as_py()


def blank(cells: pa.Array, words: Iterable[str], *, any_case: bool = False) -> pa.Array:
    """The column with the given words turned into missing values."""
    keys = pc.ascii_lower(cells) if any_case else cells
    found = pc.is_in(keys, pa.array(list(words), cells.type))
    return pc.if_else(found, None, cells) if count(found) else cells
