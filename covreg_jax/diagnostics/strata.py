"""Splitting the fitted rows into a few groups, by region or by a covariate, to check each one."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from covreg_jax.covariances.sites import Sites
from covreg_jax.diagnostics.accessors import is_category
from covreg_jax.errors import CovregError
from covreg_jax.model.training import Training
from covreg_jax.util.lonlat import shortest_arc, wrap_near
from covreg_jax.util.names import find_column, has_column, values_text

REGION = "region"
_MOST_LEVELS = 6


def splits(training: Training, by: Any) -> dict[str, pd.Categorical]:
    """For each name or Series in `by`, a level for each fitted row.

    None means the region, the period, and each covariate that is not a coordinate.
    """
    model = training.model
    if by is None:
        names = [
            n for n in (*model.columns.covariates, model.period) if n and n not in model.coords
        ]
        key = "region of the map" if REGION in names else REGION
        return {key: _regions(training)} | {name: _of_column(training, name) for name in names}
    if isinstance(by, pd.DataFrame):
        by = [column for _, column in by.items()]
    wanted = list(by) if isinstance(by, list | tuple) else [by]
    if not wanted or not all(isinstance(each, str | pd.Series) for each in wanted):
        raise CovregError(
            'by takes "region", the name of a column that the model reads, a Series on the '
            "data's index, or a list of these."
        )
    return dict(_split(training, each) for each in wanted)


def occasions(sites: Sites) -> np.ndarray:
    """Rows are paired within a replicate, and at one time unless most times have a single row."""
    if sites.time is None:
        return sites.replicate
    codes = np.unique(np.column_stack([sites.replicate, sites.time]), axis=0, return_inverse=True)[
        1
    ]
    return codes if len(codes) >= 4 * (codes.max() + 1) else sites.replicate


def _split(training: Training, by: str | pd.Series) -> tuple[str, pd.Categorical]:
    frame = training.frame
    if isinstance(by, pd.Series):
        column = by if by.index.equals(frame.index) else None
        if column is None and by.index.is_unique and frame.index.isin(by.index).all():
            column = by.reindex(frame.index)
        if column is None:
            raise CovregError(
                f"The Series {by.name!r} must have one value for each index label of the fitted "
                "rows. Take it from the table that was fitted."
            )
        return str(by.name or "group"), _levels(column, column.dtype.kind not in "iufM")
    if has_column(frame, by):
        return by, _of_column(training, str(find_column(frame, by).name))
    if by == REGION:
        return by, _regions(training)
    raise CovregError(
        f"The fit keeps only the columns {values_text(list(frame), 20)}, and not {by!r}. "
        f"Pass that column itself, as in by=data[{by!r}]."
    )


def _of_column(training: Training, name: str) -> pd.Categorical:
    return _levels(training.frame[name], is_category(training, name))


def _levels(column: pd.Series, labelled: bool) -> pd.Categorical:
    """Categories as they are, and numbers in three groups of about equal size, or four if many."""
    if labelled or column.nunique() <= 4:
        codes, distinct = pd.factorize(column, sort=True)
        names = _texts(list(distinct))
        if len(names) > _MOST_LEVELS:
            common = np.sort(np.argsort(-np.bincount(codes[codes >= 0]))[: _MOST_LEVELS - 1])
            codes = np.where(codes < 0, -1, pd.Index(common).get_indexer(codes) % _MOST_LEVELS)
            names = [*(names[k] for k in common), f"the other {len(names) - len(common):,} levels"]
    else:
        shares = np.linspace(0, 1, 5 if len(column) >= 400 else 4)[1:-1]
        cuts = column.quantile(shares, interpolation="lower").drop_duplicates()
        cuts = cuts[cuts < column.max()]
        if cuts.empty:  # most rows hold the largest value
            cuts = column[column < column.max()].nlargest(1)
        codes = np.where(column.isna(), -1, sum(column > cut for cut in cuts))
        ends = _texts(list(cuts))
        names = [f"≤ {ends[0]}", *(f"{a} to {b}" for a, b in pairwise(ends)), f"> {ends[-1]}"]
    if (codes < 0).any():
        codes, names = np.where(codes < 0, len(names), codes), [*names, "(no value)"]
    return pd.Categorical.from_codes(codes, pd.Index(names, dtype=object))


def _texts(values: list) -> list[str]:
    """With as few digits as tell the values apart."""
    for digits in (3, 6, 17):
        texts = [_text(value, digits) for value in values]
        if len(set(texts)) == len(texts):
            break
    return texts


def _text(value: Any, digits: int) -> str:
    if isinstance(value, pd.Timestamp):
        return str(value.date() if digits == 3 else value)
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"


def _regions(training: Training) -> pd.Categorical:
    """Four parts of about equal count: halves along the first coordinate, each halved again."""
    names = training.model.coords
    if len(names) == 1:
        return _of_column(training, names[0])
    x, y = (training.frame[name].to_numpy() for name in names[:2])
    if training.model.lonlat:
        x = wrap_near(x, sum(shortest_arc(x)) / 2)
    east = x > np.median(x)
    north = y > pd.Series(y).groupby(east).transform("median").to_numpy()
    labels = ["north-west", "north-east", "south-west", "south-east"]
    codes = np.select([north & ~east, north, ~east], [0, 1, 2], 3)
    return pd.Categorical.from_codes(codes, labels).remove_unused_categories()
