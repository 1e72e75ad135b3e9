"""Where the rows of a table lie, and their covariates."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from covreg_jax.util.lonlat import EARTH_RADIUS_KM


@jax.tree_util.register_static
@dataclass(frozen=True)
class Functions:
    """Each `cr.Function` by role. Like a design, it turns a site and parameters into a number."""

    by_role: tuple[tuple[str, Callable[[Any, Any], jax.Array]], ...]


class Sites(NamedTuple):
    """Arrays with a row for each site. A design of the covariance starts with an intercept."""

    position: Any  # planar coordinates, or three in km for a point on the globe
    east: Any  # on the globe, the unit vector that points east; otherwise None
    time: Any  # None without a time axis
    group: Any  # rows of different groups are independent
    period: Any
    error_variance: Any
    mask: Any  # False in a row that only pads an array to a common shape
    designs: dict[str, Any]
    extras: dict[str, Any] | None = None  # what a model has of: offset, trials, censoring
    # Whole numbers that the components of a sum compare: the response, the sample, each grouping's
    # level, and the replicate where some component spans replicates, so that it is not the `group`.
    labels: dict[str, Any] | None = None
    functions: Functions | None = None

    @property
    def replicate(self) -> Any:
        return (self.labels or {}).get("replicate", self.group)

    def label(self, name: str) -> Any:
        return (self.labels or {})[name]

    @property
    def offset(self) -> Any:
        """The part of the mean that has no coefficient."""
        return (self.extras or {}).get("offset", 0.0)

    def as_columns(self, *, without: Collection[str] = ()) -> np.ndarray:
        """All that tells one site from another, but for the designs and labels with these names."""
        both = self.designs | (self.labels or {})
        named = [x for name, x in both.items() if name not in (*without, "sample")]
        keys = (self.position, self.time, self.group, self.period, *named)
        return np.column_stack([key for key in keys if key is not None])

    def distinct_values(
        self, without: Collection[str] = ("mean", "nugget")
    ) -> tuple[np.ndarray, np.ndarray]:
        """A row for each value of the field that is observed, and which of those each row has."""
        if len(np.unique(self.position[:, 0])) == len(self.mask):
            return np.arange(len(self.mask)), np.arange(len(self.mask))
        table = self.as_columns(without=without)
        _, first, label = np.unique(table, axis=0, return_index=True, return_inverse=True)
        return first, label.ravel()

    def take(self, rows: np.ndarray) -> "Sites":
        """The given rows, in an array of any shape. Row −1 gives padding."""
        chosen = jax.tree.map(lambda array: array.take(rows, axis=0), self)
        return chosen._replace(mask=chosen.mask & (rows >= 0))


def on_globe(degrees: Any, xp: Any = np) -> tuple[Any, Any]:
    """Positions in km and eastward unit vectors, from longitudes and latitudes."""
    lon, lat = xp.radians(xp.mod(degrees[:, 0], 360)), xp.radians(degrees[:, 1])
    up = xp.column_stack([xp.cos(lat) * xp.cos(lon), xp.cos(lat) * xp.sin(lon), xp.sin(lat)])
    return EARTH_RADIUS_KM * up, xp.column_stack([-xp.sin(lon), xp.cos(lon), xp.zeros_like(lon)])
