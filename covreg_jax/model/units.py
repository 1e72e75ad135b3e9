"""The units of a model's distances and times, as far as the table tells them."""

import re

from covreg_jax.io.crs import is_geographic
from covreg_jax.model.training import Training
from covreg_jax.util.names import named_as_degrees

_SHORT_UNITS = {"metre": "m", "meter": "m", "kilometre": "km", "foot": "ft"}


def time_unit(training: Training) -> str:
    name = training.model.time
    return "days" if training.frame[name].dtype.kind == "M" else f"units of {name}"


def in_degrees(training: Training) -> bool:
    """Whether the first two coordinates are longitude and latitude, even if fitted as planar."""
    names = training.model.coords
    if len(names) < 2 or training.model.lonlat:
        return training.model.lonlat
    named = named_as_degrees(*names[:2]) or is_geographic(training.frame.attrs.get("crs"))
    return named and bool((training.frame[list(names[:2])].abs().max() <= [540, 90]).all())


def distance_unit(training: Training) -> str:
    names = training.model.coords
    if training.model.lonlat:
        return "km"
    if in_degrees(training) and len(names) == 2:
        return "degrees"
    return projected_unit(training) or f"units of {', '.join(names)}"


def projected_unit(training: Training) -> str | None:
    crs = training.frame.attrs.get("crs") or ""
    # In either version of WKT the last unit is that of the axes.
    units = re.findall(r'UNIT\["([^"]+)"', crs) if crs.startswith("PROJ") else []
    return _SHORT_UNITS.get(units[-1].lower(), units[-1]) if units else None
