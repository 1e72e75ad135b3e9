"""What every reader needs: the user's options, a local unpacked file, and errors that name it."""

import gzip
import importlib
import os
import re
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from covreg_jax.errors import CovregError
from covreg_jax.util.limits import check_size

ZIP = b"PK\x03\x04"
# What is looked for in a zip archive. Text comes last, as it is often only a read-me.
_IN_ARCHIVES = (
    r"shp|gpkg|geojson|fgb|tiff?|asc|bil|flt|sdat|rst|img|hgt|nc",
    r"csv|tsv|xlsx?|ods|parquet",
    r"txt|dat",
)
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


@dataclass(frozen=True)
class Options:
    """The keywords of `read_table`, which describes them."""

    decimal: str | None = None
    dates: str | None = None
    missing: Sequence[str] = ()
    header: int | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    layer: str | None = None
    text: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise CovregError(f"decimal={self.decimal!r} is not a decimal mark. Use '.' or ','.")
        if self.dates not in (None, "dmy", "mdy"):
            raise CovregError(f"dates={self.dates!r} is not an order. Use 'dmy' or 'mdy'.")
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise CovregError(
                f"encoding={self.encoding!r} is unknown. Usual ones are 'utf-8' and 'cp1252'."
            ) from None


def local_file(path: str | os.PathLike) -> Path:
    """The absolute path of a regular file. Libraries would take other text for an address."""
    if "://" in str(path):
        raise CovregError(f"{path} is an address, and only local files are read. Download it.")
    file = Path(os.path.abspath(os.path.expanduser(path)))
    if not os.path.exists(file):
        raise CovregError(f"There is no file {path}. Check the name and the folder.")
    if not file.is_file():
        raise CovregError(f"{path} is a folder, a device or a pipe. Give a regular file.")
    return file


def split_name(source: str | os.PathLike) -> tuple[str | os.PathLike, str | None]:
    """A file, and the band or layer after a colon if the whole text is not a file's name."""
    before, _, part = str(source).rpartition(":")
    named = not os.path.exists(source) and os.path.isfile(os.path.expanduser(before))
    return (before, part) if named else (source, None)


def signature(path: Path) -> bytes:
    """The first bytes, which tell the format better than the name does."""
    with path.open("rb") as stream:
        return stream.read(32)


@contextmanager
def reading(path: str | os.PathLike, member: str | None = None) -> Iterator[Path]:
    """Yield the file, unpacked if need be, and put its name on whatever goes wrong meanwhile."""
    file = local_file(path)
    try:
        if signature(file).startswith((b"\x1f\x8b", ZIP)):
            with tempfile.TemporaryDirectory() as folder:
                yield _unpack(file, Path(folder), member)
        else:
            yield file
    except CovregError as error:
        raise CovregError(f"Cannot read {file.name}. {error}") from error
    except PermissionError as error:
        raise CovregError(f"Cannot read {file.name}. Check its permissions.") from error
    except (MemoryError, Warning):  # A warning, where the user has made warnings errors.
        raise
    except Exception as error:  # The parsers share no narrower type for a damaged file.
        raise CovregError(
            f"Cannot read {file.name}. It is damaged or cut short ({error}). Save or copy it again."
        ) from error


def choose(names: Sequence[str], wanted: str | int | None, remedy: str) -> int:
    """The place of the sheet, layer or band with this name or number from 1, or of the only one."""
    if wanted is None and len(names) == 1:
        return 0
    keys = [str(key).strip().casefold() for key in (*names, *range(1, len(names) + 1))]
    if wanted is not None and (key := str(wanted).strip().casefold()) in keys:
        return keys.index(key) % len(names)
    raise CovregError(f"{remedy} They are: {', '.join(names[:30])}.")


def require(module: str, purpose: str) -> ModuleType:
    """Import a library of the optional extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise CovregError(
            f"{purpose} needs {module}, from the extra `geo`. "
            'In the folder of covreg-jax, run: pip install ".[geo]"'
        ) from error


def _unpack(file: Path, folder: Path, member: str | None) -> Path:
    if not signature(file).startswith(ZIP):
        with gzip.open(file) as packed, (folder / file.stem).open("wb") as plain:
            while plain.write(packed.read(2**20)):
                check_size(size=plain.tell())
        return folder / file.stem
    with zipfile.ZipFile(file) as archive:
        check_size(size=sum(entry.file_size for entry in archive.infolist()))
        if _WORKBOOK_PARTS & set(archive.namelist()):
            return file
        archive.extractall(folder)
    files = sorted(path for path in folder.glob("**/[!.]*") if path.is_file())
    for suffixes in _IN_ARCHIVES:
        if found := [path for path in files if re.fullmatch(suffixes, path.suffix[1:], re.I)]:
            remedy = "Unzip it, or set layer to one of its files."
            return found[choose([f.stem for f in found], member if found[1:] else None, remedy)]
    raise CovregError("It is a zip archive with no table, layer or raster. Unzip it.")
