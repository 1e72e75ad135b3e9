"""The error and the warning that users' input can cause."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parent)
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class CovregError(Exception):
    """Something in the input is wrong. The message names the cause and the remedy."""


class CovregWarning(UserWarning):
    """The work went on, but something was left out, approximated or looks wrong."""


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
