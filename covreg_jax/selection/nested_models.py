"""A model with fewer terms as a corner of a wider one, so that all such share its programs."""

import dataclasses
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.priors.blocks import Coefficients
from covreg_jax.priors.joint import Prior
from covreg_jax.priors.specification import Distribution
from covreg_jax.priors.standardisation import Scaling


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class EmbeddedPrior(Prior):
    """Its own coefficients are those of the narrow model's scaled columns, padded with zeros."""

    maps: Any = None  # by parameter, from those to coefficients of the wide model's scaled columns
    smoothness: Any = None  # for ANY_HALF_INTEGER

    def params(self, theta: jax.Array) -> Params:
        own = super().params(theta)
        wide = {name: getattr(own, name) @ matrix.T for name, matrix in self.maps.items()}
        if self.smoothness is not None:
            wide["delta"] = self.smoothness[None]
        return own.replace(**wide)

    def unmapped(self) -> Prior:
        return Prior(**self.own_fields())


class Embedding(NamedTuple):
    """Where θ is zero outside `free`, the density is the narrow model's plus `excess`."""

    prior: EmbeddedPrior
    free: np.ndarray
    excess: float
    slots: dict[str, np.ndarray]  # by parameter, the columns that the narrow model has

    def narrowed(self, params: Params) -> Params:
        """The narrow model's parameters, from those of `prior.unmapped()`."""
        kept = {name: getattr(params, name)[..., slots] for name, slots in self.slots.items()}
        return params.replace(**{n: v if v.size else None for n, v in kept.items()})


def embed(
    narrow: tuple[Scaling, Prior],
    wide: tuple[Scaling, Prior],
    columns: dict[str, np.ndarray],
    smoothness: float | None,
) -> Embedding:
    """`columns` gives, for each role, where the narrow design's columns lie in the wide one."""
    (own_scaling, own), (scaling, host) = narrow, wide
    blocks, maps, slots = dict(own.blocks), {}, {}
    free, excess = np.ones(host.size, bool), 0.0
    for role, name, *_ in scaling.regressions:
        if (block := host.blocks.get(name)) is None:
            continue
        assert isinstance(block, Coefficients)
        matrix = np.zeros_like(whitening := scaling.standardisers[role].matrix)
        matrix[np.ix_(columns[role], columns[role])] = own_scaling.standardisers[role].matrix
        skipped = len(matrix) - block.scale.shape[-1]  # an intercept that is another parameter
        maps[name] = np.linalg.solve(whitening, matrix)[skipped:, skipped:]

        centre, scale = np.zeros_like(block.centre), np.ones_like(block.scale)
        used, slots[name] = np.zeros(scale.shape, bool), np.arange(0)
        if isinstance(given := own.blocks.get(name), Coefficients):
            at = slots[name] = columns[role][skipped:] - skipped
            centre[..., at], scale[..., at], used[..., at] = given.centre, given.scale, True
        blocks[name] = dataclasses.replace(block, centre=centre, scale=scale)
        part = host.slices[name]
        repeats = (part.stop - part.start) // used.size
        free[part] = np.tile(used.ravel(), repeats)
        excess += repeats * _density_of_zeros(block, ~used)
    nu = None if smoothness is None else np.float64(smoothness)
    shared: dict[str, Any] = {"blocks": blocks, "periods": host.periods, "relative": host.relative}
    prior = EmbeddedPrior(**own.own_fields() | shared, maps=maps, smoothness=nu)
    return Embedding(prior, np.flatnonzero(free), excess, slots)


def _density_of_zeros(block: Coefficients, unused: np.ndarray) -> float:
    sizes = [int(unused[..., list(columns)].sum()) for columns in block.shrunken]
    plain = (unused.sum() - sum(sizes)) * _at_zero(1, False, block.stated)
    return plain + sum(_at_zero(size, True, None) for size in sizes if size)


@cache
def _at_zero(size: int, shrunken: bool, stated: Distribution | None) -> float:
    unit = Coefficients(np.zeros(size), np.ones(size), (tuple(range(size)),) * shrunken, stated)
    return float(jax.jit(Coefficients.log_density)(unit, np.zeros(size)))
