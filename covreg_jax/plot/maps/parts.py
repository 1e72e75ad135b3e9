"""Maps of a sum's components, each by itself."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from covreg_jax.diagnostics.accessors import Fitted, training_of
from covreg_jax.errors import CovregError
from covreg_jax.model.draws import Part, find_part, parts_of
from covreg_jax.plot import style
from covreg_jax.plot.maps.basemap import Basemap
from covreg_jax.plot.maps.facets import At, Facets, sites_to_map
from covreg_jax.plot.maps.figure import side_by_side
from covreg_jax.plot.maps.layers import Layer
from covreg_jax.plot.maps.predictions import predicted
from covreg_jax.util.names import has_column

_MOST_PARTS = 6


def parts(
    fit: Fitted,
    grid: Any = None,
    *,
    names: str | Sequence[str] | None = None,
    draws: int | None = None,
    at: At = None,
    basemap: Basemap | None = None,
) -> Figure:
    """The posterior mean and sd of each field, varying coefficient and grouping's effects.

    Args:
        fit: A `Fit`.
        grid: A table of cells. By default the fitted sites, or a grid over them. A grouping whose
            column it lacks is shown at the fitted sites.
        names: Some of `fit.parts`. By default the first six, with a grouping's terms one by one.
        draws: As for `fit.predict`.
        at: The times, replicates, periods or depths to show, as in `{"day": [12, 19]}`.
        basemap: Borders, a mask, a projection and units, as a `Basemap`.

    Returns:
        A matplotlib `Figure`.
    """
    training, notes = training_of(fit), []
    if names is None:
        known = parts_of(training)
        names = [name for name in known if not any(n.startswith(f"{name}[") for n in known)]
        names, notes = names[:_MOST_PARTS], [style.shown_note(_MOST_PARTS, len(names), "parts")]
    maps: list[tuple[Facets, Layer]] = []
    for name in [names] if isinstance(names, str) else names:
        rows = _rows(fit, grid, find_part(training, str(name)))
        facets, table = predicted(fit, rows, None, at, basemap, 1, part=name, draws=draws)
        maps += [(facets, layer) for layer in _layers(name, table)]
    if not maps:
        raise CovregError("names is empty. Give some of fit.parts, or leave it out.")
    return side_by_side(maps, f"The parts of {training.field_scale}", notes)


def _rows(fit: Fitted, grid: Any, part: Part | None) -> pd.DataFrame:
    frame = sites_to_map(fit, grid)
    for group in fit.model.columns.groups:
        lacking = not all(has_column(frame, name) for name in group.columns)
        by_place = set(group.columns) & set(fit.model.coords)  # which no cell shares
        if part and part.component == group.name and (lacking or by_place):
            return fit.training.frame
    return frame


def _layers(name: str, table: pd.DataFrame) -> list[Layer]:
    if "coefficient_mean" in table:
        mean = Layer(table["coefficient_mean"].to_numpy(), "Coefficient", title=f"{name}: mean")
    else:
        mean = Layer(table["mean"].to_numpy(), "Effect", "RdBu_r", "centred", title=f"{name}: mean")
    sd = table.get("coefficient_sd", table["sd"]).to_numpy()
    return [mean, Layer(sd, "sd", "magma_r", "positive", title=f"{name}: sd")]
