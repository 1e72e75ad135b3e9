"""Running a program on the predictive distributions of many sites, in slices of one size."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from covreg_jax.families.family import Family, Moments
from covreg_jax.runtime.jobs import Call, Job, calling, taken
from covreg_jax.solvers.linalg.padding import bucket

_SLICE_ROWS = 256


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Shared:
    weights: Any
    arguments: Any


@dataclass(frozen=True)
class _OnSlice:
    program: Callable
    family: Family

    def __call__(self, shared: _Shared, item: tuple) -> Any:
        means, variances, per_row = item
        predictive = self.family.predictive(shared.weights, means, variances)
        return self.program(predictive, per_row, shared.arguments)


def by_rows(
    program: Any, family: Family, moments: Moments, arguments: Any, *, per_row: Any = None
) -> Job[Any]:
    """`program(predictive, per_row, arguments)`, whose results have the rows as their last axis."""
    count = moments.means.shape[1]
    size = min(bucket(count), _SLICE_ROWS)
    rows = np.arange(-(-count // size) * size).clip(max=count - 1).reshape(-1, size)
    means, variances = (x[:, rows].swapaxes(0, 1) for x in moments[1:3])
    items = (means, variances, taken(per_row, rows))
    call = Call(_OnSlice(program, family), _Shared(moments.weights, arguments), items)

    def joined(slices: np.ndarray) -> np.ndarray:
        return np.moveaxis(slices, 0, -2).reshape(*slices.shape[1:-1], rows.size)[..., :count]

    return jax.tree.map(joined, (yield from calling(call, "Summarising", recorded=False)))
