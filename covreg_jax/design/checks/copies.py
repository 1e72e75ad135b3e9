"""Telling rows that were pasted twice from repeated measurements that tie by chance.

A copy says that two measurements at one site agree exactly, which drives the nugget to zero.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from covreg_jax.design.checks.row_checks import LeftOut, has_response, response_of
from covreg_jax.design.columns import Columns
from covreg_jax.errors import warn
from covreg_jax.util.codes import row_codes
from covreg_jax.util.names import count_text, rows_text

_FALSE_DISCOVERY_RATE = 0.1
_CHANCE_OF_A_RUN = 0.01
_WITH_TIES = ("successes", "counts", "amounts", "hurdle", "presence")  # often equal, as limits are


def leave_out_copies(
    rows: pd.DataFrame, frame: pd.DataFrame, positions: np.ndarray, responses: Sequence[Columns]
) -> tuple[pd.DataFrame, list[LeftOut]]:
    """The rows with each copy counted once. They are at `positions` in the user's `frame`."""
    exact = [c for c in responses if not (c.flags or (c.kind and c.kind.support in _WITH_TIES))]
    if not exact:
        return rows, []
    setting = row_codes(rows[list(dict.fromkeys(n for c in responses for n in c.predictors))])
    if setting.max() + 1 == len(rows):
        return rows, []
    tied = np.zeros(len(rows), bool)
    for columns in exact:
        own, names = has_response(rows, columns), columns.response.variables
        values = rows[names[0]].to_numpy() if len(names) == 1 else response_of(rows, columns)
        tied[own] |= unlikely_ties(setting[own], values[own])
    if not tied.any():
        return rows, []
    involved = np.isin(setting, setting[tied])
    copied = np.zeros(len(rows), bool)
    whole = frame.iloc[positions[involved]]
    # As text, since a column that the model does not read may hold lists.
    whole = whole.apply(lambda column: column.astype(str) if column.dtype == object else column)
    copied[involved] = tied[involved] & whole.duplicated().to_numpy()
    if (others := tied & ~copied).any():
        warn(
            f"The site and the response of an earlier row are repeated exactly in "
            f"{count_text(others.sum(), 'row')} ({rows_text(rows.index[others])}), too often for "
            "chance. Another column differs, so they are kept, and they pull the nugget towards "
            "zero. If they are duplicates, remove them."
        )
    if not copied.any():
        return rows, []
    reason = "every column is identical to an earlier row's"
    warn(
        f"Left out {count_text(copied.sum(), 'duplicate row')} where {reason}: "
        f"{rows_text(rows.index[copied])}. If they are measurements of their own, add a column "
        "that tells them apart, such as a sample number."
    )
    return rows[~copied], [LeftOut(reason, rows.index[copied])]


def unlikely_ties(setting: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Which rows repeat an earlier value in their setting, where chance cannot explain that.

    A repeat ties with one earlier value with a chance of at most about max(s, δ/d). There s is the
    share of other settings' values that equal it, δ the rounding step, and d the median difference
    between unequal values in a setting. The chances add up over a setting's earlier values, to q.
    Ties are picked by Benjamini and Hochberg's rule, with q as the p-value. All are picked if
    hardly any repeat differs: under a quarter of Σ(1 − q), which must itself be 2 or more.
    """
    table = pd.DataFrame({"setting": setting, "value": values})
    tied, repeat = table.duplicated().to_numpy(), table.duplicated("setting").to_numpy()
    if not tied.any():
        return tied
    equal = table.groupby("value")["value"].transform("size")
    equal -= table.groupby(["setting", "value"])["value"].transform("size")
    share = (equal / (len(table) - np.bincount(setting)[setting]).clip(1))[~tied]
    own = share.clip(lower=_rounding_chance(table[~tied])).reindex(table.index, fill_value=0.0)
    chance = (own.groupby(setting).cumsum() - own).clip(upper=1).to_numpy()
    expected = (1 - chance[repeat]).sum()
    if expected >= 2 and (repeat & ~tied).sum() < expected / 4:
        return tied
    ordered = np.sort(chance[tied])
    passed = ordered <= _FALSE_DISCOVERY_RATE * np.arange(1, len(ordered) + 1) / repeat.sum()
    return tied & (chance <= ordered[passed].max(initial=-1)) | _in_long_runs(table, own.to_numpy())


def _in_long_runs(table: pd.DataFrame, chance: np.ndarray) -> np.ndarray:
    """Rows that repeat a run of earlier rows in order, too long a run for any to expect."""
    labels, places = row_codes(table), np.arange(len(table))
    first = np.unique(labels, return_index=True)[1][labels]
    run = np.cumsum(np.diff(places - first, prepend=0) != 0)
    # Each value counts once, since neighbours may well all be zero on every visit.
    counted = (first < places) & ~table.assign(setting=run).duplicated().to_numpy()
    surprise = np.bincount(run, np.where(counted, -np.log(chance[first].clip(1e-300)), 0))
    pairs = table.groupby("setting").cumcount().sum()
    return surprise[run] > np.log(pairs / _CHANCE_OF_A_RUN)


def _rounding_chance(distinct: pd.DataFrame) -> float:
    """δ/d, in the values' units and again in ranks, for steps that grow with the values.

    Of the possible values, the share that occur is about the share of rows whose value recurs.
    """
    levels, ranks, counts = np.unique(distinct["value"], return_inverse=True, return_counts=True)
    apart = distinct.assign(rank=ranks).groupby("setting").diff().abs().median()
    if apart.isna().any():
        return 0.0
    unit = 10 ** (np.ceil(np.log10(np.abs(levels).max())) - 12)  # the twelfth digit
    step = unit * np.gcd.reduce(np.diff(np.round(levels / unit).astype(np.int64)))
    occupied = counts[counts > 1].sum() / len(distinct)
    return max(step / apart["value"], occupied / apart["rank"])
