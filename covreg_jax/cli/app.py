"""The commands and their own flags. Each imports its work late, so that help needs no JAX."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from covreg_jax import __version__
from covreg_jax.cli import map_commands
from covreg_jax.cli.flags import (
    ClusterFlags,
    ConfigFile,
    Data,
    GridFlags,
    Hide,
    MethodFlags,
    ModelFlags,
    ProcessFlags,
    QuietFlag,
    ReadingFlags,
    Response,
    SavedFit,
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
def validate(
    data: Data,
    *,
    files: ScoreFiles,
    config: ConfigFile = None,
    stationary: Annotated[
        bool, flag("Model", None, "Add the first model's stationary form.", "--stationary")
    ] = False,
    hide: Hide = "site",
    models: ModelFlags,
    split: SplitFlags,
    methods: MethodFlags,
    reading: ReadingFlags,
    process: ClusterFlags,
) -> None:
    """Score models on held-out rows."""
    from covreg_jax.cli.commands import validate as work

    plugins = process.plugin or []
    work.validate(data, files, config, stationary, hide, models, split, methods, reading, plugins)


@_command
def loo(
    fit: SavedFit,
    *,
    out: Annotated[Path | None, flag(None, "FILE", "Each row's prediction and scores.")] = None,
    draws: Annotated[int | None, flag(None, "N", "Posterior draws to reweight.")] = None,
    response: Response = None,
    hide: Hide = "site",
    process: ProcessFlags,
) -> None:
    """Predict each fitted row from the others, and score that by region and covariate."""
    from covreg_jax.cli.commands import diagnose as work

    work.loo(fit, out, draws, response, hide, process.plugin or [])


@_command
def check_neighbors(
    fit: SavedFit,
    *,
    neighbors: Annotated[
        list[str] | None, flag(None, "N,N", "To compare; else 1, 2 and 3 times the fit's.")
    ] = None,
    config: ConfigFile = None,
    reading: GridFlags,
    process: ProcessFlags,
) -> None:
    """Fit again with more neighbours, to show the error of Vecchia's approximation."""
    from covreg_jax.cli.commands import diagnose as work

    work.check_neighbors(fit, neighbors, config, reading)


for _function in map_commands.COMMANDS:
    app.command(rich_help_panel="Maps", epilog=map_commands.EPILOGS.get(_function))(
        with_flag_groups(_function)
    )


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
