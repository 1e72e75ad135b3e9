"""The commands and their own flags. Each imports its work late, so that help needs no JAX."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from covreg_jax import __version__
from covreg_jax.cli.flags import (
    ClusterFlags,
    ConfigFile,
    GridFlags,
    MethodFlags,
    ModelFlags,
    NewRowFlags,
    PredictionFlags,
    ProcessFlags,
    QuietFlag,
    ReadingFlags,
    ScoreFiles,
    SplitFlags,
    flag,
)
from covreg_jax.cli.running import with_flag_groups

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Data = Annotated[Path, typer.Argument(metavar="DATA", help="A table, or a layer of points.")]
SavedFit = Annotated[Path, typer.Argument(metavar="FIT", help="A file from covreg fit.")]


def _command(function: Callable) -> Callable:
    return app.command()(with_flag_groups(function))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"covreg-jax {__version__}")
        raise typer.Exit


@app.callback()
def _covreg(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Gaussian processes whose variance, range and smoothness follow covariates."""


@_command
def demo(
    *,
    out: Annotated[Path, flag(None, "DIR", "The folder for the results.")] = Path("covreg-demo"),
    process: ProcessFlags,
) -> None:
    """Fit Colorado's precipitation in 1981, predict it on a grid and map it."""
    from covreg_jax.cli.commands import demo as work

    work.demo(out)


@_command
def check(
    data: Data,
    *,
    config: ConfigFile = None,
    models: ModelFlags,
    methods: MethodFlags,
    reading: ReadingFlags,
    process: ProcessFlags,
) -> None:
    """Show what would be read and fitted, without fitting."""
    from covreg_jax.cli.commands import check as work

    work.check(data, config, models, methods, reading)


@_command
def fit(
    data: Data,
    *,
    out: Annotated[Path, flag(None, "FILE", "Where to save the fit, such as fit.nc.")],
    config: ConfigFile = None,
    models: ModelFlags,
    methods: MethodFlags,
    reading: ReadingFlags,
    process: ProcessFlags,
) -> None:
    """Fit a model, print its parameters and save it."""
    from covreg_jax.cli.commands import fit as work

    work.fit(data, out, config, models, methods, reading, process.plugin or [])


@_command
def summary(
    fit: SavedFit,
    *,
    json: Annotated[bool, flag(None, None, "As JSON, by parameter.", "--json")] = False,
    process: ProcessFlags,
) -> None:
    """Print the parameters of a saved fit."""
    from covreg_jax.cli.commands import fit as work

    work.summary(fit, json)


@_command
def predict(
    fit: SavedFit,
    new: Annotated[Path, typer.Argument(metavar="NEW", help="A table, a layer or a raster.")],
    *,
    out: Annotated[
        Path | None, flag(None, "FILE", ".csv, .parquet, .tif or .nc; else CSV is printed.")
    ] = None,
    config: ConfigFile = None,
    wanted: PredictionFlags,
    reading: NewRowFlags,
    process: ProcessFlags,
) -> None:
    """Predict at new rows or cells, draw surfaces, or average over regions."""
    from covreg_jax.cli.commands import predict as work

    work.predict(fit, new, out, config, wanted, reading, process.plugin or [])


@_command
def validate(
    data: Data,
    *,
    files: ScoreFiles,
    config: ConfigFile = None,
    stationary: Annotated[
        bool, flag("Model", None, "Add the first model's stationary form.", "--stationary")
    ] = False,
    models: ModelFlags,
    split: SplitFlags,
    methods: MethodFlags,
    reading: ReadingFlags,
    process: ClusterFlags,
) -> None:
    """Score models on held-out rows."""
    from covreg_jax.cli.commands import validate as work

    plugins = process.plugin or []
    work.validate(data, files, config, stationary, models, split, methods, reading, plugins)


@_command
def plot(
    fit: SavedFit,
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="FIGURE...", help="Such as mean; by default all that suit the fit."),
    ] = None,
    *,
    out: Annotated[Path, flag(None, "PATH", "A folder; or for one figure, a file.")],
    format: Annotated[str | None, flag(None, "KIND", "png (the default), pdf or svg.")] = None,
    exceed: Annotated[
        list[float] | None, flag(None, "VALUE", "A threshold for the figure exceedance.")
    ] = None,
    config: ConfigFile = None,
    reading: GridFlags,
    process: ProcessFlags,
) -> None:
    """Draw maps and other figures of a saved fit."""
    from covreg_jax.cli.commands import plot as work

    work.plot(fit, names or [], out, format, exceed or [], config, reading, process.plugin or [])


@_command
def report(
    fit: SavedFit,
    *,
    out: Annotated[Path, flag(None, "FILE", "The page to write, such as report.html.")],
    title: Annotated[str | None, flag(None, "TEXT", "The page's heading.")] = None,
    draws: Annotated[int | None, flag(None, "N", "Posterior draws behind maps and checks.")] = None,
    config: ConfigFile = None,
    reading: GridFlags,
    process: ProcessFlags,
) -> None:
    """Write one HTML page about a saved fit: the data, the model, its checks and the maps."""
    from covreg_jax.cli.commands import plot as work

    work.report(fit, out, title, draws, config, reading, process.plugin or [])


@_command
def bench(
    *,
    out: Annotated[Path, flag(None, "DIR", "The results' folder.")] = Path("results/benchmark"),
    sections: Annotated[list[str] | None, flag(None, "A,B", "What to measure, or all.")] = None,
    sizes: Annotated[list[str] | None, flag(None, "N,N", "Sites, for the throughput.")] = None,
    repeats: Annotated[int | None, flag(None, "N", "Rounds of each measurement.")] = None,
    data: Annotated[str | None, flag(None, "DIR", "A folder with the public data.")] = None,
    seed: Annotated[int | None, flag(None, "N", "For simulated sites and samplers (0).")] = None,
    config: ConfigFile = None,
    process: QuietFlag,
) -> None:
    """Measure speed on this machine, and write a table, JSON and a plot."""
    from covreg_jax.cli.commands import bench as work

    flags = {"sections": sections, "sizes": sizes, "repeats": repeats, "data": data, "seed": seed}
    work.benchmark(out, config, flags)
