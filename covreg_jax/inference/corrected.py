"""`cr.Corrected`: draws under Vecchia's likelihood, with its error measured and taken out.

The gap Δ(θ) to the exact log likelihood is small and smooth beside either. So kriging in θ predicts
it, from a covariance a² x'x'/d + b² exp(−|x − x'|²/2dℓ²), where x is θ in posterior sds. Each batch
is predicted before it is learned, which measures the error that is left.
"""

from dataclasses import dataclass, replace
from itertools import product

import jax
import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist
from scipy.special import softmax

from covreg_jax.covariances.params import Params
from covreg_jax.inference import evaluation
from covreg_jax.inference.approximation import with_error
from covreg_jax.inference.chains import collect, effective_draws
from covreg_jax.inference.evaluation import Density, densities, density, params_call
from covreg_jax.inference.importance import Adaptation, resampled, truncated
from covreg_jax.inference.modes import (
    SURROGATE_MARGIN,
    distinct,
    find_modes,
    learn_geometry,
    optimise,
    prepare_system,
    ranked,
)
from covreg_jax.inference.optimisers import Laplace, approximate, laplace_draws, maximise
from covreg_jax.inference.problem import CHECKING, SAMPLING, Draws, Plan, Problem, Sampler
from covreg_jax.inference.reparameterisation import along_ridge
from covreg_jax.inference.weighing import weighed_laplace
from covreg_jax.runtime.jobs import Job, ahead, concatenated, taken, together
from covreg_jax.solvers.vecchia.solver import Vecchia
from covreg_jax.util.counts import check_counts

_NEAR = 0.02  # to a mode, in log density
_LEARNABLE = 2.0  # the sd of an error in the log likelihood
_MOST_MODES = 8
_UNCHAINED_DRAWS, _FOR_CHAINS = 1000, 1.5  # the last times the ESS that is asked of chains
_ENOUGH = 4.0  # times √points: a worth that the few largest weights cannot feign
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

_BATCH = 16  # exact likelihoods
_SMALL_ERROR = 0.3  # in log density; importance weights with this sd lose a tenth of the draws
_LEVEL_VARIANCE = 100.0
_LINEAR_SHARES, _LENGTHS, _NUGGETS = (0.1, 1.0, 10.0), (0.5, 1.0, 2.0, 4.0), (1e-4, 1e-2, 0.1, 1.0)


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
        if not plan.corrections:
            return {SAMPLING: plan.points * plan.likelihood_seconds}
        points = min(_POINTS_PER_PARAMETER * plan.oversampling * parameters, plan.points)
        quick = points * (plan.surrogate or plan).likelihood_seconds
        return {SAMPLING: quick + plan.corrections * plan.likelihood_seconds}

    def reparameterised(self, problem: Problem) -> Problem:
        return along_ridge(problem, share=1.0) if problem.symmetry.has_sign_flip else problem

    def sample(self, problem: Problem, random: np.random.Generator) -> Job[Draws]:
        if not problem.plan.corrections:
            return (yield from weighed_laplace(problem, _LAPLACE_DRAWS, random))
        symmetry, plan = problem.symmetry, problem.plan
        rotations = symmetry.sign_unidentified and not symmetry.has_sign_flip
        pool, neighbors = yield from self._pool(problem, random, rotations)
        needed = effective_draws(problem)
        budget = np.inf if self.draws else plan.points
        if rotations or not (yield from pool.grow(plan.oversampling * needed, budget)):
            return (yield from self._by_laplace(problem, pool.quick, pool.modes[0], random))
        lengths: list[int] = []

        def extend(length: int) -> Job[Params]:
            if self.draws or lengths:  # each later call asks for more by this factor
                more = pool.effective * length / lengths[-1] if lengths else length * self.chains
                yield from pool.grow(more)
            lengths.append(length)
            if self.draws is None:  # as many as the pool is worth, so that their ESS is true
                length = min(int(pool.effective / self.chains) + 1, self.max_draws)
            return (yield from pool.chains(self.chains, length))

        mode, notes, doubts = None, [], []
        if self.draws is None and pool.effective < _FOR_CHAINS * needed:
            params = yield from pool.chains(1, _UNCHAINED_DRAWS)
            mode = yield from pool.mode()
            notes.append(
                f"They are resampled from points that are worth {pool.effective:.0f} independent "
                f"draws, so a mean is accurate to about {pool.effective**-0.5:.2f} of its sd. "
                "cr.Corrected(draws=250) goes on to 1,000."
            )
        else:
            params = yield from collect(extend, pool.quick, self.chains, self.draws, self.max_draws)
            if params.batch_size > 2 * pool.effective:
                doubts.append(
                    f"The draws are worth only {pool.effective:.0f} independent ones, "
                    f"whatever their ESS says. {_REMEDY} for more."
                )
        statistics = pool.statistics()
        note = (
            f"The draws are from Vecchia's approximation with {neighbors} neighbours, "
            f"corrected by {statistics['exact_likelihoods']} exact likelihoods."
        )
        draws = Draws(params, statistics, (note, *notes), mode, tuple(doubts))
        truth = "the exact one" if plan.solver.exact else f"that of {plan.solver!r}"
        return with_error(draws, statistics["likelihood_error"], "fresh draws", truth, _REMEDY)

    def _pool(
        self, exact: Problem, random: np.random.Generator, any_error: bool
    ) -> Job[tuple["Pool", int]]:
        """Around the modes, under the fewest neighbours whose error can be learned."""
        prior, plan = exact.posterior.prior, exact.plan.surrogate
        assert plan and (geometry := plan.solver.geometry(exact.sites))
        quick = prepare_system(replace(exact, plan=replace(plan, most_modes=_MOST_MODES)), geometry)
        blank = np.zeros((1, prior.size))
        job = learn_geometry(quick, geometry, random)
        quick, geometry = yield from ahead(job, params_call(prior, blank))
        rough, later = geometry.kernel_axes is not None, [exact.call(density, blank)]
        search = find_modes(quick, random, tolerance=_NEAR, margin=SURROGATE_MARGIN)
        modes = yield from ahead(search, *later, *[quick.call(density, blank)][rough:])
        # Under a rough kernel the fewest neighbours find the modes, but cannot weigh points.
        for attempt, times in enumerate((1, 2, 4)[rough:]):
            if times > 1:
                plan = replace(quick.plan, solver=Vecchia(times * self.neighbors))
                quick = prepare_system(replace(quick, plan=plan), geometry)
            if attempt:
                modes = yield from _refined(quick, modes)
            order = yield from ranked(exact, [mode.point for mode in modes])
            modes = [
                modes[k]._replace(point=modes[k].point._replace(value=v)) for k, v in order
            ] or modes
            pool = Pool(quick, exact, modes, exact.plan.corrections, random)
            if any_error or (yield from pool.first_error()) < _LEARNABLE:
                break
        return pool, times * self.neighbors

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


def _refined(quick: Problem, known: list[Laplace]) -> Job[list[Laplace]]:
    ends = yield from optimise(quick, [mode.point for mode in known], None, _NEAR)
    points = distinct(ends, quick.symmetry.sign_flip, SURROGATE_MARGIN)
    return (yield from together([approximate(quick, point) for point in points])) or known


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
        self.quick, self.modes, self._random = problem, modes, random
        self._adaptation = Adaptation(modes, problem.symmetry.sign_flip, _DF, _WIDTH)
        self._correction = Correction(problem, exact, modes, most_exact)
        self._centres = np.array([mode.point.theta for mode in modes])
        self._rounds: list[Density] = []

    @property
    def effective(self) -> float:
        weights = softmax(self._log_weights)
        return float(1 / (weights @ weights))

    @property
    def _log_weights(self) -> np.ndarray:
        return truncated(self._adaptation.log_weights)

    def first_error(self) -> Job[float]:
        """The sd of the quick likelihood's error, before any correction."""
        if len(self._centres) > 1:  # it may misjudge which mode is the highest
            yield from self._correction.learn(self._centres, final=False)
        yield from self._add_round(0.0)
        return self._correction.error

    def grow(self, effective: float, budget: float = np.inf) -> Job[bool]:
        """Until it is worth so many independent draws, or past a `budget` of points, a fair number.

        False if no mixture fits the posterior.
        """
        adaptation, correction = self._adaptation, self._correction
        while True:
            worth, count = self.effective, len(adaptation.points)
            share = max(worth / effective, min(count / budget, worth / (_ENOUGH * count**0.5)))
            if count > _TRIAL_POINTS and worth < _HOPELESS * count:
                return False
            if share < 1 and count < _MOST_POINTS:
                yield from self._add_round(share)
            elif correction.checked:
                return True
            else:
                yield from self._correct(1.0)

    def chains(self, count: int, length: int) -> Job[Params]:
        """Resampled systematically along the kernel's size, whose tail is the longest."""
        adaptation, prior, random = self._adaptation, self.quick.posterior.prior, self._random
        params = yield from evaluation.params_at(prior, adaptation.points)
        quantities = np.hstack([x.reshape(len(x), -1) for x in jax.tree.leaves(params)])
        kept = resampled(self._log_weights, self._sizes, quantities, (count, length), random)
        found = taken(concatenated(self._rounds), kept)
        normal = self._correction.beta_variates(
            random.standard_normal(found.conditional.shift.shape)
        )
        return taken(params, kept).replace(beta=evaluation.betas(prior, found.conditional, normal))

    def mode(self) -> Job[Params]:
        """The highest, as the quick likelihood places it."""
        point = self.modes[0].point
        params = yield from evaluation.params_at(self.quick.posterior.prior, point.theta)
        return params.replace(beta=point.beta)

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
        slices = self.quick.posterior.prior.slices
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
        count = max(_ROUND * self.quick.posterior.prior.size, _GROWTH * len(adaptation.points))
        thetas = adaptation.mixture.draws(int(count), self._random)
        found = yield from evaluation.densities(self.quick, thetas, "Sampling", share, 1)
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
        thetas = adaptation.resample(_BATCH, power, self._random)
        if power < 1 and adaptation.effective > _BATCH:
            candidates = adaptation.resample(int(adaptation.effective), 1.0, self._random)
            thetas = np.vstack([thetas[::2], correction.spread_out(candidates)])
        yield from correction.learn(thetas, final=power == 1)
        adaptation.shift(correction(adaptation.points) - before)


class Correction:
    """Called on points, it gives Δ there: at first zero."""

    def __init__(self, problem: Problem, exact: Problem, modes: list[Laplace], most: int) -> None:
        self._most_batches = max(most // _BATCH, 2)
        self._problems = (problem, exact)
        self._flip, top = problem.symmetry.sign_flip, modes[0]
        centres = np.array([mode.point.theta for mode in modes])
        facing = centres @ ((1 - self._flip) * top.point.theta) >= 0
        self._centres = np.where(facing[:, None], centres, centres * self._flip)
        self._laplace = top.root @ top.root.T
        self._thetas, self._gaps = np.empty((0, len(self._flip))), np.empty(0)
        self._beta_shifts: list[np.ndarray] = []
        self._beta_covariances: list[np.ndarray] = []
        self._batches, self.error, self.checked = 0, np.inf, False

    def __call__(self, thetas: np.ndarray) -> np.ndarray:
        if not len(self._gaps):
            return np.zeros(len(thetas))
        x = self._coordinates(thetas)
        found = self._level + _covariance(x, self._x, *self._shape) @ self._weights
        margin = self._gaps.std()  # far from all that was seen, a trend is not to be trusted
        return found.clip(self._gaps.min() - margin, self._gaps.max() + margin)

    @property
    def wants_more(self) -> bool:
        """Whether to learn a batch early. The last is kept for the final draws."""
        return self._batches < self._most_batches - 1 and self.error > _SMALL_ERROR

    def spread_out(self, candidates: np.ndarray) -> np.ndarray:
        """A batch of those farthest from all that is known, since a tail's weight rests on them."""
        points = self._aligned(np.vstack([candidates, self._thetas]))
        points = points @ np.linalg.inv(np.linalg.cholesky(np.cov(points.T) + self._laplace)).T
        new, known = points[: len(candidates)], points[len(candidates) :]
        gaps, chosen = cdist(new, np.vstack([known, new.mean(axis=0)])).min(axis=1), []
        for _ in range(min(_BATCH // 2, len(new))):
            chosen.append(int(gaps.argmax()))
            gaps = np.minimum(gaps, np.linalg.norm(new - new[chosen[-1]], axis=1))
        return candidates[chosen]

    def learn(self, thetas: np.ndarray, *, final: bool) -> Job[None]:
        """A `final` batch is drawn from the corrected posterior, and so may end the learning."""
        thetas = np.unique(thetas, axis=0)
        thetas = thetas[cdist(thetas, self._thetas).all(axis=1)]
        both = yield from together([densities(each, thetas, CHECKING) for each in self._problems])
        defined = np.isfinite(both[0].value) & np.isfinite(both[1].value)
        rough, exact = taken(both, defined)
        gaps = exact.value - rough.value
        self._batches += len(thetas) > _MOST_MODES or final
        if len(gaps) > 1:
            if len(gaps) > _BATCH / 2:
                self.error = float(np.std(gaps - self(rough.theta), ddof=1))
            self._thetas = np.vstack([self._thetas, rough.theta])
            self._gaps = np.append(self._gaps, gaps)
            self._fit()
            self._compare_beta(rough, exact)
        self.checked = final and (self.error <= _SMALL_ERROR or self._batches >= self._most_batches)

    def beta_variates(self, normal: np.ndarray) -> np.ndarray:
        """Standard normals, moved so that the approximate conditional of β gives the exact one."""
        if not self._beta_shifts:
            return normal
        shifts = np.array(self._beta_shifts)
        centred = shifts - shifts.mean(axis=0)
        covariance = np.mean(self._beta_covariances, axis=0) + centred.T @ centred / len(shifts)
        return shifts.mean(axis=0) + normal @ np.linalg.cholesky(covariance).T

    def statistics(self) -> dict[str, float]:
        return {"exact_likelihoods": len(self._gaps), "likelihood_error": self.error}

    def _aligned(self, thetas: np.ndarray) -> np.ndarray:
        """Of θ and its image under Γ → −Γ, the one that is nearer to a mode."""
        plain, flipped = (
            cdist(x, self._centres).min(axis=1) for x in (thetas, thetas * self._flip)
        )
        return np.where((plain <= flipped)[:, None], thetas, thetas * self._flip)

    def _coordinates(self, thetas: np.ndarray) -> np.ndarray:
        return (self._aligned(thetas) - self._middle) @ self._whitening

    def _fit(self) -> None:
        """Kriging, with the covariance's shape of highest likelihood."""
        aligned, (count, size) = self._aligned(self._thetas), self._thetas.shape
        self._middle, self._level = aligned.mean(axis=0), self._gaps.mean()
        scatter = (aligned - self._middle).T @ (aligned - self._middle)
        covariance = (scatter + size * self._laplace) / (count + size)
        self._whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T
        self._x, best = self._coordinates(self._thetas), -np.inf
        residual = self._gaps - self._level
        for linear, length, nugget in product(_LINEAR_SHARES, _LENGTHS, _NUGGETS):
            factor = cho_factor(
                _covariance(self._x, self._x, linear, length) + nugget * np.eye(count)
            )
            weights = cho_solve(factor, residual)
            square = max(residual @ weights, 1e-300)
            value = -np.log(np.diagonal(factor[0])).sum() - count / 2 * np.log(square)
            if value > best:
                best, self._shape, self._weights = value, (linear, length), weights

    def _compare_beta(self, rough: Density, exact: Density) -> None:
        """β's exact conditional, in the coordinates where the approximate one is standard."""
        approximate, true = (np.tril(each.conditional.chol) for each in (rough, exact))
        change = np.linalg.solve(true, approximate).mT
        moved = (change @ exact.conditional.shift[..., None])[..., 0]
        self._beta_shifts += list(moved - rough.conditional.shift)
        self._beta_covariances += list(change @ change.mT)


def _covariance(left: np.ndarray, right: np.ndarray, linear: float, length: float) -> np.ndarray:
    size = left.shape[1]
    local = np.exp(-cdist(left, right, "sqeuclidean") / (2 * size * length**2))
    return _LEVEL_VARIANCE + linear * left @ right.T / size + local
