"""Mistakes with coordinates, and new rows that lie far from the training rows."""

import numpy as np
import pandas as pd

from covreg_jax.design.columns import Columns
from covreg_jax.design.encoder_state import State
from covreg_jax.design.formula.transforms import Rows
from covreg_jax.errors import CovregError, warn
from covreg_jax.util.lonlat import on_unit_sphere, wrap_near
from covreg_jax.util.names import count_text, named_as_degrees, rows_text, values_text

_CONTINENT_DEGREES = (20.0, 15.0)  # west to east, south to north
# Ocean data often go once round from a meridian over land: Argo's run from 20 to 380.
_WEST, _EAST = -360, 540

_FAR = 0.5  # beyond either end of the training range, as a share of that range


def check_degrees(rows: pd.DataFrame, columns: Columns) -> None:
    """Refuse what cannot be a place on the globe."""
    if not columns.lonlat:
        return
    lon, lat = columns.coords
    for name, what, low, high in ((lat, "latitude", -90, 90), (lon, "longitude", _WEST, _EAST)):
        column = rows[name]
        wrong = column[np.isfinite(column) & ~column.between(low, high)]
        if len(wrong):
            swapped = rows[lon].abs().max() <= 90 and wrong.between(_WEST, _EAST).all()
            remedy = (
                "Longitude and latitude look swapped: longitude comes first."
                if swapped
                else "Correct them, or leave out lonlat if the coordinates are not degrees."
            )
            raise CovregError(
                f"Column {name!r} is the {what}, from {low} to {high}, but has "
                f"{values_text(wrong.unique())} in {rows_text(wrong.index)}. {remedy}"
            )


def check_sites(rows: pd.DataFrame, columns: Columns) -> None:
    """Check the coordinates of the training rows."""
    names = columns.coords
    coords = rows[list(names)].to_numpy()
    spans = np.ptp(on_unit_sphere(coords) if columns.lonlat else coords, axis=0)
    if spans.max() <= (1e-14 if columns.lonlat else 0):
        raise CovregError(
            f"All sites are at one place: {values_text(names)} never change. "
            "A spatial model needs several. Check that coords names the right columns."
        )
    if not columns.lonlat and spans.min() == 0:
        warn(
            f"The coordinate {names[spans.argmin()]!r} is the same at every site, so the data "
            "say nothing of the range along it. Leave it out of coords."
        )
    if len(names) < 2:
        return
    swapped = named_as_degrees(names[1], names[0])
    if swapped:
        warn(
            f"Longitude and latitude look swapped: coords has {names[0]!r} before {names[1]!r}. "
            "Put the longitude first."
        )
    lon, lat = (1, 0) if swapped else (0, 1)
    named = named_as_degrees(names[lon], names[lat])
    if not columns.lonlat and _spans_continent(coords[:, lon], coords[:, lat], named):
        warn(
            f"{names[lon]!r} and {names[lat]!r} look like degrees, and span {spans[lon]:.0f} by "
            f"{spans[lat]:.0f} of them, but are taken as planar, which distorts distances. "
            "Use lonlat=True (--lonlat), or project them."
        )


def _spans_continent(lon: np.ndarray, lat: np.ndarray, named: bool) -> bool:
    if lon.min() < _WEST or lon.max() > _EAST or np.abs(lat).max() > 90:
        return False
    # Under other names, 0 to 100 may well be kilometres. Local grids seldom lie where America does.
    looks_like_degrees = named or lon.max() < -30
    wide, tall = _CONTINENT_DEGREES
    return bool(looks_like_degrees and (np.ptp(lon) > wide or np.ptp(lat) > tall))


def warn_of_extrapolation(state: State, rows: Rows) -> None:
    columns = state.columns
    # Angles go round, and a category is either known or refused.
    bounded = [factor for factor in columns.factors if factor.basis not in ("direction", "C")]
    covariates = {name for factor in bounded for name in factor.variables}
    for name, column in rows.numbers.items():
        if name not in {*covariates, *columns.coords, columns.time}:
            continue
        low, high = state.ranges[name]
        if state.longitude_arc and name == columns.coords[0]:
            low, high = state.longitude_arc
            column = wrap_near(column, (low + high) / 2)
        margin = _FAR * (high - low) + 1e-12 * abs(high)
        far = np.isfinite(column) & ((column < low - margin) | (column > high + margin))
        if far.any():
            is_date = state.variables[name].kind == "date"
            consequence = (
                "Its effects are extrapolated there, and a kernel grows quadratically with it."
                if name in covariates
                else "The data say little about the surface there."
            )
            warn(
                f"Column {name!r} is far outside its training range, {_span(low, high, is_date)},"
                f" in {count_text(far.sum(), 'row')} ({rows_text(rows.frame.index[far])}), where "
                f"it runs from {_span(column[far].min(), column[far].max(), is_date)}. "
                f"{consequence} Check that both tables use the same units."
            )


def _span(low: float, high: float, is_date: bool) -> str:
    ends = [np.datetime64(int(end // 1), "D") if is_date else f"{end:.7g}" for end in (low, high)]
    return f"{ends[0]} to {ends[1]}"
