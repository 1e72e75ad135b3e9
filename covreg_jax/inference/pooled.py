"""Each fold's own posterior, by importance sampling from a proposal that the folds learn together.

The other folds decide only where points are proposed. A fold's weights hold its training rows and
its priors, and nothing else. Where one factorisation gives every fold's density they share the
points too, until few are short of draws. Each that is short then goes on by itself.

The folds share the θ of all the rows. Their own transforms, scaling and automatic priors nearly
always shift and mix it, so an affine map takes a point to the θ that gives a fold that covariance.
Where none does, the nearest serves: it is a change of variables, and leaves the posterior as it is.

Each fold searches a little for modes, and gains what the others found. The modes of all the rows
would not do. Held-out rows can rule out the highest mode of a fold, and a proposal without it would
make that fold's predictions look better than they are.

The proposal learns from weights against all the rounds together, which are the steadiest. But it
then sits on the points that were heavy, so those weights overrate what the points are worth. The
draws use each point's own proposal, p(θ)/q_r(θ), with later rounds counting for more.
"""

from collections.abc import Sequence
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from scipy.special import logsumexp

from covreg_jax.covariances.params import Params
from covreg_jax.families.family import Conditional
from covreg_jax.families.gaussian import mean_columns
from covreg_jax.inference.evaluation import betas
from covreg_jax.inference.importance import MOST_COMPONENTS, Adaptation, resampled
from covreg_jax.inference.modes import scatter_of_starts
from covreg_jax.inference.optimisers import Laplace, approximate, maximise
from covreg_jax.inference.pareto import smoothed
from covreg_jax.inference.problem import SAMPLING, Draws, Posterior, Problem
from covreg_jax.inference.reparameterisation import along_ridge
from covreg_jax.priors.joint import BetaPrior, Prior
from covreg_jax.priors.standardisation import Scaling, Standardiser
from covreg_jax.runtime.jobs import Call, Job, Step, calling, stacked, together
from covreg_jax.solvers.dense.loo import DenseHoldouts

_SCATTER = 0.3  # in θ, of the points at which the maps are fitted

_STARTS, _STARTS_OF_A_FOLD = 80, (4, 12)
_NARROW = 0.3  # the sd of a start in θ, where one mode is expected
_NEAR, _MOST_SEARCHING = 0.05, 60  # in log density; gradients
_NEGLIGIBLE_MODE, _SAME_MODE = 8.0, 0.8  # below a fold's highest; in θ
_SPARE = 6  # modes that are no fold's highest

_POWER = 0.8  # of the posteriors that the proposal follows, so that it covers their tails
_DF, _WIDTH, _POOLING = 4.0, 1.3, 40.0
_ROUND, _GROWTH = 80, 0.2  # points for each dimension, or a share of the pool
_ALONE = 2.0  # what a round counts for once the proposal serves one posterior
_HEAVIEST_TAIL = 1.0  # Pareto's k, from which the weights have no mean
_NEGLIGIBLE = -600.0

_CHAINS, _EFFECTIVE = 4, 0.65  # the share of its draws that a fold's sample must be worth
_MOST_SHARED, _MOST_OWN = 1500, 1000  # points, for each dimension
_SAVING = 2.0  # the least, since a proposal that serves one fold serves it better
_ROUNDING = 0.05  # in log density
_PROBES = 16  # points at which the shared densities are first checked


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

    @property
    def beta(self) -> BetaPrior:
        return self.fold.beta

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


class Sample(NamedTuple):
    """By chain and draw."""

    thetas: np.ndarray
    values: np.ndarray  # the log densities that they were weighted by
    effective: float  # (Σc)²/Σc², for a point that was drawn c times


class Pool:
    def __init__(self, modes: list[Laplace], sign_flip: np.ndarray, posteriors: int) -> None:
        self.sign_flip, most = sign_flip, max(len(modes), MOST_COMPONENTS)
        self._adaptation = Adaptation(modes, sign_flip, _DF, _WIDTH, most=most, pooling=_POOLING)
        self._rounds, self._factor = 0, 1.0
        self._values, self._log_proposed = np.empty((0, posteriors)), np.empty(0)

    def __len__(self) -> int:
        return len(self._values)

    def propose(self, random: np.random.Generator, inherited: int = 0) -> np.ndarray:
        """A round's points, more of them as those that were not `inherited` grow."""
        count = max(_ROUND * len(self.sign_flip), _GROWTH * (len(self) - inherited))
        return self._adaptation.mixture.draws(int(count), random)

    def add(self, thetas: np.ndarray, values: np.ndarray) -> None:
        """What `propose` gave, with the log densities by point and posterior."""
        self._rounds += 1
        proposed = self._adaptation.mixture.log_density(thetas)
        proposed -= np.log(self._factor * self._rounds)
        self._log_proposed = np.append(self._log_proposed, proposed)
        self._values = np.vstack([self._values, np.maximum(values, -1e30)])
        self._adaptation.observe(thetas, values[:, 0])

    def follow(self, posteriors: list[int]) -> None:
        """Refit the proposal to √Σp², which gives the weights of them all the least variance."""
        proposed, values = self._adaptation.log_proposed[:, None], self._values[:, posteriors]
        flattened = _POWER * values - logsumexp(_POWER * values - proposed, axis=0)
        self._adaptation.aim_at(logsumexp(2 * flattened, axis=1) / 2)
        self._adaptation.refit(1.0, self._adaptation.points[:0], np.empty(0))

    def sample(
        self, posterior: int, shape: tuple[int, int], effective: float, random: np.random.Generator
    ) -> Sample | None:
        """Equally weighted draws, unless they would be worth fewer than `effective`."""
        logs, count = self._values[:, posterior] - self._log_proposed, shape[0] * shape[1]
        (logs,), (k,) = smoothed(np.maximum(logs - logs.max(), _NEGLIGIBLE)[None])
        expected = count * np.exp(logs)
        if k > _HEAVIEST_TAIL or count**2 < effective * np.maximum(expected, expected**2).sum():
            return None
        points = self._adaptation.points
        kept = resampled(logs, logs, points, shape, random)
        worth = count**2 / np.sum(np.bincount(kept.ravel()) ** 2)
        found = Sample(points[kept], self._values[kept, posterior], worth)
        return found if worth >= effective else None

    def of_one(self, posterior: int) -> "Pool":
        """A copy that goes on for one of the posteriors."""
        pool = copy(self)
        pool._adaptation, pool._values = deepcopy(self._adaptation), self._values[:, [posterior]]
        pool._factor = _ALONE
        pool.follow([0])
        return pool


def pooled_draws(
    whole: Problem,
    folds: list[Problem],
    kept: np.ndarray,
    wanted: Sequence[int],
    random: np.random.Generator,
) -> Job[dict[int, Draws]]:
    """For those of the `wanted` folds that can share. `kept` marks their rows among `whole`'s.

    A fold's draws do not depend on which others are wanted.
    """
    if whole.symmetry.has_sign_flip:
        whole = along_ridge(whole)
    randoms = random.spawn(len(folds))
    folds = yield from in_common(whole, folds, kept, random)
    modes = yield from shared_modes(whole, folds, random)
    if not modes.alike:
        return {}
    pool = Pool(modes.found, whole.symmetry.sign_flip, len(folds))
    samples = yield from _sample_jointly(pool, whole, folds, kept, modes, random)

    def finish(k: int) -> Job[Draws | None]:
        if (sample := samples.get(k)) is None:
            alone = pool.of_one(k) if k in samples else Pool(modes.of_fold(k), pool.sign_flip, 1)
            sample = yield from _sample_by_itself(alone, folds[k], randoms[k])
        return (yield from _draws(folds[k], sample, randoms[k])) if sample else None

    chosen = [k for k in wanted if k in modes.alike]
    found = yield from together([finish(k) for k in chosen])
    return {k: draws for k, draws in zip(chosen, found, strict=True) if draws}


def _sample_jointly(
    pool: Pool,
    whole: Problem,
    folds: list[Problem],
    kept: np.ndarray,
    modes: Modes,
    random: np.random.Generator,
) -> Job[dict[int, Sample | None]]:
    """For the folds that can share the pool's points, where that pays."""
    held_out, columns = int((~kept).sum(axis=1).max()), len(whole.posterior.prior.beta_sd) + 1
    seconds = DenseHoldouts.seconds(kept.shape[1], len(folds), held_out, columns)
    fewest = _SAVING * seconds / folds[0].plan.likelihood_seconds
    if whole.structure.family.cost > 1 or len(modes.alike) < fewest:
        return {}  # an iterated likelihood is more than the factorisation that they would share
    joint, probes = _Joint.of(whole, folds, kept), pool.propose(random)[:_PROBES]
    gaps = (yield from joint.densities(folds, probes)) - (yield from log_densities(folds, probes))
    # Splines that a fold learns from its own rows, for one, give it other covariances.
    members = [k for k in modes.alike if np.nanstd(gaps[:, k]) < _ROUNDING / 10]
    samples: dict[int, Sample | None] = {}
    short, most = len(members), _MOST_SHARED * probes.shape[1]
    while short >= fewest and len(pool) < most:
        if len(pool):
            pool.follow(members)
        thetas = pool.propose(random)
        pool.add(thetas, (yield from joint.densities(folds, thetas, len(pool) / most)))
        samples = {k: _sample(pool, k, folds[k], random) for k in members}
        short = list(samples.values()).count(None)
    return samples


def _sample_by_itself(pool: Pool, fold: Problem, random: np.random.Generator) -> Job[Sample | None]:
    start = len(pool)
    while True:
        thetas = pool.propose(random, start)
        pool.add(thetas, (yield from log_densities([fold], thetas)))
        sample = _sample(pool, 0, fold, random)
        if sample or len(pool) - start > _MOST_OWN * thetas.shape[1]:
            return sample
        pool.follow([0])


def _sample(pool: Pool, column: int, fold: Problem, random: np.random.Generator) -> Sample | None:
    length = -(-fold.plan.prediction_draws // _CHAINS)
    return pool.sample(column, (_CHAINS, length), _EFFECTIVE * _CHAINS * length, random)


def _draws(fold: Problem, sample: Sample, random: np.random.Generator) -> Job[Draws | None]:
    """With β. None if the fold's own density is not the one that the points were weighted by."""
    (found,) = yield from evaluated([fold], sample.thetas.reshape(sample.values.size, -1))
    gaps, normal = found.value - sample.values.ravel(), found.conditional.shift.shape
    if not (np.isfinite(gaps).all() and gaps.std() < _ROUNDING):
        return None
    beta = betas(fold.posterior.prior, found.conditional, random.standard_normal(normal))
    params = found.params.replace(beta=beta)
    params = jax.tree.map(lambda x: x.reshape(*sample.values.shape, *x.shape[1:]), params)
    return Draws(params, {"importance_ess": sample.effective})


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Joint:
    common: Prior
    priors: MappedPrior  # by fold
    holdouts: DenseHoldouts

    @classmethod
    def of(cls, whole: Problem, folds: list[Problem], kept: np.ndarray) -> "_Joint":
        priors = [fold.posterior.prior for fold in folds]
        columns = [mean_columns(f.sites, f.response, f.posterior.prior.beta, np) for f in folds]
        holdouts = DenseHoldouts.of(whole.structure, whole.sites, kept, columns)
        return cls(whole.posterior.prior, stacked(priors), holdouts)

    def densities(
        self, folds: list[Problem], thetas: np.ndarray, done: float = 0
    ) -> Job[np.ndarray]:
        values = np.array((yield from calling(Call(_Joint._at, self, thetas), SAMPLING, done)))
        # A held-out row may leave the matrix of all rows with no factor where a fold's has one.
        failed = ~np.isfinite(values).all(axis=1)
        values[failed] = yield from log_densities(folds, thetas[failed])
        return values

    def _at(self, theta: jax.Array) -> jax.Array:
        priors = jax.vmap(lambda prior: prior.log_density(theta))(self.priors)
        return self.holdouts.log_marginals(self.common.params(theta)) + priors
