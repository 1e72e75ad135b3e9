"""The random effects of all levels as one vector b = Ru, with u ~ N(0, I), and its design Z."""

from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covreg_jax.covariances.levels import ByLevel
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.util.part_names import loading

MAX_COEFFICIENTS = 2500  # whose dense matrix is factored in every likelihood
_LEVELS_AT_ONCE = 16  # so that folds with a few levels less share their programs


class Entries(NamedTuple):
    """The elements of Z that can be nonzero, along the last axis."""

    place: Any
    value: Any


class Effects(NamedTuple):
    """The distribution of b given the data, or with no root one draw from it."""

    mean: Any
    root: Any

    @classmethod
    def among(cls, params: Params) -> "Effects":
        return cls(*(params.as_dict().get(f"effects_{name}") for name in cls._fields))

    def added_to(self, params: Params) -> Params:
        own = {f"effects_{name}": x for name, x in self._asdict().items() if x is not None}
        return Params.from_dict(params.as_dict() | own)


@dataclass(frozen=True)
class Coefficients:
    """By grouping, then level, then term."""

    groupings: tuple[ByLevel, ...]
    levels: tuple[int, ...]
    widths: tuple[int, ...]

    @classmethod
    def of(cls, structure: CovarianceStructure, sites: Sites) -> "Coefficients":
        """Of the smallest groupings that fit. Any other has small levels, and stays in K."""
        found = []
        for each in () if structure.family.latent else structure.groupings:
            count = int(each.labels(sites)[sites.mask].max(initial=-1)) + 1
            levels = -(-count // _LEVELS_AT_ONCE) * _LEVELS_AT_ONCE
            found.append((each, levels, each.design(sites).shape[-1]))
        found.sort(key=lambda each: each[1] * each[2])
        totals = accumulate(levels * width for _, levels, width in found)
        kept = [
            each for each, total in zip(found, totals, strict=True) if total <= MAX_COEFFICIENTS
        ]
        return cls(*zip(*kept, strict=True)) if kept else cls((), (), ())

    @property
    def size(self) -> int:
        return int(np.dot(self.levels, self.widths))

    def rest(self, structure: CovarianceStructure) -> CovarianceStructure:
        """The other components."""
        others = tuple(each for each in structure.components if each not in self.groupings)
        return replace(structure, components=others)

    def entries(self, sites: Sites) -> Entries:
        places, values, start = [], [], 0
        for each, levels, width in zip(self.groupings, self.levels, self.widths, strict=True):
            level = jnp.clip(each.labels(sites), 0, levels - 1)[..., None]
            places.append(start + level * width + jnp.arange(width))
            values.append(jnp.where(_has_place(each, levels, sites), each.design(sites), 0.0))
            start += levels * width
        return Entries(jnp.concatenate(places, axis=-1), jnp.concatenate(values, axis=-1))

    def given(self, sites: Sites, effects: Any) -> Sites:
        """With Zb as part of the offset. Only new levels keep their share of the covariance."""
        if effects is None:
            return sites
        designs, (place, value) = dict(sites.designs), self.entries(sites)
        for each, levels in zip(self.groupings, self.levels, strict=True):
            known = _has_place(each, levels, sites)
            designs[loading(each.name)] = jnp.where(known, 0.0, each.design(sites))
        offset = sites.offset + (value * effects[place]).sum(axis=-1)
        return sites._replace(designs=designs, extras=(sites.extras or {}) | {"offset": offset})

    def times_root(
        self, params: Params, columns: Float[Array, "size k"], *, transpose: bool = False
    ) -> Float[Array, "size k"]:
        """RB, or R'B."""
        ends = list(accumulate(np.multiply(self.levels, self.widths)))[:-1]
        parts = []
        for each, rows in zip(self.groupings, jnp.split(columns, ends), strict=True):
            root = each.root(params).T if transpose else each.root(params)
            by_level = rows.reshape(-1, 1, len(root), rows.shape[1])
            parts.append((root[:, :, None] * by_level).sum(axis=2).reshape(rows.shape))
        return jnp.concatenate(parts)


def variance_of(
    covariance: jax.Array, entries: Entries, weights: Float[Array, "*k w"]
) -> jax.Array:
    """HVH', for H = WZ."""
    place = entries.place.ravel()
    value = (weights[..., None] * entries.value).reshape(*weights.shape[:-1], -1)
    return value @ covariance[place[:, None], place] @ value.T


def _has_place(grouping: ByLevel, levels: int, sites: Sites) -> Any:
    level = grouping.labels(sites)
    return (sites.mask & (level >= 0) & (level < levels))[..., None]
