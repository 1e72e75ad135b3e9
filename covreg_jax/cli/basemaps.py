"""The setting of a command's maps, from the config and the flags that override it."""

from collections.abc import Sequence
from typing import Any

import covreg_jax as cr
from covreg_jax.cli.config import Config, given, listed, pairs
from covreg_jax.cli.flags import MapFlags
from covreg_jax.cli.inputs import files_of


def basemap(config: Config, flags: MapFlags, polygons: Sequence[str] = ()) -> tuple[Any, list]:
    """The `Basemap`, and the files that it reads. The grid's `polygons` are the default mask."""
    borders = flags.borders or listed(config.borders)
    mask = flags.mask or config.mask or next(iter(polygons), None)
    # A projection needs the extra `geo`, so by default only a map with a layer has one.
    projection = flags.projection or config.projection or ("auto" if borders or mask else "none")
    built = cr.plot.Basemap(
        borders or None,
        mask,
        projection=None if projection.lower() == "none" else projection,
        units=config.units | pairs(flags.units, "--units"),
        **given({"stations": flags.stations, "hatch": flags.hatch}),
    )
    return built, files_of([*borders, mask])
