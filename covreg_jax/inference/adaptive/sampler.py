"""`cr.Adaptive`: many short Metropolis-Hastings chains, from a proposal that warm-up learns."""

from dataclasses import dataclass, replace

import numpy as np

from covreg_jax.inference import evaluation
from covreg_jax.inference.adaptive.correction import Correction
from covreg_jax.inference.adaptive.walkers import Walkers
from covreg_jax.inference.mcmc.chains import collect, effective_draws
from covreg_jax.inference.mcmc.nuts import NUTS
from covreg_jax.inference.optimize.laplace import Laplace
from covreg_jax.inference.optimize.mode import find_mode
from covreg_jax.inference.optimize.multistart import find_modes
from covreg_jax.inference.problem import Draws, Problem
from covreg_jax.inference.reparameterisation import along_ridge
from covreg_jax.runtime.jobs import Job
from covreg_jax.solvers.protocol import System
from covreg_jax.util.counts import check_counts

_DRAWS_PER_EFFECTIVE = 4  # as a rule
_POOR = 0.015  # an efficiency of importance sampling at which to give up for NUTS


@dataclass(frozen=True, kw_only=True)
class Adaptive:
    """The default sampler: exact Metropolis-Hastings, with likelihoods in wide batches.

    Each chain is the draws of several independent walkers, one after another, and all walkers
    take their steps together. A draw is kept every few steps, at a spacing that warm-up chooses.

    Args:
        draws: To keep for each chain. By default it runs until it has converged.
        warmup: Metropolis steps for each chain. By default it ends once the proposal is good.
        chains: Their number.
        max_draws: Where a run with no `draws` stops.

    Example:
        >>> cr.Adaptive(draws=500)
        Adaptive(draws=500, warmup=None, chains=4, max_draws=5000)
    """

    draws: int | None = None
    warmup: int | None = None
    chains: int = 4
    max_draws: int = 5000

    def __post_init__(self) -> None:
        check_counts(self, draws=1, warmup=0, chains=1, max_draws=1)

    def sample(self, problem: Problem, random: np.random.Generator) -> Job[Draws]:
        return self._sample(problem, random)

    def _sample(
        self, problem: Problem, random: np.random.Generator, exact: System | None = None
    ) -> Job[Draws]:
        """With an `exact` system, the problem's own likelihood is corrected toward that one's."""
        if problem.symmetry.has_sign_flip:
            problem = along_ridge(problem)
        elif problem.symmetry.sign_unidentified:
            laplace = yield from find_mode(problem, random)
            return (yield from self._by_gradients(problem, laplace, random))
        prior = problem.posterior.prior
        blank = np.zeros((1, prior.size))
        soon = (problem.call(evaluation.density, blank), evaluation.params_call(prior, blank))
        search = replace(problem, by_differences=problem.plan.by_differences)
        modes = yield from find_modes(search, random, thorough=problem.stopping is None, soon=soon)
        correction = Correction(problem, exact, modes) if exact else None
        each = -(-problem.plan.walkers // self.chains)
        each = min(each, self.draws or each)
        walkers = Walkers(problem, modes, self.chains, each, random, correction)
        wanted = _DRAWS_PER_EFFECTIVE * effective_draws(problem)
        efficiency = yield from walkers.warm_up(
            None if self.warmup is None else self.warmup * self.chains,
            self.draws * self.chains if self.draws else wanted,
        )
        if self.warmup is None and efficiency < _POOR:
            return (yield from self._by_gradients(problem, modes[0], random))
        params = yield from collect(
            walkers.extend, problem, chains=self.chains, draws=self.draws, max_draws=self.max_draws
        )
        gradients = sum(mode.evaluations for mode in modes)
        statistics = walkers.statistics() | {"gradients": gradients}
        return Draws(params, statistics | (correction.statistics() if correction else {}))

    def _by_gradients(
        self, problem: Problem, laplace: Laplace, random: np.random.Generator
    ) -> Job[Draws]:
        nuts = NUTS(
            draws=self.draws, warmup=self.warmup, chains=self.chains, max_draws=self.max_draws
        )
        draws = yield from nuts.sample_from(problem, laplace, random)
        note = "No mixture fits this posterior well, so the adaptive sampler used NUTS moves."
        return draws._replace(notes=(note, *draws.notes))
