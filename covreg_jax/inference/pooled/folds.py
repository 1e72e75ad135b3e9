"""Each fold's own posterior, by importance sampling from a proposal that the folds learn together.

The other folds decide only where points are proposed. A fold's weights hold its training rows and
its priors, and nothing else. Where one factorisation gives every fold's density they share the
points too, until few are short of draws. Each that is short then goes on by itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np

from covreg_jax.families.gaussian import mean_columns
from covreg_jax.inference.evaluation import betas
from covreg_jax.inference.pooled.coordinates import MappedPrior, evaluated, in_common, log_densities
from covreg_jax.inference.pooled.modes import Modes, shared_modes
from covreg_jax.inference.pooled.pool import Pool, Sample
from covreg_jax.inference.problem import Draws, Problem
from covreg_jax.inference.progress import SAMPLING
from covreg_jax.inference.reparameterisation import along_ridge
from covreg_jax.priors.joint import Prior
from covreg_jax.runtime.jobs import Call, Job, calling, stacked, together
from covreg_jax.solvers.dense.holdouts import DenseHoldouts

_CHAINS, _EFFECTIVE = 4, 0.65  # the share of its draws that a fold's sample must be worth
_MOST_SHARED, _MOST_OWN = 1500, 1000  # points, for each dimension
_SAVING = 2.0  # the least, since a proposal that serves one fold serves it better
_ROUNDING = 0.05  # in log density
_PROBES = 16  # points at which the shared densities are first checked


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
            own = pool.of_one(k) if k in samples else Pool(modes.of_fold(k), pool.sign_flip, 1)
            sample = yield from _sample_by_itself(own, folds[k], randoms[k])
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
    if whole.structure.family.latent or len(modes.alike) < fewest:
        return {}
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
        columns = [mean_columns(f.sites, f.response, f.posterior.prior, np) for f in folds]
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
