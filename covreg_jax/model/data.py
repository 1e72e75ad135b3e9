"""A model's rows as arrays.

Several responses are stacked: their rows follow one another, and their designs lie side by side.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from covreg_jax.components.custom import name_of
from covreg_jax.covariances.sites import Functions, Sites, on_globe
from covreg_jax.design.checks.row_checks import has_response, rows_of
from covreg_jax.design.encoder import Encoder
from covreg_jax.model.specification import Specification
from covreg_jax.runtime.jobs import concatenated
from covreg_jax.util.codes import row_codes
from covreg_jax.util.part_names import MAIN, NUGGET, level, loading


class Observed(NamedTuple):
    """Every value that was fitted."""

    sites: Sites
    response: np.ndarray
    row: np.ndarray  # its place in the table


@dataclass(frozen=True, eq=False)
class Data:
    """`encoder`, `frame`, `response` and `sites` are those of the model's response in focus."""

    model: Specification
    encoders: tuple[Encoder, ...]  # by response
    table: pd.DataFrame  # the rows and columns that are used
    fitted_rows: int | None = field(default=None, kw_only=True)  # if others were added after them

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def about(self, response: str | None) -> Self:
        """The same, with another response in focus."""
        return self if response is None else self.by_response[self.model.place_of(response)]

    @property
    def presence(self) -> Self | None:
        """The other part of a delta response."""
        place = self.model.presences.get(self.model.focus)
        return None if place is None else self.by_response[place]

    @cached_property
    def by_response(self) -> list[Self]:
        return [
            self if k == self.model.focus else replace(self, model=self.model.replace(response=n))
            for k, n in enumerate(self.model.responses)
        ]

    @property
    def is_several(self) -> bool:
        return len(self.encoders) > 1

    @property
    def encoder(self) -> Encoder:
        return self.encoders[self.model.focus]

    @cached_property
    def frame(self) -> pd.DataFrame:
        return rows_of(self.table, self.encoder.columns) if self.is_several else self.table

    @cached_property
    def rows(self) -> np.ndarray:
        """The places of the frame's rows in the table."""
        return np.flatnonzero(has_response(self.table, self.encoder.columns))

    @cached_property
    def response(self) -> np.ndarray:
        return self.encoder.response(self.frame)

    @cached_property
    def sites(self) -> Sites:
        """With the covariates as given."""
        return self._censored(self.new_sites(self.frame), self.frame)

    @cached_property
    def observed(self) -> Observed:
        each = [(t.sites, t.response, t.rows) for t in self.by_response]
        sites, response, row = concatenated(each) if each[1:] else each[0]  # large data: no copy
        return Observed(self._sampled(sites, row), response, row)

    @property
    def in_focus(self) -> np.ndarray:
        """Which of those are of the response in focus, with both parts of a delta response."""
        focus = self.model.focus
        pair = next((pair for pair in self.model.presences.items() if focus in pair), focus)
        return np.isin(self.observed.sites.label("response"), pair)

    @property
    def group_sizes(self) -> np.ndarray:
        """The number of rows in each independent group."""
        return np.bincount(self.observed.sites.group)

    @cached_property
    def spans(self) -> dict[str, list[slice]]:
        """Each response's columns, in the designs that the responses do not share."""
        spans = {}
        for role in dict.fromkeys(r for each in self.encoders for r in each.columns.own_roles):
            widths = map(len, self._own_columns(role))
            spans[role] = [slice(*ends) for ends in pairwise([0, *accumulate(widths)])]
        return spans

    @cached_property
    def design_columns(self) -> dict[str, list[str]]:
        """By role. Where several responses have their own, each begins with its response."""
        found = {role: list(design.columns) for role, design in self.encoder.designs.items()}
        for role in self.spans if self.is_several else ():
            pairs = zip(self.model.responses, self._own_columns(role), strict=True)
            found[role] = [f"{name}:{column}" for name, columns in pairs for column in columns]
        return found

    def new_sites(self, frame: pd.DataFrame, *, nugget: bool = False) -> Sites:
        """A site for every row. Those that lack a value are masked out.

        With `nugget` they are observations, whose noise may be correlated with other responses'.
        """
        model, table = self.model, self.encoder.encode(frame)
        # Coordinates in the millions would otherwise lose their last digits when they are scaled.
        if model.lonlat:
            position, east = on_globe(table.coords)
        else:
            position, east = table.coords - self._middle(model.coords), None
        time = None if model.time is None else table.time - self._middle([model.time])
        extras = {name: np.full(len(frame), x) for name, x in self._extras.items()} | table.extras
        none, group = np.full(len(frame), -1, np.int32), table.group
        labels = {level(name): table.levels.get(name, none) for name in model.groupings}
        if model.spans_replicates:
            labels["replicate"], group = group, 0 * group
        ones = [MAIN, *map(name_of, model.components)]  # by which a part is singled out
        designs = table.designs | {loading(name): np.ones((len(frame), 1)) for name in ones}
        rest = (table.period, table.error_variance, table.complete, designs)
        functions = Functions(tuple(model.functions.items())) if model.functions else None
        sites = Sites(position, east, time, group, *rest, extras or None, labels or None, functions)
        if not self.is_several:
            return sites
        sites = self._in_shared_layout(sites)
        return self._sharing(sites, self._completed_samples(sites)) if nugget else sites

    def new_samples(self, frame: pd.DataFrame, *, nugget: bool) -> Sites:
        """The sites of each response in turn. With `nugget`, a row's responses share theirs."""
        sites = concatenated(each.new_sites(frame) for each in self.by_response)
        return self._sampled(sites, np.arange(len(sites.mask)) % len(frame)) if nugget else sites

    def observed_sites(self, frame: pd.DataFrame) -> Sites:
        """`new_sites` for rows that have a response, with how it was censored."""
        return self._censored(self.new_sites(frame, nugget=True), frame)

    def _own_columns(self, role: str) -> list[Sequence[str]]:
        return [e.designs[role].columns if role in e.designs else () for e in self.encoders]

    def _middle(self, names: Sequence[str]) -> np.ndarray:
        return np.array([sum(self.encoder.ranges[name]) / 2 for name in names])

    @cached_property
    def _extras(self) -> dict[str, float]:
        model, fitted = self.model, self.rows < (self.fitted_rows or len(self.table))
        blank = model.structure.family.blank_extras(model.focus)
        return blank | model.distribution.constants(self.response[fitted])

    def _censored(self, sites: Sites, frame: pd.DataFrame) -> Sites:
        if not self.model.columns.flags:
            return sites
        flags = {"censoring": self.encoder.censoring(frame)}
        return sites._replace(extras=(sites.extras or {}) | flags)

    def _in_shared_layout(self, sites: Sites) -> Sites:
        """Each row is a sample by itself, with an independent nugget."""
        rows, focus, noisy = len(sites.mask), self.model.focus, self.model.with_nugget
        designs = dict(sites.designs)
        for role, spans in self.spans.items():
            designs[role] = np.zeros((rows, spans[-1].stop))
            designs[role][:, spans[focus]] = sites.designs.get(role, 0.0)
        places = {"response": focus, "nugget_place": noisy.index(focus) if focus in noisy else -1}
        labels = (sites.labels or {}) | {n: np.full(rows, x, np.int32) for n, x in places.items()}
        extras = {"offset": np.zeros(rows)} | (sites.extras or {})
        sites = sites._replace(designs=designs, labels=labels, extras=extras)
        if self.model.parts_apart:  # so that no solver spends work between them
            sites = sites._replace(group=2 * sites.group + focus)
        return self._sharing(sites, _each_alone(rows), correlated=False)

    def _sampled(self, sites: Sites, row: np.ndarray) -> Sites:
        """With one sample at each site and time. Where a response recurs there, each row is one."""
        if not self.is_several:
            return sites
        place = self._places(sites)
        recurs = pd.DataFrame({"place": place, "response": sites.label("response")}).duplicated()
        apart = np.where(np.isin(place, place[recurs]), row, -1)
        return self._sharing(sites, _codes([place, apart]))

    def _completed_samples(self, new: Sites) -> np.ndarray:
        """For each new value, any sample at its site that lacks this response."""
        observed = self.observed.sites
        sample, response = observed.label("sample"), observed.label("response")
        samples, first = np.unique(sample, return_index=True)
        first = first[~np.isin(samples, sample[response == self.model.focus])]
        place = self._places(concatenated([observed.take(first), new]))
        is_new = np.arange(len(place)) >= len(first)
        pair = _codes([place, pd.Series(place).groupby([is_new, place]).cumcount().to_numpy()])
        found = pd.Index(pair[~is_new]).get_indexer(pair[is_new])
        completed = np.append(sample[first], np.int32(0))[found]
        return np.where(found < 0, _each_alone(len(found)), completed)

    def _sharing(self, sites: Sites, sample: np.ndarray, *, correlated: bool = True) -> Sites:
        """With these samples, which are the levels of a `SharedNugget` in the rows that it has."""
        shared = (sites.label("nugget_place") >= 0) & (
            correlated and len(self.model.with_nugget) > 1
        )
        designs = sites.designs | {loading(NUGGET): shared[:, None].astype(float)}
        labels = (sites.labels or {}) | {"sample": sample, level(NUGGET): sample * shared}
        return sites._replace(designs=designs, labels=labels)

    def _places(self, sites: Sites) -> np.ndarray:
        times, parts = [] if sites.time is None else [sites.time], 1 + self.model.parts_apart
        replicate = (sites.labels or {}).get("replicate", sites.group // parts)
        return _codes([*sites.position.T, replicate, *times])


def _each_alone(count: int) -> np.ndarray:
    return -1 - np.arange(count, dtype=np.int32)


def _codes(keys: list[np.ndarray]) -> np.ndarray:
    return row_codes(pd.DataFrame(dict(enumerate(keys))))
