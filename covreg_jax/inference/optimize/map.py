"""`cr.MAP`: the posterior's mode, with draws from the normal approximation there."""

from dataclasses import dataclass

import jax
import numpy as np
import scipy.linalg

from covreg_jax.covariances.params import Params
from covreg_jax.inference.optimize.mode import Laplace
from covreg_jax.inference.optimize.multistart import find_modes
from covreg_jax.inference.problem import Draws, Problem
from covreg_jax.priors.joint import Prior
from covreg_jax.runtime.jobs import Call, Job, Step
from covreg_jax.util.counts import check_counts


@dataclass(frozen=True, kw_only=True)
class MAP:
    """L-BFGS from several `starts`, then `draws` from Laplace's approximation.

    The mode is that of the unconstrained parameters, such as log variances, with β integrated out.
    """

    draws: int = 1000
    starts: int | None = None

    def __post_init__(self) -> None:
        check_counts(self, draws=1, starts=1)

    def sample(self, problem: Problem, random: np.random.Generator) -> Job[Draws]:
        best, *others = yield from find_modes(problem, random, starts=self.starts, tolerance=1e-5)
        draws = yield from laplace_draws(problem, best, self.draws, random)
        if not others:
            return draws
        note = (
            f"The draws describe only the highest of {len(others) + 1} modes. The next is "
            f"{best.point.value - others[0].point.value:.1f} lower in log density, and "
            "cr.Adaptive samples them all."
        )
        return draws._replace(notes=(*draws.notes, note))


def laplace_draws(
    problem: Problem, laplace: Laplace, count: int, random: np.random.Generator
) -> Job[Draws]:
    """Draws in opposite pairs, so that even the first few are centred on the mode."""
    point, size = laplace.point, len(laplace.root)
    half = random.standard_normal(((count + 1) // 2, size + len(point.beta)))
    normal = np.stack([half, -half], axis=1).reshape(-1, half.shape[1])[:count]
    normal = np.vstack([np.zeros_like(normal[0]), normal])
    offsets, prior = normal[:, :size] @ laplace.root.T, problem.posterior.prior
    noise = scipy.linalg.solve_triangular(
        point.conditional.root, normal[:, size:].T, lower=True, trans="T"
    )
    beta = point.beta + offsets @ laplace.beta_slopes.T + prior.beta_sd * noise.T
    params = yield from params_at(prior, point.theta + offsets)
    params = params.replace(beta=beta)
    statistics = {
        "log_posterior": float(point.value),
        "log_evidence": laplace.log_evidence,
        "gradients": laplace.evaluations,
    }
    doubts = (
        "The search for the mode did not end at a clear peak, so the Laplace intervals are "
        "rough. Use cr.Adaptive, or fewer terms.",
    ) * (not laplace.at_peak)
    draws = params.select((None, slice(1, None)))
    return Draws(draws, statistics, laplace.notes, params.select(0), doubts)


def params_at(prior: Prior, thetas: np.ndarray) -> Job[Params]:
    return (yield Step([Call(_params, prior, (thetas,))], "Drawing"))[0]


def _params(prior: Prior, thetas: jax.Array) -> Params:
    return jax.vmap(prior.params)(thetas)
