"""The error and the warning that users' input can cause."""

import functools
import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Table = TypeVar("Table")

_PACKAGE = str(Path(__file__).parent)
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_notes: ContextVar[list[str] | None] = ContextVar("notes", default=None)


class CovregError(Exception):
    """Something in the input is wrong. The message names the cause and the remedy."""


class CovregWarning(UserWarning):
    """The work went on, but something was left out or looks wrong, and the user should act."""


def warn(message: str) -> None:
    """Raise a `CovregWarning` at the line of the user's code that led to it."""
    if (messages := _collected.get()) is not None:
        return messages.append(message)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CovregWarning, stacklevel=level)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep this thread's `warn` messages in a list. `catch_warnings` would act on all threads."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def note(message: str) -> None:
    """Say what was approximated, where the user need do nothing. It goes with the result."""
    if (messages := _notes.get()) is not None and message not in messages:
        messages.append(message)


def with_notes(method: Callable[Arguments, Table]) -> Callable[Arguments, Table]:
    """The same function, whose table has in `attrs["notes"]` what was noted as it was made."""

    @functools.wraps(method)
    def noting(*arguments: Arguments.args, **options: Arguments.kwargs) -> Table:
        messages: list[str] = []
        token = _notes.set(messages)
        try:
            table = method(*arguments, **options)
        finally:
            _notes.reset(token)
        if messages:
            table.attrs["notes"] = [*table.attrs.get("notes", ()), *messages]  # type: ignore[attr-defined]
        return table

    return noting
