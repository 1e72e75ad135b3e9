"""`cr.Corrected`: draws under Vecchia's likelihood, with its error measured and taken out."""

from dataclasses import dataclass, replace

import jax
import numpy as np
from scipy.special import softmax

from covreg_jax.covariances.params import Params
from covreg_jax.inference import evaluation
from covreg_jax.inference.approximation import with_error
from covreg_jax.inference.corrected.correction import Correction
from covreg_jax.inference.evaluation import Density, density, params_call
from covreg_jax.inference.importance import Adaptation, resampled
from covreg_jax.inference.mcmc.chains import collect, effective_draws
from covreg_jax.inference.optimize.laplace import Laplace, approximate, laplace_draws
from covreg_jax.inference.optimize.modes import (
    SURROGATE_MARGIN,
    distinct,
    find_modes,
    optimise,
    ranked,
    surrogate_of,
)
from covreg_jax.inference.optimize.optimisers import maximise
from covreg_jax.inference.plan import Plan
from covreg_jax.inference.problem import Draws, Problem, Sampler
from covreg_jax.inference.progress import SAMPLING
from covreg_jax.inference.reparameterisation import along_ridge
from covreg_jax.runtime.jobs import Job, concatenated, taken, together, with_steps
from covreg_jax.solvers.vecchia.solver import Vecchia
from covreg_jax.util.counts import check_counts

_NEAR = 0.02  # to a mode, in log density
_LEARNABLE = 2.0  # the sd of an error in the log likelihood
_MOST_MODES = 8
_POINTS_PER_PARAMETER = 175  # for each unit of oversampling
_REMEDY = "Use sampler=cr.Adaptive()"
_LAPLACE_DRAWS, _MOST_REFINING = 1000, 40

# Of the proposal: with no random walks, its tails must cover the posterior's.
_DF, _WIDTH = 8.0, 1.3
# A point in a region that the mixture lacks outweighs all others until the next round has been
# there. So rounds are short: this many points for each dimension, or this share of the pool.
_ROUND, _GROWTH, _MOST_POINTS = 40, 0.05, 30_000
_TRIAL_POINTS, _HOPELESS = 6000, 0.02  # an efficiency at which to give up after so many
_POWERS = (0.7, 0.8)  # of the posterior that the proposal follows, at first and at last
_TILT, _TILTED_ODDS, _FARTHEST = 1.5, 0.5, 3.0  # the first and last in sds of the kernel's size


@dataclass(frozen=True, kw_only=True)
class Corrected(Sampler):
    """Adaptive importance sampling on a quick likelihood, corrected by a hundred or so exact ones.

    It is a normal response's default from 385 to 3,000 dependent rows. Each chain is resampled from
    its own share of the weighted points. The fit's notes give the error that is left.

    Args:
        draws: For each chain. By default it runs until it has converged.
        chains: Their number.
        max_draws: Where a run with no `draws` stops.
        neighbors: Of Vecchia's approximation, which is the quick likelihood. They are doubled,
            up to twice, if its error is too large to learn.

    Example:
        >>> cr.Corrected(neighbors=20).chains
        4
    """

    draws: int | None = None
    chains: int = 4
    max_draws: int = 2000
    neighbors: int = 10

    def __post_init__(self) -> None:
        check_counts(self, draws=1, chains=1, max_draws=1, neighbors=1)

    @property
    def quick_solver(self) -> Vecchia:
        return Vecchia(self.neighbors)

    def seconds(self, plan: Plan, parameters: int) -> dict[str, float]:
        points = _POINTS_PER_PARAMETER * plan.oversampling * parameters
        quick = points * (plan.surrogate or plan).likelihood_seconds
        return {SAMPLING: quick + plan.corrections * plan.likelihood_seconds}

    def sample(self, problem: Problem, random: np.random.Generator) -> Job[Draws]:
        symmetry, plan = problem.symmetry, problem.plan
        rotations = symmetry.sign_unidentified and not symmetry.has_sign_flip
        assert plan.surrogate is not None
        exact = along_ridge(problem, share=1.0) if symmetry.has_sign_flip else problem
        prior = exact.posterior.prior
        blank = np.zeros((1, prior.size))
        soon = (exact.call(density, blank), params_call(prior, blank))
        modes: list[Laplace] = []
        for neighbors in (self.neighbors, 2 * self.neighbors, 4 * self.neighbors):
            surrogate = replace(plan.surrogate, solver=Vecchia(neighbors), most_modes=_MOST_MODES)
            job = surrogate_of(replace(exact, plan=replace(plan, surrogate=surrogate)), random)
            quick = yield from with_steps(job, lambda step: step._replace(soon=soon))
            exact = replace(exact, start=quick.start)
            modes = yield from _modes(quick, modes, random)
            order = yield from ranked(exact, [mode.point for mode in modes])
            modes = [
                modes[k]._replace(point=modes[k].point._replace(value=v)) for k, v in order
            ] or modes
            pool = Pool(quick, exact, modes, plan.corrections, random)
            if rotations or (yield from pool.first_error()) < _LEARNABLE:
                break
        wanted = plan.oversampling * effective_draws(problem)
        if rotations or not (yield from pool.grow(wanted)):
            return (yield from self._by_laplace(exact, quick, modes[0], random))

        def extend(length: int) -> Job[Params]:
            yield from pool.grow(length * self.chains)
            if self.draws is None:  # as many as the pool is worth, so that their ESS is true
                length = min(int(pool.effective / self.chains) + 1, self.max_draws)
            return (yield from pool.chains(self.chains, length))

        params = yield from collect(extend, quick, self.chains, self.draws, self.max_draws)
        statistics = pool.statistics()
        note = (
            f"The draws are from Vecchia's approximation with {neighbors} neighbours, "
            f"corrected by {statistics['exact_likelihoods']} exact likelihoods."
        )
        draws = Draws(params, statistics, (note,))
        if params.batch_size > 2 * pool.effective:
            doubt = (
                f"The draws are worth only {pool.effective:.0f} independent ones, "
                f"whatever their ESS says. {_REMEDY} for more."
            )
            draws = draws._replace(doubts=(doubt,))
        return with_error(draws, statistics["likelihood_error"], "fresh draws", _REMEDY)

    def _by_laplace(
        self, exact: Problem, quick: Problem, mode: Laplace, random: np.random.Generator
    ) -> Job[Draws]:
        """At the exact mode, since the quick likelihood's error could not be learned."""
        (end,) = yield from maximise(
            exact, [mode.point.theta], mode.root, _NEAR, most=_MOST_REFINING
        )
        if np.isfinite(end.point.value):
            mode = mode._replace(point=end.point)
        draws = yield from laplace_draws(quick, mode, _LAPLACE_DRAWS, random)
        doubt = (
            "No mixture fits this posterior well, so the draws are Laplace's approximation at the "
            f"exact mode, with the curvature of Vecchia's likelihood. {_REMEDY}, which is exact "
            "and much slower, if the parameters' intervals matter."
        )
        return draws._replace(notes=(), doubts=(doubt,))


def _modes(quick: Problem, known: list[Laplace], random: np.random.Generator) -> Job[list[Laplace]]:
    """All that the exact likelihood might favour. Those `known` under a rougher one are refined."""
    ends = yield from optimise(quick, [mode.point for mode in known], None, _NEAR)
    if points := distinct(ends, quick.symmetry.sign_flip, SURROGATE_MARGIN):
        return (yield from together([approximate(quick, point) for point in points]))
    return (yield from find_modes(quick, random, tolerance=_NEAR, margin=SURROGATE_MARGIN))


class Pool:
    """A growing pool of weighted points, by adaptive importance sampling, and draws from it."""

    def __init__(
        self,
        problem: Problem,
        exact: Problem,
        modes: list[Laplace],
        most_exact: int,
        random: np.random.Generator,
    ) -> None:
        self._problem, self._random = problem, random
        self._adaptation = Adaptation(modes, problem.symmetry.sign_flip, _DF, _WIDTH)
        self._correction = Correction(problem, exact, modes, most_exact)
        self._centres = np.array([mode.point.theta for mode in modes])
        self._rounds: list[Density] = []

    @property
    def effective(self) -> float:
        return self._adaptation.effective

    def first_error(self) -> Job[float]:
        """The sd of the quick likelihood's error, before any correction."""
        if len(self._centres) > 1:  # it may misjudge which mode is the highest
            yield from self._correction.learn(self._centres, final=False)
        yield from self._add_round(0.0)
        return self._correction.error

    def grow(self, effective: float) -> Job[bool]:
        """Until it is worth so many independent draws. False if no mixture fits the posterior."""
        adaptation, correction = self._adaptation, self._correction
        while True:
            share, count = adaptation.effective / effective, len(adaptation.points)
            if count > _TRIAL_POINTS and adaptation.effective < _HOPELESS * count:
                return False
            if share < 1 and count < _MOST_POINTS:
                yield from self._add_round(share)
            elif correction.checked:
                return True
            else:
                yield from self._correct(1.0)

    def chains(self, count: int, length: int) -> Job[Params]:
        """Resampled systematically along the kernel's size, whose tail is the longest."""
        adaptation, prior, random = self._adaptation, self._problem.posterior.prior, self._random
        params = yield from evaluation.params_at(prior, adaptation.points)
        quantities = np.hstack([x.reshape(len(x), -1) for x in jax.tree.leaves(params)])
        kept = resampled(adaptation.log_weights, self._sizes, quantities, (count, length), random)
        found = taken(concatenated(self._rounds), kept)
        normal = self._correction.beta_variates(
            random.standard_normal(found.conditional.shift.shape)
        )
        return taken(params, kept).replace(beta=evaluation.betas(prior, found.conditional, normal))

    def statistics(self) -> dict[str, float]:
        failures = sum(int(np.isinf(each.value).sum()) for each in self._rounds)
        counts = {
            "likelihoods": len(self._adaptation.points),
            "failed_factorisations": failures,
            "importance_ess": self.effective,
        }
        return counts | self._correction.statistics()

    @property
    def _sizes(self) -> np.ndarray:
        slices = self._problem.posterior.prior.slices
        part = slices.get("psi") or slices.get("sigma2") or slice(0, 1)
        return self._adaptation.points[:, part.start]

    def _log_tilt(self) -> np.ndarray:
        """A third of the proposal goes to long ranges, where few points carry most of Ψ's sd."""
        weights = softmax(self._adaptation.log_weights)
        centred = self._sizes - weights @ self._sizes
        scores = centred / max(np.sqrt(weights @ centred**2), 1e-9)
        tilt = np.exp(_TILT * scores.clip(max=_FARTHEST))
        return np.log1p(_TILTED_ODDS * tilt / (weights @ tilt))

    def _add_round(self, share: float) -> Job[None]:
        adaptation, correction = self._adaptation, self._correction
        count = max(_ROUND * self._problem.posterior.prior.size, _GROWTH * len(adaptation.points))
        thetas = adaptation.mixture.draws(int(count), self._random)
        found = yield from evaluation.densities(self._problem, thetas, "Sampling", share, 1)
        self._rounds.append(found)
        adaptation.observe(thetas, found.value + correction(thetas))
        if correction.wants_more:
            yield from self._correct(_POWERS[0])
        power = float(np.interp(share, (0, 1), _POWERS))
        adaptation.refit(power, thetas[:0], found.value[:0], self._log_tilt())

    def _correct(self, power: float) -> Job[None]:
        """Learn from exact likelihoods at draws from posterior^`power`."""
        adaptation, correction = self._adaptation, self._correction
        before = correction(adaptation.points)
        thetas = adaptation.resample(correction.batch, power, self._random)
        if power < 1 and adaptation.effective > correction.batch:
            candidates = adaptation.resample(int(adaptation.effective), 1.0, self._random)
            thetas = np.vstack([thetas[::2], correction.spread_out(candidates)])
        yield from correction.learn(thetas, final=power == 1)
        adaptation.shift(correction(adaptation.points) - before)
