"""The folds' posteriors as densities on one θ, which is that of the posterior of all the rows.

Each fold has its own transforms, scaling and automatic priors. These nearly always shift and mix
the coordinates, so an affine map takes a point to the θ that gives a fold the same covariance.
Where none does, the nearest serves: it is a change of variables, and leaves the posterior as it is.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.families.family import Conditional
from covreg_jax.inference.posterior import Posterior
from covreg_jax.inference.problem import Problem
from covreg_jax.inference.progress import SAMPLING
from covreg_jax.priors.joint import Prior
from covreg_jax.priors.standardisation import Scaling, Standardiser
from covreg_jax.runtime.jobs import Job, Step

_SCATTER = 0.3  # in θ, of the points at which the maps are fitted


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MappedPrior:
    """A fold's prior, up to a constant, where its own θ is matrix · plain(θ) + shift."""

    own: Prior
    common: Prior
    scaling: Scaling  # whose `report` takes the common parameters to the fold's
    matrix: Any
    shift: Any

    @property
    def beta_mean(self) -> Any:
        return self.own.beta_mean

    @property
    def beta_sd(self) -> Any:
        return self.own.beta_sd

    def params(self, theta: jax.Array) -> Params:
        return self.own.params(self.matrix @ self.common.plain(theta)[0] + self.shift)

    def log_density(self, theta: jax.Array) -> jax.Array:
        plain, log_jacobian = self.common.plain(theta)
        return self.own.log_density(self.matrix @ plain + self.shift) + log_jacobian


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
        mapped.append(_with_prior(fold, MappedPrior(fold.posterior.prior, common, *maps)))
    points = random.normal(scale=_SCATTER, size=(common.size + 4, common.size))
    # The map must not tell Γ from −Γ, since the proposal does not.
    found = yield from evaluated(mapped, np.vstack([points, points * whole.symmetry.sign_flip]))
    return [
        _with_prior(fold, replace(fold.posterior.prior, **_affine(each.plain, each.located)))
        for fold, each in zip(mapped, found, strict=True)
    ]


def _evaluate(posterior: Posterior, theta: jax.Array) -> Evaluated:
    prior: Any = posterior.prior
    located = prior.own.locate(prior.scaling.report(prior.common.params(theta)))
    plain, _ = prior.common.plain(theta)
    return Evaluated(*posterior.log_density(theta), prior.params(theta), plain, located)


def _with_prior(fold: Problem, prior: Any) -> Problem:
    return replace(fold, posterior=replace(fold.posterior, prior=prior))


def _scaling(whole: Problem, fold: Problem, rows: np.ndarray) -> Scaling:
    standardisers = {}
    for role in whole.scaling.standardisers.keys() - {"mean"}:
        matrix = np.linalg.lstsq(fold.sites.designs[role], whole.sites.designs[role][rows])[0]
        standardisers[role] = Standardiser(np.zeros(matrix.shape[1]), matrix)
    return Scaling(standardisers, whole.scaling.regressions)


def _affine(plain: np.ndarray, own: np.ndarray) -> dict[str, Any]:
    """By least squares. Nothing if too few of the points lie in the fold's support."""
    defined, size = np.isfinite(own).all(axis=1), plain.shape[1]
    design = np.column_stack([plain, np.ones(len(plain))])[defined]
    found, _, rank, _ = np.linalg.lstsq(design, own[defined])
    if rank <= size or np.linalg.matrix_rank(found[:-1]) < size:
        return {}
    return {"matrix": found[:-1].T.copy(), "shift": found[-1]}
