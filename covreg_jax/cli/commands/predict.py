"""`covreg predict`."""

import dataclasses
from pathlib import Path
from typing import Any

import pandas as pd

from covreg_jax.cli import outputs, terminal
from covreg_jax.cli.config import given, items, read_config, typed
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
    source = Source.of(new, read_config(config_file), reading)
    outputs.check_outputs(
        [out], [path, *source.files, *files_of([wanted.regions]), config_file, *plugins]
    )
    if kind == "averages":
        outputs.check_suffix(out, outputs.TABLE_SUFFIXES, "averages")
    elif out:
        check_output(out)
    fit = load_fit(path)
    names: list[Any] = [wanted.response]
    if wanted.joint and wanted.response and len(listed := items([wanted.response])) > 1:
        names = options["response"] = listed
    fit = fit.about(names[0])
    frame = source.new_rows(fit)
    if kind == "averages":
        if wanted.by and not has_column(frame, wanted.by):
            options["by"] = items([wanted.by])
        if wanted.weights and not has_column(frame, wanted.weights):
            options["weights"] = typed(wanted.weights)
        with terminal.progress() as progress:
            averages = fit.average(frame, **options, progress=progress)
        _tell_notes(averages)
        outputs.write(_beside(averages.index.to_frame(), averages), out)
    else:
        write_predictions(fit, frame, out, **options)


def write_predictions(
    fit: Any,
    frame: pd.DataFrame,
    out: Path | None,
    *,
    joint: bool = False,
    keep: list[str] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """A row for each row of `frame`, which starts with the columns that say where it is."""
    model = fit.training.model
    names = [*model.coords, *items(keep or ())]
    if out is None or str(out).lower().endswith(outputs.TABLE_SUFFIXES):
        names += filter(None, (model.time, model.replicate, model.period))
        names += [name for name in model.columns.grouping if has_column(frame, name)]
    kept = frame[list(dict.fromkeys(find_column(frame, name).name for name in names))]
    grid: dict[str, Any] = {"coords": model.coords, "lonlat": model.lonlat}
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
    if kind == "averages" and wanted.nugget is False:
        del options["nugget"]  # they are averages of the surface in any case
    if wanted.block is not None and wanted.nugget:
        raise CovregError("A block's average has no noise. Leave out --nugget.")
    if unused := sorted(options.keys() - _OPTIONS[kind]):
        valid = ", ".join(f"--{name}" for name in sorted(_OPTIONS[kind]))
        raise CovregError(f"--{unused[0]} has no meaning for {kind}, which take: {valid}.")
    options.pop("average", None)
    return kind, options


def _beside(kept: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    renamed = {name: f"input_{name}" for name in kept if name in results}
    for name, other in renamed.items():
        warn(f"The column {name!r} has the name of a result, so it is written as {other!r}.")
    return pd.concat([kept.rename(columns=renamed), results], axis=1)
