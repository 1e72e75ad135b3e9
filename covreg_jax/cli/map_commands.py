"""The commands that lead to a map, and their own flags. Each imports its work late."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from covreg_jax.cli.flags import (
    AnswerFlags,
    ConfigFile,
    Data,
    GridFlags,
    MapFlags,
    ModelFlags,
    NewRowFlags,
    PredictionFlags,
    ProcessFlags,
    QuietFlag,
    ReadingFlags,
    Response,
    SavedFit,
    SuggestionFlags,
    VariogramFlags,
    flag,
)

# Named here, and not read from `cr.plot.FIGURES`, so that help needs no JAX.
FIGURES = {
    "Of the data": "data residuals covariates overview",
    "Of predictions": "mean uncertainty exceedance series answers",
    "Of the covariance": "variance nugget smoothness ranges ellipses cone correlation effects",
    "Of a sum": "shares parts",
    "Checks": "traces leave_one_out errors calibration variograms",
    "Of the prior": "prior prior_simulations",
}
_At = Annotated[
    list[str] | None, flag(None, "NAME=T,T", "The times to map, side by side: date=A,B or A..B..7.")
]
_PLACES = "A table, a layer or a raster; or else give --cell or --within."


def explore(
    data: Data,
    *,
    out: Annotated[Path, flag(None, "DIR", "The folder for the figures and the table.")],
    format: Annotated[str, flag(None, "KIND", "png, pdf or svg.")] = "png",
    config: ConfigFile = None,
    models: ModelFlags,
    wanted: VariogramFlags,
    maps: MapFlags,
    reading: ReadingFlags,
    process: ProcessFlags,
) -> None:
    """Before any fit: map the data, and draw variograms by direction, region and covariate."""
    from covreg_jax.cli.commands import explore as work

    work.explore(data, out, format, config, models, wanted, maps, reading, process.plugin or [])


def grid(
    data: Data,
    *,
    out: Annotated[
        Path | None, flag(None, "FILE", ".csv, .parquet, .tif or .nc; else CSV is printed.")
    ] = None,
    coords: Annotated[str | None, flag(None, "X,Y", "The sites' columns, east first.")] = None,
    lonlat: Annotated[
        bool | None, flag(None, None, "Degrees on the globe, with sizes in km.")
    ] = None,
    config: ConfigFile = None,
    reading: NewRowFlags,
    process: QuietFlag,
) -> None:
    """Write the centres of cells over the sites, with covariates from rasters."""
    from covreg_jax.cli.commands import explore as work

    work.grid(data, out, coords, lonlat, config, reading)


def predict(
    fit: SavedFit,
    new: Annotated[Path | None, typer.Argument(metavar="NEW", help=_PLACES)] = None,
    *,
    out: Annotated[
        Path | None, flag(None, "FILE", ".csv, .parquet, .tif or .nc; else CSV is printed.")
    ] = None,
    config: ConfigFile = None,
    wanted: PredictionFlags,
    reading: NewRowFlags,
    process: ProcessFlags,
) -> None:
    """Predict at new rows, cells or blocks, draw surfaces, or average over regions."""
    from covreg_jax.cli.commands import predict as work

    work.predict(fit, new, out, config, wanted, reading, process.plugin or [])


def plot(
    fit: SavedFit,
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="FIGURE...", help="From the list below; by default all that suit the fit."
        ),
    ] = None,
    *,
    out: Annotated[Path, flag(None, "PATH", "A folder; or for one figure, a file.")],
    format: Annotated[str | None, flag(None, "KIND", "png (the default), pdf or svg.")] = None,
    at: _At = None,
    site: Annotated[list[str] | None, flag(None, "X,Y", "A site for the figure series.")] = None,
    column: Annotated[
        str | None, flag(None, "NAME", "For series and answers: mean, max, times_above_80 or such.")
    ] = None,
    block: Annotated[
        float | None, flag(None, "SIDE", "Map averages over squares of this side.")
    ] = None,
    response: Response = None,
    config: ConfigFile = None,
    wanted: AnswerFlags,
    maps: MapFlags,
    reading: GridFlags,
    process: ProcessFlags,
) -> None:
    """Draw maps and other figures of a saved fit."""
    from covreg_jax.cli.commands import plot as work

    given = work.Given(fit, response, config, at, wanted, reading, maps, process.plugin or [])
    work.plot(given, names or [], out, format, block, site or [], column)


def report(
    fit: SavedFit,
    *,
    out: Annotated[Path, flag(None, "FILE", "The page to write, such as report.html.")],
    title: Annotated[str | None, flag(None, "TEXT", "The page's heading.")] = None,
    draws: Annotated[int | None, flag(None, "N", "Posterior draws behind maps and checks.")] = None,
    at: _At = None,
    response: Response = None,
    config: ConfigFile = None,
    wanted: AnswerFlags,
    maps: MapFlags,
    reading: GridFlags,
    process: ProcessFlags,
) -> None:
    """Write one HTML page about a saved fit: how much, where, how sure, and what to worry about."""
    from covreg_jax.cli.commands import plot as work

    given = work.Given(fit, response, config, at, wanted, reading, maps, process.plugin or [])
    work.report(given, out, title, draws)


def suggest(
    fit: SavedFit,
    candidates: Annotated[Path | None, typer.Argument(metavar="CANDIDATES", help=_PLACES)] = None,
    *,
    wanted: SuggestionFlags,
    config: ConfigFile = None,
    maps: MapFlags,
    reading: NewRowFlags,
    process: ProcessFlags,
) -> None:
    """Choose the places whose observation would most improve the map."""
    from covreg_jax.cli.commands import suggest as work

    work.suggest(fit, candidates, wanted, config, reading, maps, process.plugin or [])


COMMANDS: tuple[Callable, ...] = (explore, grid, predict, plot, report, suggest)
EPILOGS: dict[Callable, str] = {
    plot: "\n\n".join(f"{kind}: {', '.join(names.split())}" for kind, names in FIGURES.items())
}
