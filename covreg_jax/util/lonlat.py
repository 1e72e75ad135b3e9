"""Arithmetic on longitudes and latitudes."""

import numpy as np

EARTH_RADIUS_KM = 6371.0088
KM_PER_DEGREE = EARTH_RADIUS_KM * np.pi / 180


def on_unit_sphere(degrees: np.ndarray) -> np.ndarray:
    lon, lat = np.radians(degrees).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def great_circle(chords: np.ndarray) -> np.ndarray:
    """Distances along the surface, from those through the globe, in km."""
    return 2 * EARTH_RADIUS_KM * np.arcsin((chords / 2 / EARTH_RADIUS_KM).clip(max=1))


def chord(distance: float) -> float:
    """The inverse of `great_circle`."""
    return 2 * EARTH_RADIUS_KM * np.sin(min(distance / 2 / EARTH_RADIUS_KM, np.pi / 2))


def wrap_near(longitudes: np.ndarray, centre: float) -> np.ndarray:
    """The same meridians within 180 degrees of `centre`. Those already there keep every bit."""
    with np.errstate(invalid="ignore"):
        return longitudes - 360 * np.round((longitudes - centre) / 360)


def shortest_arc(longitudes: np.ndarray) -> tuple[float, float]:
    """The western and eastern end of the shortest arc that holds every longitude."""
    ordered = np.sort(np.mod(longitudes, 360))
    gaps = np.diff(ordered, append=ordered[0] + 360)
    widest = int(gaps.argmax())
    west = float(wrap_near(ordered[(widest + 1) % len(ordered)], 0.0))
    return west, west + 360 - float(gaps[widest])
