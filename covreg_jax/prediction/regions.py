"""Averaging draws of a surface over regions."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from covreg_jax.errors import CovregError, note, warn
from covreg_jax.io.coordinates import coordinates
from covreg_jax.io.crs import is_angular
from covreg_jax.io.raster.rasterize import Cells
from covreg_jax.io.shapes import Shapes
from covreg_jax.util.codes import row_codes
from covreg_jax.util.names import count_text, find_column, has_column, rows_text, values_text

_LEAST_COVER = 0.8
_UNEVEN = 1.2  # the ratio of the largest cell's area to the least, from which it matters
_POSITION = "position of the row"


class Regions(NamedTuple):
    names: pd.Index
    rows: np.ndarray  # the positions of the rows that are in some region
    shares: sparse.csr_array  # by region and row: 1, or less on a border
    weights: np.ndarray  # of those rows
    in_km2: bool  # whether the weights are the cells' areas on the globe
    areas: np.ndarray | None  # of those rows, if they were wanted and are known
    places: np.ndarray | None  # a code that is the same for a cell at each of its times

    @classmethod
    def of(
        cls,
        frame: pd.DataFrame,
        coords: Sequence[str],
        crs: str | None,
        by: Any = None,
        layer: Shapes | None = None,
        weights: Any = None,
        total: bool = False,
        with_areas: bool = False,
    ) -> "Regions":
        """A region has the rows with its label, or those in its polygons, which may overlap."""
        cells, on_globe = None, weights is None and len(coords) > 1 and is_angular(crs)
        if on_globe or layer is not None or (with_areas and weights is None and len(coords) > 1):
            x, y = coordinates(frame, coords)
            cells = Cells.of(x, y, crs, frame.attrs.get("raster"))
        keys = keys_of(by, frame)
        if layer is None:
            names, region = _grouped(frame, keys, "row")
            members = np.flatnonzero(region >= 0)
            region, shares = region[members], np.ones(len(members))
        else:
            own = [key for key in keys if _is_of_layer(key, layer.attributes, frame)]
            names, of_feature = _of_features(layer.attributes, own)
            region, members, shares = layer.shares(x, y, crs, of_feature)
            _warn_of_cover(names, region, members, cells, layer, of_feature)
            if others := [key for key in keys if not any(key is each for each in own)]:
                levels, level = _grouped(frame, others, "row")
                kept = level[members] >= 0
                region = (region * len(levels) + level[members])[kept]
                members, shares = members[kept], shares[kept]
                both = names.to_frame(index=False).merge(levels.to_frame(index=False), "cross")
                names = pd.MultiIndex.from_frame(both)
        rows, column = np.unique(members, return_inverse=True)
        if not len(rows):
            raise CovregError("No row is in any region, so there is nothing to average.")
        sizes = np.ones(len(rows)) if weights is None else _given_weights(frame, weights, rows)
        if on_globe and cells is not None:
            sizes = cells.on_globe(crs)[rows]
        elif on_globe:
            _warn_of_equal_weights(y[rows], total)
        matrix = sparse.csr_array((shares, (region, column)), (len(names), len(rows)))
        areas = places = None
        if with_areas and weights is not None:
            columns = {name: find_column(frame, name).to_numpy()[rows] for name in coords}
            areas, places = sizes, row_codes(pd.DataFrame(columns))
        elif with_areas and cells is not None:
            areas, places = cells.areas(crs)[cells.place[rows]], cells.place[rows]
        elif with_areas:
            note("The rows are not the cells of a grid, so they have a share but no area.")
        return cls(names, rows, matrix, sizes, on_globe and cells is not None, areas, places)

    def summarise(
        self, draws: dict[str, np.ndarray], known: np.ndarray, level: float, *, total: bool
    ) -> pd.DataFrame:
        """`draws` are by row and draw, under their columns' prefix.

        Rows whose prediction is not `known` are left out; `rows` counts those that are in.
        """
        shares = self.shares[:, np.flatnonzero(known)]
        weights = (shares * self.weights[known]).tocsr()
        sums = weights.sum(axis=1)
        columns = {"rows": (weights > 0).sum(axis=1)} | ({"km2": sums} if self.in_km2 else {})
        divisor = np.where(shares.sum(axis=1) > 0, 1 if total else sums, np.nan)
        for prefix, values in draws.items():
            with np.errstate(invalid="ignore"):
                averages = weights @ values[known] / divisor[:, None]
            columns |= intervals(prefix, averages, level)
        return pd.DataFrame(columns, self.names)

    def above(
        self, is_above: np.ndarray, known: np.ndarray, level: float, label: str
    ) -> dict[str, np.ndarray]:
        """The share and the area where that holds. A cell that recurs has its mean over time."""
        table = self.summarise({f"share_above_{label}_": is_above}, known, level, total=False)
        columns = {name: x.to_numpy() for name, x in table.items() if name.startswith("share_")}
        if self.areas is None or self.places is None:
            return columns
        areas = (self.shares[:, np.flatnonzero(known)] * self.areas[known]).tocoo()
        same = row_codes(
            pd.DataFrame({"region": areas.row, "place": self.places[known][areas.col]})
        )
        areas.data /= np.bincount(same)[same]
        drawn = np.where(table[["rows"]] > 0, areas.tocsr() @ is_above[known], np.nan)
        return columns | intervals(f"area_above_{label}_", drawn, level)

    def of_rows(self) -> np.ndarray:
        """Each row's region. One on a border goes to the region that has most of it."""
        if (self.shares.sum(axis=0) > 1.01).any():
            raise CovregError(
                "The regions overlap, so a cell cannot hold the answer of just one. Give regions "
                "that do not, or ask for a table of the regions."
            )
        return self.shares.argmax(axis=0)


def intervals(
    prefix: str, draws: np.ndarray, level: float, *, whole: bool = False
) -> dict[str, np.ndarray]:
    """The four columns of an answer, from its draws along the last axis."""
    shares = [(1 - level) / 2, (1 + level) / 2]
    with np.errstate(invalid="ignore"):
        lower, upper = np.quantile(draws, shares, 1, method="inverted_cdf" if whole else "linear")
        found = {"mean": draws.mean(1), "sd": draws.std(1), "lower": lower, "upper": upper}
    return {prefix + name: column for name, column in found.items()}


def keys_of(by: Any, frame: pd.DataFrame) -> list[Any]:
    """A list holds several keys, unless it has a label for each row."""
    if not isinstance(by, list | tuple):
        return [] if by is None else [by]
    named = all(isinstance(key, str) and has_column(frame, key) for key in by)
    are_labels = len(by) == len(frame) and not named and all(map(pd.api.types.is_scalar, by))
    return [pd.Series(by, frame.index)] if are_labels else list(by)


def _is_of_layer(key: Any, attributes: pd.DataFrame, frame: pd.DataFrame) -> bool:
    if isinstance(key, str):
        return has_column(attributes, key) or not (
            has_column(frame, key) or key in frame.index.names
        )
    return pd.api.types.is_list_like(key) and len(key) == len(attributes)


def _of_features(attributes: pd.DataFrame, keys: list[Any]) -> tuple[pd.Index, np.ndarray]:
    if not keys:
        return pd.Index(np.arange(len(attributes)) + 1, name="feature"), np.arange(len(attributes))
    return _grouped(attributes, keys, "feature")


def _grouped(table: pd.DataFrame, keys: list[Any], what: str) -> tuple[pd.Index, np.ndarray]:
    """The groups' labels, and each row's group or −1. Features with no label form a group."""
    if not keys:
        return pd.Index(["all"], name="region"), np.zeros(len(table), int)
    keys = [
        find_column(table, key).name
        if isinstance(key, str) and key not in table.index.names
        else key
        for key in keys
    ]
    try:
        groups = table.assign(**{_POSITION: np.arange(len(table))}).groupby(
            keys, observed=True, dropna=what == "row"
        )
        members = groups[_POSITION].agg(list)
    except (LookupError, ValueError, TypeError, AttributeError) as error:
        raise CovregError(
            f"by takes what a DataFrame's groupby does, such as a column's name, a list of names, "
            f"or a label for each {what}. This one cannot be used ({error})."
        ) from None
    group = np.full(len(table), -1)
    for number, rows in enumerate(members):
        group[rows] = number
    if lacking := int((group < 0).sum()):
        named = values_text([name or "by" for name in members.index.names])
        warn(f"{named} is missing in {count_text(lacking, what)}: in no region.")
    usual = ["region"] if len(keys) == 1 else [f"level_{k}" for k in range(len(keys))]
    names = [
        other if name is None else name
        for name, other in zip(members.index.names, usual, strict=True)
    ]
    return members.index.set_names(names), group


def _given_weights(frame: pd.DataFrame, weights: Any, rows: np.ndarray) -> np.ndarray:
    name = f" {weights!r}" if isinstance(weights, str) else ""
    try:
        given = find_column(frame, weights) if name else pd.Series(weights, frame.index)
        sizes = pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan)[rows]
    except (ValueError, TypeError):
        raise CovregError(
            "weights takes a column's name, one number, a Series on the table's index, or a number "
            f"for each of its {count_text(len(frame), 'row')}."
        ) from None
    if (wrong := ~(np.isfinite(sizes) & (sizes >= 0))).any():
        raise CovregError(
            f"The weights{name} must be numbers from 0, and are not in "
            f"{rows_text(frame.index[rows[wrong]])}. Correct them."
        )
    return sizes


def _warn_of_cover(
    names: pd.Index,
    region: np.ndarray,
    members: np.ndarray,
    cells: Cells | None,
    layer: Shapes,
    of_feature: np.ndarray,
) -> None:
    covered = np.bincount(region, minlength=len(names)) > 0
    if cells is not None:
        region, places = np.unique([region, cells.place[members]], axis=1)
        crs = layer.crs or cells.crs
        found = np.bincount(region, cells.areas(crs)[places], len(names))
        covered &= found >= _LEAST_COVER * np.bincount(of_feature, layer.sizes(crs))
    if not covered.all():
        warn(
            f"The cells cover under {_LEAST_COVER:.0%} of {count_text((~covered).sum(), 'region')} "
            f"({values_text(list(names[~covered]))}). Each result is for the cells that a region "
            "has, and is missing if it has none. Use a finer or a wider grid."
        )


def _warn_of_equal_weights(latitudes: np.ndarray, total: bool) -> None:
    widths = np.cos(np.radians(latitudes[np.isfinite(latitudes)]))
    if total or (len(widths) and widths.max() > _UNEVEN * widths.min()):
        warn(
            "The rows are not the cells of a grid, so their areas on the globe are unknown, and "
            "each counts as 1. Give their areas as weights (--weights), or 1 to confirm that."
        )
