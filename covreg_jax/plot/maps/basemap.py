"""`cr.plot.Basemap`: what a map shows besides its values."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from covreg_jax.errors import CovregError
from covreg_jax.io.shapes import Shapes
from covreg_jax.util.names import name_key


@dataclass(frozen=True, eq=False)
class Basemap:
    """The setting of a map, for any figure's `basemap=`. Its layers are read once.

    Args:
        borders: Polygons or lines to draw, as "FILE", "FILE:LAYER", a GeoDataFrame or a shapely
            geometry; or a list of these. By default those of `mask`.
        mask: Polygons, outside which no cell is shown.
        projection: For longitude and latitude: "auto" for an equal-area one that suits the extent,
            a system such as "EPSG:5070", or None for plain degrees.
        units: The unit of each column, by name, for the colour bars.
        stations: Whether maps of predictions mark the observed sites.
        hatch: Whether they hatch the cells that the data hardly inform.

    Example:
        >>> figure = cr.plot.data(fit, basemap=cr.plot.Basemap(units={"z": "mm"}))
        >>> figure.axes[1].get_ylabel()
        'z (mm)'
    """

    borders: Any = None
    mask: Any = None
    _: KW_ONLY
    projection: Any = "auto"
    units: Mapping[str, str] = field(default_factory=dict)
    stations: bool = True
    hatch: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.units, Mapping):
            raise CovregError('units takes a unit for each column, as in {"rain": "mm"}.')
        _ = self.border_layers, self.mask_layer  # a bad file is found before the long work

    @cached_property
    def mask_layer(self) -> Shapes | None:
        return None if self.mask is None else Shapes.of(self.mask)

    @cached_property
    def border_layers(self) -> list[Shapes]:
        given = self.mask_layer if self.borders is None else self.borders
        sources = given if isinstance(given, list | tuple) else [given]
        return [Shapes.of(source) for source in sources if source is not None]

    def near(self, x: np.ndarray, y: np.ndarray, crs: str | None) -> "Basemap":
        """With its layers as they are meant beside these sites."""
        mask = self.mask_layer and self.mask_layer.near(x, y, crs)
        borders = [
            mask if each is self.mask_layer else each.near(x, y, crs) for each in self.border_layers
        ]
        return replace(self, borders=borders, mask=mask)

    def unit(self, name: str) -> str | None:
        return {name_key(column): unit for column, unit in self.units.items()}.get(name_key(name))

    def label(self, name: str) -> str:
        return f"{name} ({unit})" if (unit := self.unit(name)) else name


PLAIN = Basemap(projection=None)


def checked(basemap: Basemap | None) -> Basemap:
    if not isinstance(basemap, Basemap | None):
        raise CovregError(f"basemap takes a cr.plot.Basemap, not a {type(basemap).__name__}.")
    return basemap or PLAIN
