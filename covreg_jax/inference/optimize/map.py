"""`cr.MAP`: the posterior's mode, with draws from the normal approximation there."""

from dataclasses import dataclass

import numpy as np

from covreg_jax.inference.evaluation import params_call
from covreg_jax.inference.optimize.modes import FINE, find_modes
from covreg_jax.inference.optimize.optimisers import laplace_draws
from covreg_jax.inference.plan import GRADIENT_COST, MODE, Plan
from covreg_jax.inference.problem import Draws, Problem, Sampler
from covreg_jax.runtime.jobs import Job
from covreg_jax.util.counts import check_counts

_LAST_GRADIENTS = 15


@dataclass(frozen=True, kw_only=True)
class MAP(Sampler):
    """The posterior's mode by BFGS, and draws from Laplace's approximation there.

    The mode is that of the unconstrained parameters, such as log variances, with β integrated out.

    Args:
        draws: From the normal approximation.
        starts: Of the optimiser. By default there are more where several modes are likely.

    Example:
        >>> cr.MAP(starts=20)
        MAP(draws=1000, starts=20)
    """

    draws: int = 1000
    starts: int | None = None

    def __post_init__(self) -> None:
        check_counts(self, draws=1, starts=1)

    @property
    def laplace_draws(self) -> int:
        return self.draws

    def seconds(self, plan: Plan, parameters: int) -> dict[str, float]:
        gradients = 0 if plan.pilot_rows else _LAST_GRADIENTS + parameters
        return {MODE: gradients * GRADIENT_COST * plan.likelihood_seconds}

    def sample(self, problem: Problem, random: np.random.Generator) -> Job[Draws]:
        prior = problem.posterior.prior
        soon = (params_call(prior, np.zeros((1, prior.size))),)
        best, *others = yield from find_modes(
            problem, random, starts=self.starts, tolerance=FINE, soon=soon
        )
        draws = yield from laplace_draws(problem, best, self.draws, random)
        if not others:
            return draws
        note = (
            f"The draws describe only the highest of {len(others) + 1} modes. The next is "
            f"{best.point.value - others[0].point.value:.1f} lower in log density, and "
            "cr.Adaptive samples them all."
        )
        return draws._replace(notes=(*draws.notes, note))
