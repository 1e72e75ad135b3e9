"""`covreg suggest`."""

from dataclasses import replace
from pathlib import Path

import covreg_jax as cr
from covreg_jax.cli import outputs, terminal
from covreg_jax.cli.basemaps import basemap
from covreg_jax.cli.config import read_config
from covreg_jax.cli.flags import MapFlags, NewRowFlags, SuggestionFlags
from covreg_jax.cli.inputs import Source
from covreg_jax.cli.saved_fits import load_fit


def suggest(
    path: Path,
    candidates: Path | None,
    wanted: SuggestionFlags,
    config_file: Path | None,
    reading: NewRowFlags,
    maps: MapFlags,
    plugins: list[Path],
) -> None:
    config = read_config(config_file)
    source = Source.of(candidates, config, reading)
    setting, layers = basemap(config, maps, source.polygons)
    inputs = [path, wanted.over, *source.files, *layers, config_file, *plugins]
    outputs.check_outputs([wanted.out, wanted.plot], inputs)
    outputs.check_suffix(wanted.out, outputs.TABLE_SUFFIXES, "suggested sites")
    outputs.check_figure(wanted.plot)
    fit = load_fit(path)
    rows = source.new_rows(fit)
    over = None if wanted.over is None else replace(source, path=wanted.over).new_rows(fit)
    with terminal.progress() as progress:
        sites = fit.suggest_sites(
            rows, wanted.n, threshold=wanted.threshold, over=over, progress=progress
        )
    outputs.write(sites, wanted.out)
    before, after = sites["remaining"].iloc[0] + sites["gain"].iloc[0], sites["remaining"].iloc[-1]
    what = "mean variance" if wanted.threshold is None else "doubt about the threshold"
    terminal.note(
        f"Together they lower the surface's {what} by {1 - after / before:.1%}, "
        f"from {before:.4g} to {after:.4g}."
    )
    if wanted.plot:
        figure = cr.plot.suggested_sites(
            fit, sites, rows if over is None else over, basemap=setting
        )
        outputs.write_figure(figure, wanted.plot)
