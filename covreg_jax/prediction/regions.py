"""Averaging draws of a surface over regions."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from covreg_jax.errors import CovregError, warn
from covreg_jax.util.names import count_text, find_column, rows_text


class Regions(NamedTuple):
    names: pd.Index
    rows: np.ndarray  # the positions of the rows that are in some region
    weights: sparse.csr_array  # by region and row


def region_weights(frame: pd.DataFrame, by: str | None, weights: str | None) -> Regions:
    labels = pd.Series("all", frame.index) if by is None else find_column(frame, by)
    codes, names = pd.factorize(labels, sort=True)
    rows = np.flatnonzero(codes >= 0)
    if len(rows) == 0:
        raise CovregError("No row is in any region, so there is nothing to average.")
    if len(rows) < len(frame):
        warn(f"{by!r} is missing in {count_text(len(frame) - len(rows), 'row')}: in no region.")
    sizes = np.ones(len(rows))
    if weights is not None:
        sizes = pd.to_numeric(find_column(frame, weights), errors="coerce").to_numpy(float)[rows]
        if (wrong := ~(np.isfinite(sizes) & (sizes >= 0))).any():
            raise CovregError(
                f"The weights {weights!r} must be numbers from 0, and are not in "
                f"{rows_text(frame.index[rows[wrong]])}. Correct them."
            )
    matrix = sparse.csr_array((sizes, (codes[rows], np.arange(len(rows)))))
    return Regions(pd.Index(names, name=by or "region"), rows, matrix)


def summarise_regions(
    regions: Regions, surfaces: np.ndarray, responses: np.ndarray | None, level: float
) -> pd.DataFrame:
    """Rows with no prediction are left out of their region; `rows` counts those that are in."""
    known = np.isfinite(surfaces).all(axis=1)
    weights = regions.weights[:, np.flatnonzero(known)]
    columns = {"rows": (weights > 0).sum(axis=1)}
    for prefix, values in (("", surfaces), ("response_", responses)):
        if values is not None:
            with np.errstate(invalid="ignore"):
                averages = weights @ values[known] / weights.sum(axis=1)[:, None]
            lower, upper = np.quantile(averages, [(1 - level) / 2, (1 + level) / 2], axis=1)
            found = {
                "mean": averages.mean(1),
                "sd": averages.std(1),
                "lower": lower,
                "upper": upper,
            }
            columns |= {prefix + name: column for name, column in found.items()}
    return pd.DataFrame(columns, regions.names)
