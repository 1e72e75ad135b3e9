"""`covreg plot` and `covreg report`."""

import dataclasses
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import covreg_jax as cr
from covreg_jax.cli import answers, outputs, terminal
from covreg_jax.cli.basemaps import basemap
from covreg_jax.cli.config import items, pairs, read_config
from covreg_jax.cli.flags import AnswerFlags, GridFlags, MapFlags
from covreg_jax.cli.inputs import Source, files_of
from covreg_jax.cli.saved_fits import load_fit
from covreg_jax.diagnostics.accessors import occasion_columns
from covreg_jax.diagnostics.occasions import lacking_occasions
from covreg_jax.errors import CovregError
from covreg_jax.plot.maps.predictions import MOST_PREDICTED, predicted
from covreg_jax.plot.question import Question

_OF_PREDICTIONS = {"mean", "uncertainty", "exceedance"}
_MOST_TIMES = 24  # of --times, for each to get its map


class Given(NamedTuple):
    """What both commands take."""

    path: Path
    response: str | None
    config_file: Path | None
    at: list[str] | None
    wanted: AnswerFlags
    reading: GridFlags
    maps: MapFlags
    plugins: list[Path]


class _Read(NamedTuple):
    fit: Any
    grid: pd.DataFrame | None
    basemap: Any
    at: dict[str, Any]
    asked: dict[str, Any]
    files: list  # that all these came from


def plot(
    given: Given,
    names: list[str],
    out: Path,
    kind: str | None,
    block: float | None,
    sites: list[str],
    column: str | None,
) -> None:
    if unknown := [name for name in names if name not in cr.plot.FIGURES]:
        raise CovregError(
            f"There is no figure {unknown[0]!r}. Choose from {', '.join(cr.plot.FIGURES)}."
        )
    fit, grid, setting, at, asked, inputs = _read(given)
    exceed = asked.get("exceed", [])
    if "exceedance" in names and not exceed:
        raise CovregError("The figure exceedance and --exceed VALUE go together. Give both.")
    if not names:
        names = [*cr.plot.suitable(fit), *["exceedance"] * bool(exceed)]
        names += ["answers"] * ("regions" in asked or "per" in asked)
    _check_use(names, dataclasses.asdict(given.wanted) | {"site": sites, "column": column})
    files = _files(names, out, kind)
    outputs.check_outputs(files.values(), inputs)
    question = Question.of(fit, grid, at, **asked, whole=True)
    own: dict[str, dict[str, Any]] = {"exceedance": {}}
    if "series" in files:
        own["series"] = {"column": column} | _series(question, sites, bool(asked))
    if "answers" in files:
        own["answers"] = {"column": column} | _answers(question)
    rows, predictions = fit.training.frame if grid is None else grid, None
    # Figures share one prediction. Of many cells or times, each predicts just those that it shows.
    few = len(rows) <= MOST_PREDICTED and not (at or lacking_occasions(fit.training, rows))
    if files.keys() & _OF_PREDICTIONS and (few or block is not None):
        if at or lacking_occasions(fit.training, rows):
            facets, predictions = predicted(
                fit, grid, None, at, setting, exceed=exceed, block=block
            )
            own |= {name: {"grid": facets.frame} for name in _OF_PREDICTIONS}
        else:
            with terminal.progress() as progress:
                predictions = fit.predict(rows, exceed=exceed, block=block, progress=progress)
    else:
        own["exceedance"] = {"threshold": exceed}
    options = {name: {"at": at} | own.get(name, {}) for name in files}
    draw(fit, grid, predictions, files, setting, options)


def draw(
    fit: Any,
    grid: pd.DataFrame | None,
    predictions: pd.DataFrame | None,
    files: Mapping[str, Path],
    setting: Any = None,
    options: Mapping[str, dict[str, Any]] | None = None,
) -> None:
    with terminal.progress() as progress:
        for done, (name, file) in enumerate(files.items()):
            progress("Drawing figures", done, len(files))
            own = dict((options or {}).get(name, {}))
            figure = cr.plot.FIGURES[name](fit, own.pop("grid", grid), predictions, setting, **own)
            outputs.write_figure(figure, file)


def report(given: Given, out: Path, title: str | None, draws: int | None) -> None:
    outputs.check_suffix(out, (".html", ".htm"), "a report")
    fit, grid, setting, at, asked, inputs = _read(given)
    outputs.check_outputs([out], inputs)
    with terminal.progress() as progress:
        options = {"title": title, "basemap": setting, "draws": draws, "at": at} | asked
        cr.plot.report(fit, out, grid=grid, progress=progress, **options)
    outputs.wrote(out)


def _read(given: Given) -> _Read:
    config, reading = read_config(given.config_file), given.reading
    source = Source.of(reading.grid, config, reading)
    if not source.gives_rows and any(dataclasses.astuple(dataclasses.replace(reading, times=None))):
        raise CovregError(
            "The flags for tables and rasters describe a grid. Give --grid too, or --cell."
        )
    fit = load_fit(given.path).about(given.response)
    setting, layers = basemap(config, given.maps, source.polygons)
    when = occasion_columns(fit.training.model)  # which figures can take from the data
    grid = source.new_rows(fit, when) if source.gives_rows else None
    at: dict[str, Any] = {n: items([text]) for n, text in pairs(given.at, "--at").items()}
    timed = [name for name in source.times if name in when]
    if grid is None:
        at = {name: times for name, times in source.times.items() if times} | at
    elif timed and not at and len(grid[timed].drop_duplicates()) <= _MOST_TIMES:
        at = {name: grid[name].unique() for name in timed}
    asked = answers.options(config, given.wanted, grid)
    files = [given.path, given.config_file, *source.files, *layers, *given.plugins]
    return _Read(fit, grid, setting, at, asked, [*files, *files_of([asked.get("regions")])])


def _check_use(names: Iterable[str], flags: dict[str, Any]) -> None:
    uses = {"exceed": ("exceedance", "series", "answers"), "site": ("series",), "per": ("answers",)}
    for flag, value in flags.items():
        if value and not {*(figures := uses.get(flag, ("series", "answers")))} & {*names}:
            raise CovregError(
                f"--{flag} is for the figure {' or '.join(figures)}. Name it, or leave that out."
            )


def _series(question: Question, sites: list[str], asked: bool) -> dict[str, Any]:
    if sites:
        return {"points": [items([site]) for site in sites]}
    if not (asked and question.steps):
        return {}
    regional = question.of_regions(in_time=True)
    return {"grid": question.course if regional is None else regional}


def _answers(question: Question) -> dict[str, Any]:
    """A region has a map for each time if totals or times were asked for."""
    timed = question.total or question.at or len(question.region_keys) < len(question.by)
    regional = question.of_regions(in_time=bool(timed and question.steps), cells=True)
    if regional is not None:
        return {"grid": regional}
    return {"grid": question.over_time(question.per), "at": question.at if question.per else None}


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
