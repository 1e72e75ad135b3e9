"""`covreg plot` and `covreg report`."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

import covreg_jax as cr
from covreg_jax.cli import outputs, terminal
from covreg_jax.cli.basemaps import basemap
from covreg_jax.cli.config import read_config
from covreg_jax.cli.flags import GridFlags, MapFlags
from covreg_jax.cli.inputs import Source
from covreg_jax.cli.saved_fits import load_fit
from covreg_jax.cli.wording import for_command
from covreg_jax.errors import CovregError
from covreg_jax.plot.maps.predictions import MOST_PREDICTED

_OF_PREDICTIONS = {"mean", "uncertainty"}


def plot(
    path: Path,
    response: str | None,
    names: list[str],
    out: Path,
    kind: str | None,
    exceed: list[float],
    block: float | None,
    config_file: Path | None,
    reading: GridFlags,
    maps: MapFlags,
    plugins: list[Path],
) -> None:
    if unknown := [name for name in names if name not in cr.plot.FIGURES]:
        raise CovregError(
            f"There is no figure {unknown[0]!r}. Choose from {', '.join(cr.plot.FIGURES)}."
        )
    if ("exceedance" in names and not exceed) or (exceed and names and "exceedance" not in names):
        raise CovregError("The figure exceedance and --exceed VALUE go together. Give both.")
    fit, grid, setting, inputs = _read(path, response, config_file, reading, maps)
    if not names:
        names = [*cr.plot.suitable(fit), "exceedance"] if exceed else cr.plot.suitable(fit)
    files = _files(names, out, kind)
    outputs.check_outputs(files.values(), [*inputs, *plugins])
    rows, predictions = fit.training.frame if grid is None else grid, None
    # Figures share one prediction. On a large grid each predicts just the cells that it shows.
    if exceed or (
        files.keys() & _OF_PREDICTIONS and (block is not None or len(rows) <= MOST_PREDICTED)
    ):
        with terminal.progress() as progress:
            predictions = fit.predict(rows, exceed=exceed, block=block, progress=progress)
    draw(fit, grid, predictions, files, setting)


def draw(
    fit: Any,
    grid: pd.DataFrame | None,
    predictions: pd.DataFrame | None,
    files: Mapping[str, Path],
    setting: Any = None,
) -> None:
    with terminal.progress() as progress:
        for done, (name, file) in enumerate(files.items()):
            progress("Drawing figures", done, len(files))
            outputs.write_figure(cr.plot.FIGURES[name](fit, grid, predictions, setting), file)


def report(
    path: Path,
    response: str | None,
    out: Path,
    title: str | None,
    draws: int | None,
    config_file: Path | None,
    reading: GridFlags,
    maps: MapFlags,
    plugins: list[Path],
) -> None:
    outputs.check_suffix(out, (".html", ".htm"), "a report")
    fit, grid, setting, inputs = _read(path, response, config_file, reading, maps)
    outputs.check_outputs([out], [*inputs, *plugins])
    with terminal.progress() as progress:
        cr.plot.report(
            fit,
            out,
            grid=grid,
            title=title,
            basemap=setting,
            draws=draws,
            reword=for_command,
            progress=progress,
        )
    outputs.wrote(out)


def _read(
    path: Path, response: str | None, config_file: Path | None, reading: GridFlags, maps: MapFlags
) -> tuple[Any, Any, Any, list]:
    """The fit, the grid if there is one, the basemap, and the files that they came from."""
    config = read_config(config_file)
    source = Source.of(reading.grid, config, reading)
    if not source.gives_rows and any(dataclasses.astuple(reading)):
        raise CovregError(
            "The flags for tables and rasters describe a grid. Give --grid too, or --cell."
        )
    fit, (setting, layers) = load_fit(path).about(response), basemap(config, maps, source.polygons)
    grid = source.new_rows(fit) if source.gives_rows else None
    return fit, grid, setting, [path, config_file, *source.files, *layers]


def _files(names: list[str], out: Path, kind: str | None) -> dict[str, Path]:
    kind, ending = kind and kind.lower(), out.suffix.lower().removeprefix(".")
    if kind not in (None, *cr.plot.FORMATS):
        raise CovregError(f"--format is one of {', '.join(cr.plot.FORMATS)}, not {kind!r}.")
    if not ending.isalpha() or out.expanduser().is_dir():
        outputs.make_folder(out)
        return {name: out / f"{name}.{kind or 'png'}" for name in names}
    outputs.check_suffix(
        out, tuple(f".{k}" for k in cr.plot.FORMATS if kind in (None, k)), "a figure"
    )
    if len(names) > 1:
        raise CovregError(
            f"{out} can hold one figure, and there are {len(names)}: {', '.join(names)}. "
            "Name one, or give a folder."
        )
    return {names[0]: out}
