"""Results go to standard output, and all else to standard error. No text is read as markup."""

import io
import re
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_SECONDS_BETWEEN_LINES = 10


@dataclass
class _State:
    quiet: bool = False
    warned: set[str] = field(default_factory=set)


_state = _State()


def begin(quiet: bool) -> None:
    """Make the terminal ready for a command."""
    _state.quiet, _state.warned = quiet, set()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def show(text: str = "") -> None:
    print(_printable(text))


def show_table(table: Any, **options: Any) -> None:
    """A DataFrame with nothing cut off, however narrow the terminal."""
    show(table.to_string(float_format="{:.4g}".format, na_rep="-", index_names=False, **options))


def show_rows(rows: Sequence[Sequence[str]]) -> None:
    """Text in columns that are aligned on the left."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        show("  ".join(["", *map(str.ljust, row, widths)]).rstrip())


def say(text: str) -> None:
    print(_printable(text), file=sys.stderr, flush=True)


def note(text: str) -> None:
    if not _state.quiet and not any(text in warned for warned in _state.warned):
        say(text)


def warning(text: str) -> None:
    if text not in _state.warned:
        _state.warned.add(text)
        say(f"Warning: {text}")


@contextmanager
def progress() -> Iterator[Callable[[str, float, float], None]]:
    """A bar on a terminal, and a line now and then in a log."""
    if _state.quiet or not sys.stderr.isatty():
        yield _Lines()
        return
    label = TextColumn("{task.description}", markup=False)
    columns = label, BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    console = Console(stderr=True, markup=False, emoji=False, highlight=False)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Preparing", total=None)
        yield lambda stage, done, total: bar.update(
            task, description=_printable(stage), completed=done, total=total
        )


class _Lines:
    def __init__(self) -> None:
        self._stages: set[str] = set()
        self._last = 0.0

    def __call__(self, stage: str, done: float, total: float) -> None:
        now = time.monotonic()
        if stage not in self._stages or now - self._last > _SECONDS_BETWEEN_LINES:
            self._stages.add(stage)
            self._last = now
            note(f"{stage}: {done / total:.0%}" if done and total else stage)


def _printable(text: str) -> str:
    """A control character in a file's text could otherwise steer the terminal."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)
