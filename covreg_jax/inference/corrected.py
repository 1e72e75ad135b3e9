"""`cr.Corrected`: importance sampling, with fewer points as the rows grow."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.inference.adaptive import Adaptive
from covreg_jax.inference.approximation import with_error
from covreg_jax.inference.chains import collect, effective_draws
from covreg_jax.inference.correction import MOST_MODES, Correction, NoCorrection
from covreg_jax.inference.evaluation import density, params_call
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
from covreg_jax.inference.pool import Pool
from covreg_jax.inference.problem import SAMPLING, Draws, Plan, Problem, Sampler
from covreg_jax.inference.reparameterisation import along_ridge
from covreg_jax.inference.weighing import weighed_laplace
from covreg_jax.priors.joint import Prior
from covreg_jax.runtime.jobs import Job, ahead, together
from covreg_jax.solvers.vecchia.solver import Vecchia
from covreg_jax.util.counts import check_counts

_NEAR = 0.02  # to a mode, in log density
_LEARNABLE = 2.0  # the sd of an error in the log likelihood
_FOR_CONVERGENCE = 1.5  # times the ESS that is asked of chains
_POINTS_PER_PARAMETER = 175  # for each unit of oversampling
_REMEDY = "Use sampler=cr.Adaptive()"
_LAPLACE_DRAWS, _MOST_REFINING = 1000, 40


@dataclass(frozen=True, kw_only=True)
class Corrected(Sampler):
    """Adaptive importance sampling on a quick likelihood, corrected by a few dozen exact ones.

    It is the default for a normal response from 321 to 10,000 rows, and for another family up to
    320. Each chain is resampled from its own share of the weighted points. Beyond 3,000 rows the
    few points that are affordable correct Laplace's approximation. The notes give the error left.

    Args:
        draws: For each chain. By default it runs until it has converged, or has spent its points.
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
        points = min(points, plan.points) if plan.corrections or plan.pilot_rows else points
        quick = points * (plan.surrogate or plan).likelihood_seconds
        return {SAMPLING: quick + plan.corrections * plan.likelihood_seconds}

    def reparameterised(self, problem: Problem) -> Problem:
        return along_ridge(problem, share=1.0) if problem.symmetry.has_sign_flip else problem

    def sample(self, problem: Problem, random: np.random.Generator) -> Job[Draws]:
        if problem.plan.pilot_rows and not problem.plan.corrections:
            return (yield from weighed_laplace(problem, _LAPLACE_DRAWS, random))
        symmetry, plan = problem.symmetry, problem.plan
        rotations = symmetry.sign_unidentified and not symmetry.has_sign_flip
        if plan.corrections:
            pool = yield from self._corrected_pool(problem, random, rotations)
        else:
            pool = yield from _own_pool(problem, random)
        needed = effective_draws(problem)
        budget = plan.points if plan.corrections and not self.draws else np.inf
        if rotations or not (yield from pool.grow(plan.oversampling * needed, budget)):
            if plan.corrections:
                return (yield from self._by_laplace(problem, pool.quick, pool.modes[0], random))
            plain = problem.with_prior(Prior(**problem.posterior.prior.own_fields()))
            return (yield from Adaptive().sample(replace(plain, start=None), random))
        lengths: list[int] = []

        def extend(length: int) -> Job[Params]:
            if self.draws or lengths:  # each later call asks for more by this factor
                more = pool.effective * length / lengths[-1] if lengths else length * self.chains
                yield from pool.grow(more)
            lengths.append(length)
            if self.draws is None:  # as many as the pool is worth, so that their ESS is true
                length = min(int(pool.effective / self.chains) + 1, self.max_draws)
            return (yield from pool.chains(self.chains, length))

        notes, doubts = [], []
        if short := self.draws is None and pool.effective < _FOR_CONVERGENCE * needed:
            params = yield from extend(0)
            notes.append(
                f"To bound the time, sampling stopped at the worth of {pool.effective:.0f} "
                f"independent draws, so a mean is accurate to about {pool.effective**-0.5:.2f} "
                "of its sd. cr.Corrected(draws=250) goes on to 1,000."
            )
        else:
            params = yield from collect(extend, pool.quick, self.chains, self.draws, self.max_draws)
        if params.batch_size > 2 * pool.effective:
            doubts.append(
                f"The draws are worth only {pool.effective:.0f} independent ones, "
                f"whatever their ESS says. {_REMEDY} for more."
            )
        statistics = pool.statistics() | ({"stopped_short": 1} if short else {})
        draws = Draws(params, statistics, tuple(notes), doubts=tuple(doubts))
        if not plan.corrections:
            return draws
        note = (
            f"The likelihood in the weights is that of {pool.quick.plan.solver!r}, corrected by "
            f"{statistics['exact_likelihoods']} exact likelihoods."
        )
        draws = draws._replace(notes=(*notes, note))
        truth = "the exact one" if plan.solver.exact else f"that of {plan.solver!r}"
        return with_error(draws, statistics["likelihood_error"], "fresh draws", truth, _REMEDY)

    def _corrected_pool(
        self, exact: Problem, random: np.random.Generator, any_error: bool
    ) -> Job[Pool]:
        """Around the modes, under the fewest neighbours whose error can be learned."""
        prior, plan = exact.posterior.prior, exact.plan.surrogate
        assert plan is not None
        geometry: Any = plan.solver.geometry(exact.sites)
        quick = prepare_system(replace(exact, plan=replace(plan, most_modes=MOST_MODES)), geometry)
        blank = np.zeros((1, prior.size))
        job = learn_geometry(quick, geometry, random)
        quick, geometry = yield from ahead(job, params_call(prior, blank))
        rough = geometry.kernel_axes is not None
        later = [each.call(density, blank) for each in ([exact] if rough else [exact, quick])]
        search = find_modes(quick, random, tolerance=_NEAR, margin=SURROGATE_MARGIN)
        modes = yield from ahead(search, *later)
        # Under a rough kernel the fewest neighbours find the modes, but cannot weigh points.
        for attempt, times in enumerate((2, 4) if rough else (1, 2, 4)):
            if times > 1:
                plan = replace(quick.plan, solver=Vecchia(times * self.neighbors))
                quick = prepare_system(replace(quick, plan=plan), geometry)
            if attempt:
                modes = yield from _refined(quick, modes)
            order = yield from ranked(exact, [mode.point for mode in modes])
            modes = [
                modes[k]._replace(point=modes[k].point._replace(value=v)) for k, v in order
            ] or modes
            pool = Pool(quick, modes, random, Correction(quick, exact, modes))
            if any_error or (yield from pool.first_error()) < _LEARNABLE:
                break
        return pool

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


def _own_pool(problem: Problem, random: np.random.Generator) -> Job[Pool]:
    """Where the fit's own likelihood is the quickest."""
    blank = np.zeros((1, problem.posterior.prior.size))
    later = (problem.call(density, blank), params_call(problem.posterior.prior, blank))
    search = find_modes(problem, random, thorough=True, tolerance=_NEAR)
    return Pool(problem, (yield from ahead(search, *later)), random, NoCorrection())


def _refined(quick: Problem, known: list[Laplace]) -> Job[list[Laplace]]:
    ends = yield from optimise(quick, [mode.point for mode in known], None, _NEAR)
    points = distinct(ends, quick.symmetry.sign_flip, SURROGATE_MARGIN)
    return (yield from together([approximate(quick, point) for point in points])) or known
