"""Open text that may be gzipped and in any usual encoding, after measuring it."""

import codecs
import gzip
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, cast

from covreg_jax.errors import CovregError, warn
from covreg_jax.io.source import check_size, signature

_BLOCK = 2**20
# UTF-32 comes first, as its mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
    codecs.BOM_UTF8: "UTF-8",
}


def inspect_text(
    path: Path, encoding: str | None, notes: list[str], *, is_table: bool = True
) -> tuple[str, int]:
    """The encoding of a file that is within the limits, and its count of lines."""
    candidates = [encoding] if encoding else _likely_encodings(path)
    for candidate in candidates:
        try:
            lines, sample = _measure(path, candidate, is_table)
        except UnicodeError:
            continue
        if candidate != candidates[0] and re.search(r"[^\x00-\x7f]{4}", sample):
            warn(
                f"{path.name} was read as {candidate}, but its text does not look Western "
                "European. If names are garbled, set encoding, such as 'cp1251' or 'gbk'."
            )
        notes.append(f"The encoding is {candidate}.")
        return candidate, lines
    raise CovregError(
        f"It is not valid {candidates[0]} text. Set encoding to the one that it was saved in."
    )


def _open_bytes(path: Path) -> IO[bytes]:
    zipped = signature(path).startswith(b"\x1f\x8b")
    return cast(IO[bytes], gzip.open(path) if zipped else path.open("rb"))


def open_text(path: Path, encoding: str) -> IO[str]:
    try:
        "".encode(encoding)
    except LookupError:
        raise CovregError(
            f"encoding={encoding!r} is unknown. Usual ones are 'utf-8', 'cp1252' and 'utf-16'."
        ) from None
    codec = "utf-8-sig" if codecs.lookup(encoding).name == "utf-8" else encoding
    return io.TextIOWrapper(_open_bytes(path), encoding=codec)


def _likely_encodings(path: Path) -> list[str]:
    with _open_bytes(path) as stream:
        start = stream.read(4096)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return [encoding]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 10 * min(even, odd):
        return ["UTF-16-BE" if even > odd else "UTF-16-LE"]
    if len(re.findall(rb"[\x00-\x08\x0e-\x1a]", start)) > len(start) / 20:
        raise CovregError(
            "It is neither text nor a known format. Save it as CSV, .xlsx, Parquet, GeoPackage, "
            "GeoJSON, a shapefile, GeoTIFF or NetCDF."
        )
    return ["UTF-8", "Windows-1252", "Latin-1"]


def _measure(path: Path, encoding: str, is_table: bool) -> tuple[int, str]:
    """The count of lines and the first block that is not ASCII, found in constant memory."""
    lines, size, sample = 0, 0, ""
    for block in _blocks(path, encoding):
        breaks = block.count("\n")
        if is_table and not breaks and len(block) == _BLOCK:
            raise CovregError("It has a line of over a million characters, so it is no table.")
        lines, size = lines + breaks, size + len(block)
        check_size(rows=lines - 1, size=size)
        if not sample and not block.isascii():
            sample = block
    return lines, sample


def _blocks(path: Path, encoding: str) -> Iterator[str]:
    with open_text(path, encoding) as stream:
        while block := stream.read(_BLOCK):
            yield block
