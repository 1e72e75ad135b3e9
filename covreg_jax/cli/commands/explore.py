"""`covreg explore` and `covreg grid`: the work that needs no fit."""

from pathlib import Path
from typing import Any

import covreg_jax as cr
from covreg_jax.cli import outputs, settings, terminal
from covreg_jax.cli.basemaps import basemap
from covreg_jax.cli.config import items, listed, read_config, typed
from covreg_jax.cli.flags import MapFlags, ModelFlags, NewRowFlags, ReadingFlags, VariogramFlags
from covreg_jax.cli.inputs import Source, reading_options
from covreg_jax.diagnostics.exploration import Exploration
from covreg_jax.errors import CovregError, warn
from covreg_jax.io.write import check_output
from covreg_jax.model.training import Training
from covreg_jax.plot.exploration import draw_variograms
from covreg_jax.plot.maps.data import overview_of


def explore(
    data: Path,
    folder: Path,
    kind: str,
    config_file: Path | None,
    model_flags: ModelFlags,
    wanted: VariogramFlags,
    maps: MapFlags,
    reading: ReadingFlags,
    plugins: list[Path],
) -> None:
    config = read_config(config_file)
    model = settings.widest(settings.one_model(config, model_flags))
    polygons = [each for each in listed(config.within) if isinstance(each, str)]
    source, (setting, layers) = Source.of(data, config, reading), basemap(config, maps, polygons)
    files = [folder / name for name in (f"data.{kind}", f"variograms.{kind}", "variograms.csv")]
    outputs.check_figure(files[0])
    outputs.make_folder(folder)
    outputs.check_outputs(files, [*source.files, *layers, config_file, *plugins])
    frame = source.training_rows(model)
    training = Training.learn(model, frame, estimable=False)
    edges = wanted.edges and [typed(edge) for edge in items(wanted.edges)]
    by = wanted.by and items(wanted.by)
    found = Exploration.of(training, frame, edges, by, wanted.directions, wanted.seed)
    for note in found.notes:
        warn(note)
    terminal.show("\n".join(found.findings))
    outputs.write_figure(overview_of(training, training.frame, None, setting), files[0])
    outputs.write_figure(draw_variograms(found), files[1])
    outputs.write(found.table, files[2])


def grid(
    data: Path,
    out: Path | None,
    coords: str | None,
    lonlat: bool | None,
    config_file: Path | None,
    reading: NewRowFlags,
) -> None:
    config = read_config(config_file)
    names = coords or config.shared.get("coords")
    if not names:
        raise CovregError("Give --coords, as in --coords x,y, or that key in a --config.")
    names = items([names]) if isinstance(names, str) else names
    lonlat = config.shared.get("lonlat", False) if lonlat is None else lonlat
    cells = Source.of(None, config, reading)
    outputs.check_outputs([out], [data, *cells.files, config_file])
    if out:
        check_output(out)
    sites = cr.read_table(data, **reading_options(config, reading))
    covariates: dict[str, Any] = {
        "rasters": cells.rasters,
        "slopes": cells.slopes,
        "slope_cells": cells.slope_cells,
    }
    table = cr.grid(
        sites, names, cells.cell, cells.within, lonlat=lonlat, crs=cells.crs, **covariates
    )
    table = cells.at_times(table.assign(**cells.constants), sites)
    outputs.write(table, out, coords=names, time=cells.layers(table, names), lonlat=lonlat)
