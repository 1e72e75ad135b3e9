"""Whether nearest neighbours differ more in some groups of rows than in others, before any fit.

Variograms at long distances vary widely by chance. Differences between nearest neighbours are
almost independent of each other, so they can be tested.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from covreg_jax.diagnostics.pairs import Points

_FEWEST_PAIRS, _PAIRS_IN_CLASS, _MOST_CLASSES = 15, 40, 20
_STANDARD_ERRORS, _LEAST_FACTOR = 3.5, 1.3


class Contrast(NamedTuple):
    """The ratio of mean squared differences in the `rough` and the `smooth` level of a split."""

    by: str
    rough: str
    smooth: str
    factor: float
    clear: bool

    def __str__(self) -> str:
        if not self.clear:
            return f"By {self.by}, no level is clearly rougher than another."
        return (
            f"By {self.by}, the semivariance of near neighbours is {self.factor:,.1f} times as "
            f"large in '{self.rough}' as in '{self.smooth}'."
        )


def contrasts(points: Points, groups: dict[str, pd.Categorical]) -> list[Contrast]:
    """One for each split that has two levels with enough pairs."""
    first, second, ratios = _neighbours(points)
    found = []
    for name, split in groups.items():
        within = split.codes[first] == split.codes[second]
        levels = pd.Series(ratios[within]).groupby(split.codes[first][within])
        table = levels.agg(["mean", "std", "size"])
        table = table[(table["size"] >= _FEWEST_PAIRS) & (table["mean"] > 0)]
        if len(table) < 2:
            continue
        ends = table.sort_values("mean").iloc[[-1, 0]]
        factor = float(ends["mean"].iloc[0] / ends["mean"].iloc[1])
        # The squares of normal differences have a coefficient of variation of √2.
        error = np.sqrt((np.maximum((ends["std"] / ends["mean"]) ** 2, 2) / ends["size"]).sum())
        clear = factor > _LEAST_FACTOR and np.log(factor) > _STANDARD_ERRORS * error
        rough, smooth = split.categories[ends.index]
        found.append(Contrast(name, rough, smooth, factor, bool(clear)))
    return found


def verdict(found: list[Contrast]) -> str:
    if not found:
        return "There are too few rows to tell whether the data are nonstationary."
    if any(each.clear for each in found):
        return "The data look nonstationary."
    return "Near neighbours give no clear sign that the data are nonstationary."


def _neighbours(points: Points) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs, and their squared differences as multiples of what is usual at such a distance."""
    rows, tree = np.arange(len(points.values)), points.tree(points.occasion)
    distances, nearest = tree.query(tree.data, k=2)
    other = np.where(nearest[:, 0] == rows, nearest[:, 1], nearest[:, 0])
    paired = np.flatnonzero(distances[:, 1] <= points.diameter)
    (first, second), once = np.unique(
        np.sort([rows[paired], other[paired]], axis=0), axis=1, return_index=True
    )
    squares = pd.Series((points.values[first] - points.values[second]) ** 2)
    classes = np.clip(len(once) // _PAIRS_IN_CLASS, 1, _MOST_CLASSES)
    ranks = pd.Series(distances[paired[once], 1]).rank(method="min") - 1
    usual = squares.groupby(ranks * classes // max(len(once), 1)).transform("mean")
    return first, second, (squares / usual).fillna(1.0).to_numpy()
