"""Checking where results will go, before the work, and writing them."""

import os
import shutil
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

import covreg_jax as cr
from covreg_jax.cli import terminal
from covreg_jax.errors import CovregError
from covreg_jax.io.write import SUFFIXES, write_table
from covreg_jax.util.atomic import check_writable

Name = str | Path | None
TABLE_SUFFIXES = tuple(suffix for suffix in SUFFIXES if suffix not in (".tif", ".tiff", ".nc"))


def check_outputs(outputs: Iterable[Name], inputs: Iterable[Name], checkpoint: Name = None) -> None:
    """Refuse an output that cannot be written, or that is an input or another output."""
    taken = {_identity(path): f"{path}, which this command reads" for path in inputs if path}
    if checkpoint:
        taken[_identity(checkpoint)] = "the checkpoint"
    for path in filter(None, outputs):
        check_writable(path)
        if (identity := _identity(path)) in taken:
            raise CovregError(f"Writing {path} would replace {taken[identity]}. Choose another.")
        taken[identity] = "another result of this command"


def check_suffix(path: Name, suffixes: tuple[str, ...], what: str) -> None:
    if path and not str(path).lower().endswith(suffixes):
        raise CovregError(
            f"Cannot write {what} as {path}. End the name with {', '.join(suffixes)}."
        )


def check_figure(path: Name) -> None:
    if path:
        check_suffix(path, tuple(f".{kind}" for kind in cr.plot.FORMATS), "a figure")


def make_folder(path: Path) -> None:
    try:
        path.expanduser().mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise CovregError(
            f"Cannot make the folder {path}: {error.strerror}. Choose another."
        ) from None


def write(table: pd.DataFrame, path: Path | None, **options: Any) -> None:
    """To the file, or as CSV to standard output."""
    if path is not None:
        write_table(table, path, **options)
        return wrote(path)
    with tempfile.TemporaryDirectory() as folder:
        write_table(table, file := Path(folder, "table.csv"))
        with file.open("rb") as stream:
            shutil.copyfileobj(stream, sys.stdout.buffer)


def write_figure(figure: Any, path: Path) -> None:
    cr.plot.save(figure, path)
    wrote(path)


def wrote(path: Path) -> None:
    terminal.note(f"Wrote {path}")


def _identity(path: str | Path) -> Any:
    """The same for every name of a file: links, and other letter case where that is ignored."""
    real = os.path.realpath(os.path.expanduser(path))
    if not os.path.exists(real):
        return real
    status = os.stat(real)
    return status.st_dev, status.st_ino
