"""What every reader needs: a local file, a check of its size, and errors that name it."""

import importlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from covreg_jax.errors import CovregError
from covreg_jax.util import limits

MAX_BYTES = 2**30
MAX_COLUMNS = 5_000
MAX_CELLS = 100_000_000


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


def signature(path: Path) -> bytes:
    """The first bytes, which tell the format better than the name does."""
    with path.open("rb") as stream:
        return stream.read(32)


def check_size(*, rows: int = 0, columns: int = 0, size: int = 0) -> None:
    """Refuse a table by counts that are known before it is loaded."""
    for count, limit, unit in [
        (rows, limits.MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "values"),
        (size, MAX_BYTES, "bytes, once unpacked"),
    ]:
        if count > limit:
            raise CovregError(
                f"It has more than the limit of {limit:,} {unit}. "
                "Keep only the rows and columns that you need, or work in parts."
            )


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Put the file's name on whatever goes wrong while it is read."""
    try:
        yield
    except CovregError as error:
        raise CovregError(f"Cannot read {path.name}. {error}") from error
    except PermissionError as error:
        raise CovregError(f"Cannot read {path.name}. Check its permissions.") from error
    except (MemoryError, Warning):  # A warning, where the user has made warnings errors.
        raise
    except Exception as error:  # The parsers share no narrower type for a damaged file.
        raise CovregError(
            f"Cannot read {path.name}. It is damaged or cut short ({error}). Save or copy it again."
        ) from error


def require(module: str, purpose: str) -> ModuleType:
    """Import a library of the optional extra."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise CovregError(
            f"{purpose} needs {module}, from the extra `geo`. "
            'In the folder of covreg-jax, run: pip install ".[geo]"'
        ) from error
