"""`cr.Corrected`: draws under Vecchia's likelihood, with its error measured and taken out."""

from dataclasses import dataclass, replace

import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.inference.corrected.pool import Pool
from covreg_jax.inference.evaluation import density, params_call
from covreg_jax.inference.exact_check import with_error
from covreg_jax.inference.mcmc.chains import collect, effective_draws
from covreg_jax.inference.optimize.bfgs import maximise
from covreg_jax.inference.optimize.geometry_fit import surrogate_of
from covreg_jax.inference.optimize.laplace import Laplace, approximate, laplace_draws
from covreg_jax.inference.optimize.mode import optimise
from covreg_jax.inference.optimize.multistart import (
    SURROGATE_MARGIN,
    distinct,
    find_modes,
    ranked,
)
from covreg_jax.inference.problem import Draws, Problem
from covreg_jax.inference.reparameterisation import along_ridge
from covreg_jax.runtime.jobs import Job, together, with_steps
from covreg_jax.solvers.vecchia.solver import Vecchia
from covreg_jax.util.counts import check_counts

_NEAR = 0.02  # to a mode, in log density
_LEARNABLE = 2.0  # the sd of an error in the log likelihood
_MOST_MODES = 8
_REMEDY = "Use sampler=cr.Adaptive()"
_LAPLACE_DRAWS, _MOST_REFINING = 1000, 40


@dataclass(frozen=True, kw_only=True)
class Corrected:
    """Adaptive importance sampling on a quick likelihood, corrected by a hundred or so exact ones.

    It is the default from about 500 to 3,000 dependent rows. Each chain is resampled from its own
    share of the weighted points. The fit's notes give the error that is left.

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
            pool = Pool(quick, exact, modes, plan.exact_checks, random)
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

        params = yield from collect(
            extend, quick, chains=self.chains, draws=self.draws, max_draws=self.max_draws
        )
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
