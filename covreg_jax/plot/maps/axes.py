"""The axes of a map: their labels, units and aspect."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from covreg_jax.design.grids import system_of
from covreg_jax.diagnostics.accessors import column_of
from covreg_jax.io.crs import east_north
from covreg_jax.model.derived import in_degrees, projected_unit
from covreg_jax.model.training import Training
from covreg_jax.plot.style import brief, number
from covreg_jax.util.lonlat import shortest_arc, wrap_near

_MOST_OBLONG = 8.0
_HIGHEST_LATITUDE = 80.0


@dataclass(frozen=True)
class Plane:
    """The first two coordinates. With only one, the second is always zero."""

    training: Training
    degrees: bool
    middle: float | None  # on the globe, the meridian that longitudes are counted around

    @classmethod
    def of(cls, training: Training, frame: pd.DataFrame) -> "Plane":
        plane = cls(training, in_degrees(training), None)
        if not training.model.lonlat:
            return plane
        longitudes = plane.points(frame)[:, 0]
        longitudes = longitudes[np.isfinite(longitudes)]
        if not len(longitudes):
            return plane
        west, east = shortest_arc(longitudes)
        if east - west > 340 and np.ptp(longitudes) <= 360:  # all round: keep the user's seam
            west, east = longitudes.min(), longitudes.max()
        return cls(training, True, (west + east) / 2)

    @property
    def is_line(self) -> bool:
        return len(self.training.model.coords) == 1

    @cached_property
    def crs(self) -> str | None:
        model = self.training.model
        return system_of(self.training.frame, model.coords, model.lonlat)

    @property
    def east_first(self) -> slice:
        """What puts the last axis of points in the order of a layer's, and back."""
        coords = self.training.model.coords
        return slice(None, None, 1 if east_north(coords) == tuple(coords[:2]) else -1)

    def points(self, frame: pd.DataFrame) -> np.ndarray:
        points = np.zeros((len(frame), 2))
        for k, name in enumerate(self.training.model.coords[:2]):
            points[:, k] = column_of(self.training, frame, name)
        return self.wrapped(points)

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        if self.middle is None:
            return points
        return np.column_stack([wrap_near(points[:, 0], self.middle), points[:, 1]])

    def aspect(self, box: np.ndarray) -> float:
        """The length on paper of a unit of y, in units of x. `box` has the two far corners."""
        latitude = min(abs(box[:, 1].mean()), _HIGHEST_LATITUDE)
        true = 1 / np.cos(np.radians(latitude)) if self.degrees else 1.0
        width, height = np.ptp(box, axis=0)
        return true if self.is_true_to_scale(box) else 0.6 * width / height

    def is_true_to_scale(self, box: np.ndarray) -> bool:
        width, height = np.ptp(box, axis=0)
        return bool(1 / _MOST_OBLONG <= height / width <= _MOST_OBLONG)

    def format_axes(self, axes: Axes, box: np.ndarray, inches: float) -> None:
        """Set limits, labels and ticks on axes of about this width."""
        unit = None if self.degrees else projected_unit(self.training)
        labels = [brief(f"{n} ({unit})" if unit else n) for n in self.training.model.coords]
        axes.set(xlim=box[:, 0], xlabel=labels[0])
        crowded = np.abs(box).max() >= 1e5
        steps = [1, 1.5, 3, 6, 10] if self.degrees and np.ptp(box[:, 0]) > 50 else [1, 2, 5, 10]
        count = max(int(inches * (1.2 if crowded else 1.6)), 3)
        axes.xaxis.set_major_locator(MaxNLocator(count, steps=steps))
        axes.xaxis.set_major_formatter(FuncFormatter(longitude_text if self.degrees else _plain))
        if self.is_line:
            return
        axes.set(ylim=box[:, 1], ylabel=labels[1], aspect=self.aspect(box))
        axes.spines[:].set_visible(True)
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=steps))
        axes.yaxis.set_major_formatter(FuncFormatter(latitude_text if self.degrees else _plain))


def _plain(value: float, _: int) -> str:
    return number(value, 10) if value % 1 or abs(value) >= 1e9 else number(value, 1)


def longitude_text(value: float, _: int = 0) -> str:
    east = round((value + 180) % 360 - 180, 8)
    return f"{abs(east):.10g}°" + ("" if east in (0, -180) else "E" if east > 0 else "W")


def latitude_text(value: float, _: int = 0) -> str:
    north = round(value, 8)
    return f"{abs(north):.10g}°" + ("" if north == 0 else "N" if north > 0 else "S")
