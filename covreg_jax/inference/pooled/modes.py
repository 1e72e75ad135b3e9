"""The modes of the folds' posteriors. Each searches a little, and gains what the others found.

The modes of all the rows would not do. Held-out rows can rule out the highest mode of a fold, and a
proposal without it would make that fold's predictions look better than they are.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from covreg_jax.inference.adaptive.t_mixture import MOST_COMPONENTS
from covreg_jax.inference.optimize.bfgs import maximise
from covreg_jax.inference.optimize.laplace import Laplace, approximate
from covreg_jax.inference.optimize.multistart import scatter_of_starts
from covreg_jax.inference.pooled.coordinates import log_densities
from covreg_jax.inference.problem import Problem
from covreg_jax.runtime.jobs import Job, together

_STARTS, _STARTS_OF_A_FOLD = 80, (4, 12)
_NARROW = 0.3  # the sd of a start in θ, where one mode is expected
_NEAR, _MOST_SEARCHING = 0.05, 60  # in log density; gradients
_NEGLIGIBLE, _SAME_MODE = 8.0, 0.8  # below a fold's highest; in θ
_SPARE = 6  # modes that are no fold's highest


class Modes(NamedTuple):
    alike: list[int]  # the folds that can share them
    found: list[Laplace]  # whose values are relative to the highest of the fold that they suit best
    values: np.ndarray  # the log densities there, by mode and fold

    def of_fold(self, fold: int) -> list[Laplace]:
        values = self.values[:, fold]
        near = np.flatnonzero(values > values.max() - _NEGLIGIBLE)
        return [_valued(self.found[k], values[k]) for k in near]


def shared_modes(whole: Problem, folds: list[Problem], random: np.random.Generator) -> Job[Modes]:
    size, scatter = whole.posterior.prior.size, scatter_of_starts(whole)
    count = 1 if scatter is None else int(np.clip(_STARTS // len(folds), *_STARTS_OF_A_FOLD))
    starts = random.normal(size=(len(folds), count, size)) * (
        _NARROW if scatter is None else scatter
    )
    searching = [replace(fold, by_differences=fold.plan.by_differences) for fold in folds]
    ends = yield from together(
        [
            maximise(fold, thetas, None, _NEAR, most=_MOST_SEARCHING)
            for fold, thetas in zip(searching, starts, strict=True)
        ]
    )
    points = [end.point for own in ends for end in own]
    thetas = np.array([point.theta for point in points])
    values = yield from log_densities(folds, thetas)
    if not (alike := _alike(values, count, size)):
        return Modes([], [], values[:0])
    gaps = (values[:, alike] - values[:, alike].max(axis=0)).max(axis=1)
    gaps[~np.isin(np.arange(len(points)) // count, alike)] = -np.inf
    chosen: list[int] = []
    for k in np.argsort(-gaps, kind="stable")[: np.sum(gaps > -_NEGLIGIBLE)]:
        images = np.array([thetas[k], thetas[k] * whole.symmetry.sign_flip])
        if np.all(np.linalg.norm(thetas[chosen, None] - images, axis=2) > _SAME_MODE):
            chosen.append(k)
    chosen = chosen[: max(np.sum(gaps[chosen] == 0) + _SPARE, MOST_COMPONENTS)]
    found = yield from together([approximate(searching[k // count], points[k]) for k in chosen])
    return Modes(alike, list(map(_valued, found, gaps[chosen])), values[chosen])


def _alike(values: np.ndarray, count: int, size: int) -> list[int]:
    """The folds that find most others' best points plausible, as those find theirs.

    One that holds out a gross outlier does not. Among the rest the gap is a small share of d.
    """
    folds = np.arange(values.shape[1])
    own = values.reshape(len(folds), count, -1)[folds, :, folds]
    with np.errstate(invalid="ignore"):
        gaps = values[count * folds + own.argmax(axis=1)] - values.max(axis=0)
    plausible = np.minimum(gaps, gaps.T) > -(size + 10)
    return np.flatnonzero(2 * plausible.sum(axis=1) > len(folds)).tolist()


def _valued(mode: Laplace, value: float) -> Laplace:
    return mode._replace(point=mode.point._replace(value=value))
