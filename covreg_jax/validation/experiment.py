"""The frame of a study: a TOML file in, and a folder of results that says how they were made."""

import argparse
import dataclasses
import json
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import pandas as pd

from covreg_jax.errors import CovregError
from covreg_jax.io.write import write_table
from covreg_jax.runtime.environment import environment, peak_memory_mb
from covreg_jax.runtime.setup import setup
from covreg_jax.util.atomic import replacing
from covreg_jax.validation.runs import Run, Runs, as_text, label, plan_runs

Study = Callable[[Any, Path], Any]
_RECORD, _ROWS, _TABLE = "run.json", "run.csv", "all_runs.csv"


def run_experiment(
    settings: type,
    study: Study,
    *,
    cache: bool = True,
    arguments: Sequence[str] | None = None,
) -> None:
    """Be a script's main function: read its config and flags, and run its study.

    `run.json` beside the results records the config, versions, devices, time and memory. Lists of
    seeds and settings are crossed, and `all_runs.csv` gathers what the runs return.
    docs/experiments.md has the flags.

    Args:
        settings: A dataclass with a field for each key of the config.
        study: `study(config, folder)` writes the results. It may return a DataFrame of them, or a
            dict for one row.
        cache: Whether to keep compiled programs. A study that times compilation turns it off.
        arguments: The command line. By default the script's own.

    Example:
        >>> cr.run_experiment(Settings, study)  # doctest: +SKIP
    """
    options = command_line(sys.modules[study.__module__].__doc__).parse_args(arguments)
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    try:
        runs = plan_runs(settings, options)
        joining = {name: getattr(options, name) for name in ("coordinator", "processes", "process")}
        setup(
            cpu_devices=options.devices,
            batched=options.batched,
            cache=cache,
            distributed=options.distributed,
            **joining,
        )
        if runs.stand_in:
            _say(f"STAND-IN DATA. {runs.stand_in}")
        if runs.each[0].varied:
            _run_all(study, runs)
        else:
            _run(study, runs.each[0], runs.stand_in)
            _say_where(runs.each[0].folder, runs)
    except CovregError as error:
        _say(f"Error: {error}")
        sys.exit(2)


def command_line(description: str | None = None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("config", type=Path, help="a TOML file")
    for flag, form, text in [
        ("--seed", "N", "in place of the config's; 1,2,5 or 0-9 gives a run for each"),
        ("--set", "KEY=VALUE", "change a setting, as in sampler.draws=500; may be repeated"),
        ("--vary", "KEY=A,B", "a run for each value, crossed with other lists and the seeds"),
    ]:
        parser.add_argument(flag, action="append", default=[], metavar=form, help=text)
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


def _run(study: Study, run: Run, stand_in: str | None) -> Any:
    _make_folder(run.folder)
    if stand_in and _holds_real_results(run.folder):
        raise CovregError(
            f"{run.folder} holds results from real data, which a stand-in's would replace. Give "
            "--data, or another --out."
        )
    start = time.perf_counter()
    result = study(run.config, run.folder)
    _record(run, stand_in, start)
    return result


def _run_all(study: Study, runs: Runs) -> None:
    _make_folder(runs.folder)
    tables, failed = [], []
    for number, run in enumerate(runs.each, start=1):
        _say(f"Run {number} of {len(runs.each)}: {label(run.varied)}")
        start, cause = time.perf_counter(), None
        try:
            rows = _rows(_run(study, run, runs.stand_in))
            if (
                rows.size and jax.process_index() == 0
            ):  # another list in this folder will replace the table of all runs
                write_table(rows, run.folder / _ROWS)
        except Exception as error:
            if jax.process_count() > 1:  # the others may still be in this run
                raise
            expected = isinstance(error, CovregError)
            rows, cause = _rows(None), str(error) if expected else repr(error)
            _say(f"Error: {error}" if expected else traceback.format_exc())
            failed.append(label(run.varied))
            with suppress(CovregError):
                _record(run, runs.stand_in, start, error=cause)
        first = {k: as_text(x) if isinstance(x, list | dict) else x for k, x in run.varied.items()}
        last = {"run_folder": run.folder.name, "run_seconds": time.perf_counter() - start}
        last |= {"run_error": cause} | ({"stand_in": True} if runs.stand_in else {})
        rows = rows.rename(columns={name: f"result.{name}" for name in first | last})
        tables.append(pd.concat([pd.DataFrame(first, rows.index), rows.assign(**last)], axis=1))
        table = pd.concat(tables, ignore_index=True)
        table = table[[*table.columns.drop(list(last)), *last]]
        if jax.process_index() == 0:
            write_table(table, runs.folder / _TABLE)
    print(table.drop(columns=list(last)).to_string(index=False, max_rows=60))
    _say_where(runs.folder / _TABLE, runs)
    if failed:
        raise CovregError(
            f"{len(failed)} of {len(runs.each)} runs failed, first that with {failed[0]}. The "
            "column run_error has each cause."
        )


def _rows(result: Any) -> pd.DataFrame:
    """At least one, so that every run is in the table."""
    if isinstance(result, Mapping | pd.Series):
        result = pd.json_normalize(dict(result))
    elif not isinstance(result, pd.DataFrame):
        result = pd.DataFrame([{"result": result}] if pd.api.types.is_number(result) else [])
    if isinstance(result.columns, pd.MultiIndex):
        result = result.set_axis([".".join(map(str, name)) for name in result.columns], axis=1)
    labelled = any(result.index.names) or not pd.api.types.is_integer_dtype(result.index)
    repeated = any(name in result.columns for name in result.index.names)
    rows = result.reset_index(drop=repeated or not labelled).rename(columns=str)
    if rows.columns.has_duplicates:
        raise CovregError("The study returned two columns of one name. Rename one.")
    return rows.reindex(range(max(len(rows), 1)))


def _record(run: Run, stand_in: str | None, start: float, **more: Any) -> None:
    record = {"stand_in": stand_in, "config": dataclasses.asdict(run.config), **environment()}
    record |= {"seconds": time.perf_counter() - start, "peak_memory_mb": peak_memory_mb(), **more}
    with replacing(run.folder / _RECORD) as temporary:
        temporary.write_text(json.dumps(record, indent=2, default=str) + "\n", "utf-8")


def _holds_real_results(folder: Path) -> bool:
    with suppress(OSError, ValueError, KeyError, TypeError):
        record = json.loads((folder / _RECORD).read_text("utf-8"))
        return bool(record["config"]["data"]) and not record.get("stand_in")
    return False


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise CovregError(f"Cannot make the folder {folder}: {error.strerror}.") from None


def _say_where(path: Path, runs: Runs) -> None:
    _say(f"The results{', of STAND-IN DATA,' if runs.stand_in else ''} are in {path}")


def _say(text: str) -> None:
    sys.stdout.flush()
    print(text, file=sys.stderr, flush=True)
