"""`cr.variogram`: empirical variograms of least-squares residuals, before any fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from covreg_jax.diagnostics.accessors import least_squares_residuals
from covreg_jax.diagnostics.pairs import Points, binned_pairs
from covreg_jax.diagnostics.strata import occasions, splits
from covreg_jax.errors import CovregError, warn
from covreg_jax.io.read import as_frame
from covreg_jax.model import methods
from covreg_jax.model.model import Model
from covreg_jax.model.training import Training
from covreg_jax.util.counts import check_count
from covreg_jax.util.names import find_column, has_column

_BINS, _MOST_BINS, _MOST_DIRECTIONS = 15, 1000, 36
_MOST_PAIRS = 24_000_000  # over all the levels of a table

Splits = dict[str, pd.Categorical]


def variogram(
    frame: Any,
    formula: str,
    coords: Sequence[str],
    edges: Any = None,
    *,
    by: Any = None,
    directions: int | None = None,
    seed: int = 0,
    **options: Any,
) -> pd.DataFrame:
    """Half the mean squared difference of least-squares residuals, in bins of distance.

    Args:
        frame: A table.
        formula: The response and the trend to take from it, as for `Model`.
        coords: One to three columns.
        edges: The bins' ends. A pair on an edge belongs to the bin below, if there is one. By
            default there are 15 even bins, up to a third of the diagonal of the sites' box.
        by: "region", a column's name, a Series on the table's index, or a list of these. Each
            level then has its own variogram, of the pairs that lie within it.
        directions: Split the pairs among so many directions, as 4 gives 0°, 45°, 90° and 135°
            anticlockwise from the first coordinate. Pairs within 22.5° of a third coordinate's axis
            are a class of their own, with a `dip` of 90 and no direction.
        seed: For the sample that is taken, with a warning, if there are too many pairs.
        **options: Those of `Model`, such as `lonlat`, `time`, `replicate` and `drop_incomplete`.

    Returns:
        The mean `distance`, the `semivariance` and the number of `pairs` in each bin that has any.
        `by`, `level` and `direction` come first where they were asked for.

    Example:
        >>> list(cr.variogram(frame, "z ~ w", ["x", "y"]))
        ['distance', 'semivariance', 'pairs']
    """
    training, table = unfitted(frame, formula, coords, options)
    groups = None if by is None else splits_of(training, table, by)
    found = variogram_table(training, edges, groups, directions, seed)
    for note in found.attrs["notes"]:
        warn(note)
    return found


def unfitted(
    frame: Any, formula: str, coords: Sequence[str], options: dict[str, Any]
) -> tuple[Training, pd.DataFrame]:
    """A model's rows, with no fit, and the whole table."""
    model = Model.from_dict(options | {"formula": formula, "coords": coords})
    table = as_frame(frame, model.coords)
    return Training.learn(model, table, estimable=False), table


def splits_of(training: Training, table: pd.DataFrame, by: Any) -> Splits:
    """`strata.splits`, which may also name a column that the model does not read."""

    def resolved(each: Any) -> Any:
        if not isinstance(each, str) or has_column(training.frame, each):
            return each
        return (
            each if each == "region" and not has_column(table, each) else find_column(table, each)
        )

    return splits(training, [*map(resolved, by)] if isinstance(by, list | tuple) else resolved(by))


def residual_points(training: Training) -> Points:
    sites, residuals = training.sites, least_squares_residuals(training)
    return Points(sites.position, residuals, occasions(sites), training.model.lonlat)


def variogram_table(
    training: Training, edges: Any, groups: Splits | None, directions: int | None, seed: int
) -> pd.DataFrame:
    """`attrs["notes"]` says whether pairs were sampled."""
    points, random = residual_points(training), methods.generator(seed)
    edges, sectors = _edges(points, edges), _sectors(training, directions)
    levels: list[tuple[dict[str, str], Any]] = [({}, slice(None))]
    if groups is not None:
        levels = [
            ({"by": name, "level": label}, np.flatnonzero(split == label))
            for name, split in groups.items()
            for label in split.categories
        ]
    tables, sampled = [], False
    for labels, rows in levels:
        most = _MOST_PAIRS // len(levels)
        (pairs, distances, squares), some = binned_pairs(
            points.take(rows), edges, sectors, most, random
        )
        sector, _ = used = np.nonzero(pairs)
        columns: dict[str, Any] = dict(labels)
        if sectors is not None:
            columns["direction"] = np.where(sector < sectors, 180 / sectors * sector, np.nan)
            if len(training.model.coords) == 3:
                columns["dip"] = np.where(sector < sectors, 0.0, 90.0)
        columns["distance"] = distances[used] / pairs[used]
        columns["semivariance"] = squares[used] / pairs[used] / 2
        tables.append(pd.DataFrame(columns | {"pairs": pairs[used].astype(np.int64)}))
        sampled |= some
    table = pd.concat(tables, ignore_index=True)
    if table.empty:
        raise CovregError(
            f"No two rows lie between {edges[0]:g} and {edges[-1]:g} apart, in the coordinates' "
            "units or in km on the globe. Give edges= that reach further."
            + (" Rows at one place have no direction." if sectors else "")
        )
    note = (
        f"The {len(points.values):,} rows have too many pairs, so the variograms use a random "
        "sample of them in the larger bins."
    )
    table.attrs["notes"] = [note] if sampled else []
    return table


def _edges(points: Points, given: Any) -> np.ndarray:
    if given is None:
        given = np.linspace(0, np.linalg.norm(np.ptp(points.position, axis=0)) / 3 or 1, _BINS + 1)
    try:
        edges = np.array(given, float, ndmin=1)
    except (TypeError, ValueError):
        edges = np.zeros(1)
    valid = edges.ndim == 1 and 2 <= len(edges) <= _MOST_BINS and edges[0] >= 0
    if not (valid and (np.diff(edges) > 0).all()):
        raise CovregError(
            f"edges must be from 2 to {_MOST_BINS:,} rising distances, none below 0, such as "
            "0, 100, 200, 400."
        )
    return edges


def _sectors(training: Training, directions: int | None) -> int | None:
    if directions is None:
        return None
    if check_count("directions", directions) > _MOST_DIRECTIONS or len(training.model.coords) < 2:
        raise CovregError(
            f"directions takes at most {_MOST_DIRECTIONS}, and needs two coordinates. Leave it out."
        )
    return int(directions)
