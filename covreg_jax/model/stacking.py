"""Several responses as one: their rows one after another, and their designs side by side."""

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from covreg_jax.covariances.sites import Sites
from covreg_jax.design.encoder import Encoder
from covreg_jax.runtime.jobs import concatenated
from covreg_jax.util.codes import row_codes
from covreg_jax.util.part_names import NUGGET, loading


class Observed(NamedTuple):
    """Every value that was fitted."""

    sites: Sites
    response: np.ndarray
    row: np.ndarray  # its place in the table


def spans_of(encoders: Sequence[Encoder]) -> dict[str, list[slice]]:
    """Each response's columns, in the designs that the responses do not share."""
    spans = {}
    for role in dict.fromkeys(role for each in encoders for role in each.columns.own_roles):
        widths = [len(e.designs[role].columns) if role in e.designs else 0 for e in encoders]
        spans[role] = [slice(*ends) for ends in pairwise([0, *accumulate(widths)])]
    return spans


def as_response(sites: Sites, number: int, spans: dict[str, list[slice]]) -> Sites:
    """One response's sites in the layout that all share, each with an independent nugget."""
    rows = len(sites.mask)
    designs = sites.designs | {loading(NUGGET): np.zeros((rows, 1))}
    for role, own in spans.items():
        designs[role] = np.zeros((rows, own[-1].stop))
        designs[role][:, own[number]] = sites.designs.get(role, 0.0)
    labels = {"response": np.full(rows, number, np.int32), "sample": _each_alone(rows)}
    extras = {"offset": sites.offset + np.zeros(rows)}
    return sites._replace(designs=designs, labels=(sites.labels or {}) | labels, extras=extras)


def sampled(sites: Sites, row: np.ndarray) -> Sites:
    """With one sample at each site and time. Where a response recurs there, each row is one."""
    place = _places(sites)
    recurs = pd.DataFrame({"place": place, "response": sites.label("response")}).duplicated()
    return _sharing(sites, _codes([place, np.where(np.isin(place, place[recurs]), row, -1)]))


def as_new_values(new: Sites, observed: Sites, number: int) -> Sites:
    """New values of one response. Each completes any sample at its site that lacks it."""
    sample = observed.label("sample")
    samples, first = np.unique(sample, return_index=True)
    first = first[~np.isin(samples, sample[observed.label("response") == number])]
    place = _places(concatenated([observed.take(first), new]))
    is_new = np.arange(len(place)) >= len(first)
    turn = pd.Series(place).groupby([is_new, place]).cumcount().to_numpy()
    pair = _codes([place, turn])
    found = pd.Index(pair[~is_new]).get_indexer(pair[is_new])
    own = np.append(sample[first], np.int32(0))[found]
    return _sharing(new, np.where(found < 0, _each_alone(len(found)), own))


def _sharing(sites: Sites, sample: np.ndarray) -> Sites:
    designs = sites.designs | {loading(NUGGET): np.ones((len(sample), 1))}
    return sites._replace(designs=designs, labels=(sites.labels or {}) | {"sample": sample})


def _each_alone(count: int) -> np.ndarray:
    return -1 - np.arange(count, dtype=np.int32)


def _places(sites: Sites) -> np.ndarray:
    return _codes(
        [*sites.position.T, sites.replicate, *([] if sites.time is None else [sites.time])]
    )


def _codes(keys: list[np.ndarray]) -> np.ndarray:
    return row_codes(pd.DataFrame(dict(enumerate(keys))))
