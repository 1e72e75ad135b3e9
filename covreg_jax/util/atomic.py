"""Write a file completely or not at all, so that a failure never damages an earlier result."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from covreg_jax.errors import CovregError


def check_writable(path: str | Path) -> None:
    """Raise now if `path` could not be written later."""
    try:
        _create_beside(_target(path)).unlink()
    except OSError as error:
        raise _cannot_write(path, error) from error


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yield an empty temporary file, with the same suffix, that becomes `path` on success."""
    try:
        target = _target(path)
        temporary = _create_beside(target)
        try:
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, temporary)
            temporary.replace(target)
        finally:
            temporary.unlink(missing_ok=True)
    except OSError as error:
        raise _cannot_write(path, error) from error


def _target(path: str | Path) -> Path:
    """The file that `path` means: a link is written through, not replaced."""
    target = Path(os.path.realpath(os.path.expanduser(path)))
    with suppress(FileNotFoundError, NotADirectoryError):
        target.stat()  # from Python 3.14, the tests below hide any other error
    if target.is_dir():
        raise CovregError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise CovregError(
            f"Cannot write {path}: the folder {target.parent} does not exist. "
            "Create it, or choose another path."
        )
    if target.exists() and not target.is_file():
        raise CovregError(f"Cannot write {path}: it is a device or a pipe. Give a regular file.")
    if target.exists() and not os.access(target, os.W_OK):
        raise CovregError(f"Cannot write {path}: the file is read-only. Choose another path.")
    return target


def _create_beside(target: Path) -> Path:
    # Not mkstemp, whose files only their owner may read. The cut keeps long names legal.
    temporary = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(4)}{target.suffix}")
    temporary.touch(exist_ok=False)
    return temporary


def _cannot_write(path: str | Path, error: OSError) -> CovregError:
    # HDF5 and Arrow fill strerror with their own internals.
    reason = os.strerror(error.errno) if error.errno else str(error)
    return CovregError(
        f"Cannot write {path}: {reason}. Check the free space and the permissions there, "
        "or choose another path. Any earlier file of that name is unchanged."
    )
