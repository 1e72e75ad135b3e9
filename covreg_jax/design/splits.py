"""Ways to choose the held-out rows. None of them looks at the response."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from itertools import pairwise
from numbers import Real
from typing import Any, Protocol

import numpy as np
import pandas as pd

from covreg_jax.errors import CovregError
from covreg_jax.util import limits
from covreg_jax.util.counts import check_counts
from covreg_jax.util.names import find_column, rows_text

_ROUNDING = 1e-9  # of the span of the times


class Split(Protocol):
    def held_out(
        self, frame: pd.DataFrame, positions: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """True where a row is held out, with a row of the result for each holdout."""


@dataclass(frozen=True)
class Holdout:
    """`n` random holdouts of a `fraction` of the rows, or those marked 1 in each of `columns`.

    Args:
        n: The number of holdouts.
        fraction: The share of the rows in each.
        columns: Columns of 0 and 1 to use instead, one for each holdout.

    Example:
        >>> split = cr.Holdout(10, fraction=0.2)
    """

    n: int = 20
    fraction: float = 0.1
    columns: Sequence[str] | None = None

    def __post_init__(self) -> None:
        check_counts(self, n=1)
        _check_size(self.n, 0)
        if not (isinstance(self.fraction, Real) and 0 < self.fraction < 1):
            raise CovregError(f"fraction must lie between 0 and 1, not {self.fraction!r}.")
        if self.columns is not None:
            names = (self.columns,) if isinstance(self.columns, str) else tuple(self.columns)
            if not names:
                raise CovregError("columns is empty. Name a 0/1 column for each holdout.")
            object.__setattr__(self, "columns", names)

    def held_out(
        self, frame: pd.DataFrame, positions: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        if self.columns is not None:
            return np.array([_marks(frame, name) for name in self.columns])
        _check_size(self.n, len(frame))
        count = max(round(self.fraction * len(frame)), 1)
        return np.array([random.permutation(len(frame)) < count for _ in range(self.n)])


@dataclass(frozen=True)
class KFold:
    """Folds in which each row is held out once.

    Args:
        k: The number of folds.
        by: A column whose rows of equal value are held out together.

    Example:
        >>> split = cr.KFold(5, by="station")
    """

    k: int = 10
    by: str | None = None

    def __post_init__(self) -> None:
        check_counts(self, k=2)
        _check_size(self.k, 0)

    def held_out(
        self, frame: pd.DataFrame, positions: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        if self.by is None:
            return _dealt(np.arange(len(frame)), self.k, "rows", random)
        units = pd.factorize(find_column(frame, self.by), use_na_sentinel=False)[0]
        return _dealt(units, self.k, f"values of {self.by!r}", random)


@dataclass(frozen=True)
class Blocks:
    """Square blocks, dealt into folds.

    Args:
        k: The number of folds.
        size: A block's side, in the coordinates' units, or in km on the globe. By default each fold
            gets about five blocks.

    Example:
        >>> split = cr.Blocks(5, size=50)
    """

    k: int = 5
    size: float | None = None

    def __post_init__(self) -> None:
        check_counts(self, k=2)
        _check_size(self.k, 0)
        if self.size is not None and not (isinstance(self.size, Real) and 0 < self.size < np.inf):
            raise CovregError(f"The size of a block must be positive, not {self.size!r}.")

    def held_out(
        self, frame: pd.DataFrame, positions: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        return _dealt(block_labels(positions, 5 * self.k, self.size), self.k, "blocks", random)


@dataclass(frozen=True)
class Forecast:
    """Rolling origins: each fit sees all rows up to its origin, and forecasts the `horizon` after.

    The last horizon ends with the data, and each of the others where the next begins.

    Args:
        horizon: In the units of the model's `time`, or in days for dates.
        n: The number of origins.

    Example:
        >>> split = cr.Forecast(horizon=7, n=5)
    """

    horizon: float
    n: int = 5

    def __post_init__(self) -> None:
        check_counts(self, n=1)
        _check_size(self.n, 0)
        given = self.horizon
        if isinstance(given, timedelta | np.timedelta64):
            object.__setattr__(self, "horizon", pd.Timedelta(given) / pd.Timedelta(days=1))
        if isinstance(given, bool) or not (isinstance(self.horizon, Real) and self.horizon > 0):
            raise CovregError(
                f"horizon is a positive number of days, or of the time's own units, not {given!r}."
            )

    def windows(self, time: np.ndarray) -> list[tuple[float, float]]:
        """For each holdout, the last time that is fitted and the last that is forecast."""
        _check_size(self.n, len(time))
        times = np.unique(time)
        if (span := times[-1] - times[0]) * (1 + _ROUNDING) < self.n * self.horizon:
            raise CovregError(
                f"The horizon reaches beyond the data: {self.n} × {self.horizon:g} is more than "
                f"the {span:g} that their times span, which leaves nothing to fit. Shorten the "
                "horizon, or ask for fewer origins."
            )
        cuts = times[-1] - self.horizon * np.arange(self.n, -1, -1) + _ROUNDING * span
        edges = times[np.searchsorted(times, cuts, side="right") - 1].tolist()
        if len(set(edges)) < len(edges):
            gap = np.diff(times[times >= edges[0]]).max()
            raise CovregError(
                f"A horizon of {self.horizon:g} holds no rows, since the times have a gap of "
                f"{gap:g}. Lengthen the horizon, or ask for fewer origins."
            )
        return list(pairwise(edges))


def block_labels(positions: np.ndarray, count: int, size: float | None = None) -> np.ndarray:
    """Each site's block, for blocks of this size, or else the largest that give about `count`."""

    def labels(size: float) -> np.ndarray:
        cells = np.floor((positions - positions.min(axis=0)) / size)
        return pd.DataFrame(cells).groupby(list(range(cells.shape[1]))).ngroup().to_numpy()

    if size is not None:
        return labels(size)
    if count > max(len(positions), 5 * limits.MAX_HOLDOUTS):
        raise CovregError(f"{len(positions):,} rows cannot fill {count:,} blocks. Ask for fewer.")
    extent = np.ptp(positions, axis=0).max() * (1 + 1e-9)
    for parts in np.unique(np.geomspace(1, 1000 * count, 60).astype(int)):
        if (found := labels(extent / parts)).max() + 1 >= count:
            break
    return found


SPLITS: dict[str, Any] = {
    "holdout": Holdout,
    "kfold": KFold,
    "blocks": Blocks,
    "forecast": Forecast,
}


def _check_size(holdouts: int, rows: int) -> None:
    most = min(limits.MAX_HOLDOUTS, limits.MAX_DESIGN_CELLS // max(rows, 1))
    if holdouts > most:
        raise CovregError(
            f"{holdouts:,} holdouts or folds, each a fit, are past the limit of {most:,}. Ask for "
            "fewer: 10 to 20 are usual, and fit.loo() leaves out each row with no refit."
        )


def _dealt(units: np.ndarray, k: int, what: str, random: np.random.Generator) -> np.ndarray:
    if (count := units.max() + 1) < k:
        raise CovregError(f"There are only {count} {what} for {k} folds. Ask for fewer folds.")
    _check_size(k, len(units))
    return random.permutation(count)[units] % k == np.arange(k)[:, None]


def _marks(frame: pd.DataFrame, name: str) -> np.ndarray:
    marks = pd.to_numeric(find_column(frame, name), errors="coerce").to_numpy(
        float, na_value=np.nan
    )
    if (wrong := ~np.isin(marks, (0, 1))).any():
        raise CovregError(
            f"Column {name!r} must be 1 in held-out rows and 0 in the others, and is neither in "
            f"{rows_text(frame.index[wrong])}. Correct them."
        )
    return marks == 1
