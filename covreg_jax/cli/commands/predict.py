"""`covreg predict`."""

import dataclasses
from pathlib import Path
from typing import Any

import pandas as pd

from covreg_jax.cli import answers, outputs, terminal
from covreg_jax.cli.config import given, items, read_config
from covreg_jax.cli.flags import NewRowFlags, PredictionFlags
from covreg_jax.cli.inputs import Source, files_of
from covreg_jax.cli.saved_fits import load_fit
from covreg_jax.cli.wording import for_command
from covreg_jax.errors import CovregError, warn
from covreg_jax.io.write import check_output
from covreg_jax.util.names import find_column, has_column

_OPTIONS = {
    "plain predictions": {"nugget", "level", "exceed", "observation", "block", "draws", "keep"}
    | {"response", "part"},
    "joint draws": {"joint", "nugget", "observation", "draws", "seed", "keep", "response", "part"},
    "averages": {"average", "by", "regions", "weights", "total", "level", "draws", "seed"}
    | {"response", "exceed", "nugget"},
    "summaries over time": {"over_time", "per", "exceed", "nugget", "level", "draws", "seed"}
    | {"response"},
}


def predict(
    path: Path,
    new: Path | None,
    out: Path | None,
    config_file: Path | None,
    wanted: PredictionFlags,
    reading: NewRowFlags,
    plugins: list[Path],
) -> None:
    kind, options = _request(wanted)
    config = read_config(config_file)
    source, regions = Source.of(new, config, reading), wanted.regions or config.regions
    outputs.check_outputs([out], [path, *source.files, *files_of([regions]), config_file, *plugins])
    if out:
        check_output(out)
    fit = load_fit(path)
    names: list[Any] = [wanted.response]
    if wanted.joint and wanted.response and len(listed := items([wanted.response])) > 1:
        names = options["response"] = listed
    fit = fit.about(names[0])
    frame = source.new_rows(fit)
    asked = answers.options(config, wanted, frame)
    options |= {key: value for key, value in asked.items() if key in _OPTIONS[kind]}
    model = fit.training.model
    time = source.layers(frame, model.coords, model.time, model.replicate, model.period)
    if kind in ("plain predictions", "joint draws"):
        write_predictions(fit, frame, out, time=time, **options)
        return
    is_raster = _is_raster(out)
    if out and is_raster:
        cells = frame.drop_duplicates([find_column(frame, name).name for name in model.coords])
        check_output(out, cells, model.coords, lonlat=model.lonlat)
    with terminal.progress() as progress:
        if kind == "averages":
            table = fit.average(frame, **options, cells=is_raster, progress=progress)
        else:  # a model with no time of its own may have one as a covariate
            is_covariate = not model.time and time in model.columns.covariates
            table = fit.over_time(
                frame, **options, time=time if is_covariate else None, progress=progress
            )
    _tell_notes(table)
    about = table.attrs["answer"]
    if is_raster:
        labels = [
            n for n in about["by"] if n != about["time"] and table[n].dtype.kind not in "iufb"
        ]
        table = table.drop(columns=labels)
    elif kind == "averages":
        table = _beside(table.index.to_frame(), table).reset_index(drop=True)
    outputs.write(table, out, coords=model.coords, time=about["time"], lonlat=model.lonlat)


def write_predictions(
    fit: Any,
    frame: pd.DataFrame,
    out: Path | None,
    *,
    time: str | None = None,
    joint: bool = False,
    keep: list[str] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """A row for each row of `frame`, which starts with the columns that say where it is."""
    model = fit.training.model
    names = [*model.coords, *items(keep or ()), *filter(None, [time])]
    if not _is_raster(out):
        names += filter(None, (model.time, model.replicate, model.period))
        names += [name for name in model.columns.grouping if has_column(frame, name)]
    kept = frame[list(dict.fromkeys(find_column(frame, name).name for name in names))]
    grid: dict[str, Any] = {"coords": model.coords, "time": time, "lonlat": model.lonlat}
    if out:
        check_output(out, frame, **grid)
    with terminal.progress() as progress:
        if joint:
            draws = fit.simulate(frame, **options, progress=progress)
            results = draws.set_axis(list(map(_draw_name, draws.columns)), axis=1)
        else:
            results = fit.predict(frame, **options, progress=progress)
    _tell_notes(results)
    table = _beside(kept, results)
    table.attrs = dict(frame.attrs)  # which put a raster's rows back on its own cells
    outputs.write(table, out, **grid)
    return results


def _is_raster(out: Path | None) -> bool:
    return out is not None and not str(out).lower().endswith(outputs.TABLE_SUFFIXES)


def _tell_notes(results: pd.DataFrame) -> None:
    for note in results.attrs.get("notes", ()):
        terminal.note(for_command(note))


def _draw_name(label: Any) -> str:
    return f"{label[0]}_draw_{label[1] + 1}" if isinstance(label, tuple) else f"draw_{label + 1}"


def _request(wanted: PredictionFlags) -> tuple[str, dict[str, Any]]:
    options = given(dataclasses.asdict(wanted))
    kind = "joint draws" if wanted.joint else "plain predictions"
    if wanted.average or wanted.total or wanted.by or wanted.regions:
        kind = "averages"
    if wanted.over_time or wanted.per:
        kind = "summaries over time"
    if wanted.block is not None and wanted.nugget:
        raise CovregError("A block's average has no noise. Leave out --nugget.")
    if unused := sorted(options.keys() - _OPTIONS[kind]):
        first, *valid = (f"--{n.replace('_', '-')}" for n in (unused[0], *sorted(_OPTIONS[kind])))
        raise CovregError(f"{first} has no meaning for {kind}, which take: {', '.join(valid)}.")
    return kind, {key: options[key] for key in options.keys() - {"average", "over_time"}}


def _beside(kept: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    renamed = {name: f"input_{name}" for name in kept if name in results}
    for name, other in renamed.items():
        warn(f"The column {name!r} has the name of a result, so it is written as {other!r}.")
    return pd.concat([kept.rename(columns=renamed), results], axis=1)
