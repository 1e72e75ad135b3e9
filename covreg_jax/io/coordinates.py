"""Put a table's coordinates under the names, and in the system, that a model uses."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from covreg_jax.errors import CovregError
from covreg_jax.io.coercion import clean
from covreg_jax.io.crs import WGS84, east_north, is_rotated, reproject
from covreg_jax.io.points import same_values
from covreg_jax.util.names import find_column, has_column


def coordinate_columns(frame: pd.DataFrame, coords: Sequence[str] | None) -> list[pd.Series]:
    return [find_column(frame, name) for name in east_north(coords)]


def coordinates(frame: pd.DataFrame, coords: Sequence[str] | None) -> tuple[np.ndarray, np.ndarray]:
    """The east and the north coordinate as numbers."""
    x, y = (clean(column, "number", ()) for column in coordinate_columns(frame, coords))
    return x, y


def locate(frame: pd.DataFrame, coords: Sequence[str] | None, crs: str | None) -> pd.DataFrame:
    """Rename and reproject the coordinates that a layer or a grid brought, if there are any."""
    own = frame.attrs.get("coords")
    if not own or not all(name in frame for name in own) or (coords and len(coords) < 2):
        return frame
    names = list(east_north(coords)) if coords else own
    source = frame.attrs.get("crs")
    if crs is None and names != own and is_rotated(source):
        crs = WGS84  # Rotated degrees under other names would pass for true ones.
    if names == own and crs in (None, source):
        return frame
    others = frame.drop(columns=own)
    present = [name for name in names if has_column(others, name)]
    if present and not _repeat(frame, names, own):
        return _with_own_columns(frame, names, present)
    x, y = reproject(*coordinates(frame, own), source, crs)
    if present:
        names = [find_column(frame, name).name for name in names]
        located = others.copy(deep=False)
    else:
        located = frame.rename(columns=dict(zip(own, names, strict=True)))
    located[names[0]], located[names[1]] = x, y
    system = crs or source
    located.attrs = frame.attrs | {"coords": names} | ({"crs": system} if system else {})
    return located


def _repeat(frame: pd.DataFrame, names: list[str], own: list[str]) -> bool:
    return all(
        has_column(frame, name) and same_values(find_column(frame, name), frame[other])
        for name, other in zip(names, own, strict=True)
    )


def _with_own_columns(frame: pd.DataFrame, names: list[str], present: list[str]) -> pd.DataFrame:
    """The columns asked for are not the geometry, so its system says nothing about them."""
    if not all(has_column(frame, name) for name in names):
        raise CovregError(
            f"The layer has a column {present[0]!r}, but not both of {names}. To use its geometry, "
            f"give the coordinates other names, such as {frame.attrs['coords']}."
        )
    plain = frame.copy(deep=False)
    plain.attrs = {key: value for key, value in frame.attrs.items() if key in ("read", "raster")}
    return plain
