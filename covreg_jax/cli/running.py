"""What every command does around its own work: set up, and turn failures into messages."""

import dataclasses
import functools
import inspect
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import typer

import covreg_jax as cr
from covreg_jax.cli import terminal
from covreg_jax.cli.flags import ClusterFlags, ProcessFlags
from covreg_jax.cli.wording import for_command
from covreg_jax.errors import CovregError, CovregWarning

MISTAKE, INTERRUPTED, PIPE_CLOSED = 2, 130, 141
_RESERVED_BYTES, _RESERVED_PER_CORE = 3.2e9, 0.2e9


@contextmanager
def answering_ctrl_c() -> Iterator[None]:
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield  # a background job ignores the signal, and should go on doing so
        return
    earlier_hook, sys.unraisablehook = sys.unraisablehook, _repeat_if_lost
    signal.signal(signal.SIGINT, _stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.unraisablehook = earlier_hook


def _stop(*_: object) -> None:
    # Results are renamed into place, so even the second, abrupt stop damages none.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    os.write(2, b"\nStopping when this step ends. Press Ctrl-C again to stop at once.\n")
    raise KeyboardInterrupt


def _repeat_if_lost(lost: Any) -> None:
    """Python drops an interrupt that lands in a garbage collector's callback, and JAX has one."""
    if lost.exc_type is KeyboardInterrupt:
        signal.signal(signal.SIGINT, _stop)
        threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
    else:
        sys.__unraisablehook__(lost)


def with_flag_groups(function: Callable) -> Callable:
    """A command for typer, in which a parameter that is a dataclass stands for its fields.

    The parameter `process` is applied before the function runs.
    """
    parameters = inspect.signature(function).parameters.values()
    groups: dict[str, Any] = {p.name: p.annotation for p in parameters}
    groups = {name: kind for name, kind in groups.items() if dataclasses.is_dataclass(kind)}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(function)
    def command(**values: Any) -> None:
        built = {n: groups[n](**{key: values.pop(key) for key in members[n]}) for n in groups}
        terminal.begin(built["process"].quiet)
        with _reporting():
            if isinstance(built["process"], ProcessFlags):
                _prepare(built["process"])
            function(**values, **built)
            sys.stdout.flush()

    flat = [p for p in parameters if p.name not in groups]
    flat += [p for fields in members.values() for p in fields.values()]
    command.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])  # type: ignore[attr-defined]
    command.__annotations__ = {p.name: p.annotation for p in flat}
    return command


def _prepare(flags: ProcessFlags) -> None:
    joining = {}
    if isinstance(flags, ClusterFlags):
        names = ("distributed", "coordinator", "processes", "process")
        joining = {name: getattr(flags, name) for name in names}
        if flags.coordinator is None and (flags.processes, flags.process) != (None, None):
            raise CovregError("--processes and --process need --coordinator HOST:PORT.")
    if flags.cache and flags.no_cache:
        raise CovregError("Give --cache or --no-cache, not both.")
    _check_address_space()
    cr.setup(
        cpu_devices=flags.devices,
        batched=flags.batched,
        cache=flags.cache or not flags.no_cache,
        **joining,
    )
    if flags.plugin:
        from covreg_jax.cli.plugins import run_plugin

        for path in flags.plugin:
            run_plugin(path)


def _check_address_space() -> None:
    """XLA and BLAS reserve far more than they use, and spin or abort if they cannot."""
    if sys.platform != "linux":
        return
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    needed = _RESERVED_BYTES + _RESERVED_PER_CORE * len(os.sched_getaffinity(0))
    if limit != resource.RLIM_INFINITY and limit < needed:
        raise CovregError(
            f"This process may address only {limit / 1e9:.1f} GB (ulimit -v), and JAX reserves "
            f"about {needed / 1e9:.1f} GB, most of which it never uses. Raise that limit, or limit "
            "the resident memory instead."
        )


@contextmanager
def _reporting() -> Iterator[None]:
    try:
        with answering_ctrl_c(), warnings.catch_warnings():
            warnings.simplefilter("always", CovregWarning)
            warnings.showwarning = lambda text, *_, **__: terminal.warning(for_command(text))
            yield
    except CovregError as error:
        raise _failure(for_command(error)) from None
    except KeyboardInterrupt:
        terminal.say(
            "Stopped. No file is half written. If the work had a --checkpoint, the same command "
            "goes on from there."
        )
        raise typer.Exit(INTERRUPTED) from None
    except BrokenPipeError:  # a reader such as `head` has seen enough
        _abandon_output()
        raise typer.Exit(PIPE_CLOSED) from None
    except OSError as error:
        if error.filename is None:
            _abandon_output()
        raise _failure(
            f"Cannot use {error.filename or 'the output'}: {error.strerror or error}. "
            "Check the free space and the permissions."
        ) from None
    except MemoryError:
        raise _failure("The memory ran out. Use fewer rows, draws or --devices.") from None


def _failure(message: str) -> typer.Exit:
    terminal.say(f"Error: {message}")
    return typer.Exit(MISTAKE)


def _abandon_output() -> None:
    """Python flushes the output as it exits, which would fail once more."""
    if sys.stdout is sys.__stdout__:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
