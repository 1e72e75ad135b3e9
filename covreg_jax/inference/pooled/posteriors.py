"""The folds' posteriors as densities on one θ, that of all the rows, and their modes.

Each fold has its own transforms, scaling and automatic priors. These nearly always shift and mix
the coordinates, so an affine map takes a point to the θ that gives a fold the same covariance.
Where none does, the nearest serves: it is a change of variables, and leaves the posterior as it is.

Each fold searches a little for modes, and gains what the others found. The modes of all the rows
would not do. Held-out rows can rule out the highest mode of a fold, and a proposal without it would
make that fold's predictions look better than they are.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.families.family import Conditional
from covreg_jax.inference.importance import MOST_COMPONENTS
from covreg_jax.inference.optimize.laplace import Laplace, approximate
from covreg_jax.inference.optimize.modes import scatter_of_starts
from covreg_jax.inference.optimize.optimisers import maximise
from covreg_jax.inference.posterior import Posterior
from covreg_jax.inference.problem import Problem
from covreg_jax.inference.progress import SAMPLING
from covreg_jax.priors.joint import Prior
from covreg_jax.priors.standardisation import Scaling, Standardiser
from covreg_jax.runtime.jobs import Job, Step, together

_SCATTER = 0.3  # in θ, of the points at which the maps are fitted

_STARTS, _STARTS_OF_A_FOLD = 80, (4, 12)
_NARROW = 0.3  # the sd of a start in θ, where one mode is expected
_NEAR, _MOST_SEARCHING = 0.05, 60  # in log density; gradients
_NEGLIGIBLE_MODE, _SAME_MODE = 8.0, 0.8  # below a fold's highest; in θ
_SPARE = 6  # modes that are no fold's highest


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MappedPrior:
    """A fold's prior, up to a constant, where its own θ is matrix · plain(θ) + shift."""

    fold: Prior
    common: Prior
    scaling: Scaling  # whose `report` takes the common parameters to the fold's
    matrix: Any
    shift: Any

    @property
    def beta_mean(self) -> Any:
        return self.fold.beta_mean

    @property
    def beta_sd(self) -> Any:
        return self.fold.beta_sd

    def params(self, theta: jax.Array) -> Params:
        return self.fold.params(self.matrix @ self.common.plain(theta)[0] + self.shift)

    def log_density(self, theta: jax.Array) -> jax.Array:
        plain, log_jacobian = self.common.plain(theta)
        return self.fold.log_density(self.matrix @ plain + self.shift) + log_jacobian


class Evaluated(NamedTuple):
    """All that is wanted of a fold at a point, so that one program serves."""

    value: Any
    conditional: Conditional
    params: Params
    plain: Any
    located: Any  # the fold's own θ with the covariance that `plain` has for all rows


def evaluated(folds: list[Problem], thetas: np.ndarray) -> Job[list[Evaluated]]:
    found = yield Step([fold.call(_evaluate, thetas) for fold in folds], SAMPLING)
    return [x._replace(value=np.where(np.isfinite(x.value), x.value, -np.inf)) for x in found]


def log_densities(folds: list[Problem], thetas: np.ndarray) -> Job[np.ndarray]:
    """By point and fold."""
    return np.column_stack([each.value for each in (yield from evaluated(folds, thetas))])


def in_common(
    whole: Problem, folds: list[Problem], kept: np.ndarray, random: np.random.Generator
) -> Job[list[Problem]]:
    """The same folds on the θ of `whole`. `kept` marks each one's rows among those of `whole`."""
    common, mapped = whole.posterior.prior, []
    for fold, rows in zip(folds, kept, strict=True):
        maps = (_scaling(whole, fold, rows), np.eye(common.size), np.zeros(common.size))
        mapped.append(
            fold.with_prior(cast(Prior, MappedPrior(fold.posterior.prior, common, *maps)))
        )
    points = random.normal(scale=_SCATTER, size=(common.size + 4, common.size))
    # The map must not tell Γ from −Γ, since the proposal does not.
    found = yield from evaluated(mapped, np.vstack([points, points * whole.symmetry.sign_flip]))
    return [
        fold.with_prior(replace(fold.posterior.prior, **_affine(each.plain, each.located)))
        for fold, each in zip(mapped, found, strict=True)
    ]


def _evaluate(posterior: Posterior, theta: jax.Array) -> Evaluated:
    prior = cast(MappedPrior, posterior.prior)
    located = prior.fold.locate(prior.scaling.report(prior.common.params(theta)))
    plain, _ = prior.common.plain(theta)
    return Evaluated(*posterior.log_density(theta), prior.params(theta), plain, located)


def _scaling(whole: Problem, fold: Problem, rows: np.ndarray) -> Scaling:
    standardisers = {}
    for role in whole.scaling.standardisers.keys() - {"mean"}:
        matrix = np.linalg.lstsq(fold.sites.designs[role], whole.sites.designs[role][rows])[0]
        standardisers[role] = Standardiser(np.zeros(matrix.shape[1]), matrix)
    return Scaling(standardisers, whole.scaling.regressions)


def _affine(plain: np.ndarray, located: np.ndarray) -> dict[str, Any]:
    """By least squares. Nothing if too few of the points lie in the fold's support."""
    defined, size = np.isfinite(located).all(axis=1), plain.shape[1]
    design = np.column_stack([plain, np.ones(len(plain))])[defined]
    found, _, rank, _ = np.linalg.lstsq(design, located[defined])
    if rank <= size or np.linalg.matrix_rank(found[:-1]) < size:
        return {}
    return {"matrix": found[:-1].T.copy(), "shift": found[-1]}


class Modes(NamedTuple):
    alike: list[int]  # the folds that can share them
    found: list[Laplace]  # whose values are relative to the highest of the fold that they suit best
    values: np.ndarray  # the log densities there, by mode and fold

    def of_fold(self, fold: int) -> list[Laplace]:
        values = self.values[:, fold]
        near = np.flatnonzero(values > values.max() - _NEGLIGIBLE_MODE)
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
    points = [end.point for of_fold in ends for end in of_fold]
    thetas = np.array([point.theta for point in points])
    values = yield from log_densities(folds, thetas)
    if not (alike := _alike(values, count, size)):
        return Modes([], [], values[:0])
    gaps = (values[:, alike] - values[:, alike].max(axis=0)).max(axis=1)
    gaps[~np.isin(np.arange(len(points)) // count, alike)] = -np.inf
    chosen: list[int] = []
    for k in np.argsort(-gaps, kind="stable")[: np.sum(gaps > -_NEGLIGIBLE_MODE)]:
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
    at_home = values.reshape(len(folds), count, -1)[folds, :, folds]
    with np.errstate(invalid="ignore"):
        gaps = values[count * folds + at_home.argmax(axis=1)] - values.max(axis=0)
    plausible = np.minimum(gaps, gaps.T) > -(size + 10)
    return np.flatnonzero(2 * plausible.sum(axis=1) > len(folds)).tolist()


def _valued(mode: Laplace, value: float) -> Laplace:
    return mode._replace(point=mode.point._replace(value=value))
