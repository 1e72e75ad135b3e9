"""The frame of a study: a TOML file in, and a folder of results that says how they were made."""

import argparse
import dataclasses
import json
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import msgspec

from covreg_jax.errors import CovregError
from covreg_jax.runtime.environment import environment, peak_memory_mb
from covreg_jax.runtime.setup import setup
from covreg_jax.util.atomic import replacing
from covreg_jax.util.config import check_keywords, read_toml


def run_experiment(
    settings: type,
    study: Callable[[Any, Path], None],
    *,
    cache: bool = True,
    arguments: Sequence[str] | None = None,
) -> None:
    """Be a script's main function: read its config, and run its study.

    `run.json` beside the results records the config, versions, devices, time and memory.

    Args:
        settings: A dataclass with a field for each key of the config.
        study: `study(config, folder)` writes the results.
        cache: Whether to keep compiled programs. A study that times compilation turns it off.
        arguments: The command line. By default the script's own.

    Example:
        >>> cr.run_experiment(Settings, study)  # doctest: +SKIP
    """
    options = _parser(study).parse_args(arguments)
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    try:
        config = _read(settings, options)
        joining = {name: getattr(options, name) for name in ("coordinator", "processes", "process")}
        setup(
            cpu_devices=options.devices,
            batched=options.batched,
            cache=cache,
            distributed=options.distributed,
            **joining,
        )
        folder = options.out or Path("results") / options.config.stem
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise CovregError(f"Cannot make the folder {folder}: {error.strerror}.") from None
        start = time.perf_counter()
        study(config, folder)
        record = {"config": dataclasses.asdict(config), **environment()}
        record |= {"seconds": time.perf_counter() - start, "peak_memory_mb": peak_memory_mb()}
        with replacing(folder / "run.json") as temporary:
            temporary.write_text(json.dumps(record, indent=2, default=str) + "\n", "utf-8")
    except CovregError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)


def _parser(study: Callable) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=sys.modules[study.__module__].__doc__)
    parser.add_argument("config", type=Path, help="a TOML file")
    parser.add_argument("--data", help="a path, in place of the config's key `data`")
    parser.add_argument("--out", type=Path, help="the results' folder; by default results/CONFIG")
    parser.add_argument("--devices", type=int, help="CPU devices; by default one for each core")
    parser.add_argument(
        "--batched",
        action=argparse.BooleanOptionalAction,
        help="an accelerator's path, on any devices",
    )
    parser.add_argument("--distributed", action="store_true", help="join a cluster job's processes")
    parser.add_argument("--coordinator", help="HOST:PORT of process 0, outside a cluster job")
    parser.add_argument("--processes", type=int, help="their number, with --coordinator")
    parser.add_argument("--process", type=int, help="this one's place, from 0")
    return parser


def _read(settings: type, options: argparse.Namespace) -> Any:
    table = read_toml(options.config) | ({"data": options.data} if options.data else {})
    check_keywords(settings, table, f"the config {options.config}")
    try:
        return msgspec.convert(table, settings)
    except msgspec.ValidationError as error:
        raise CovregError(f"In the config {options.config}: {error}.") from None
