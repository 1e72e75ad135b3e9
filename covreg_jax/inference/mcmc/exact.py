"""`cr.Exact`: the posterior of a family's parameters and field, with nothing approximated."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.errors import CovregError
from covreg_jax.inference.evaluation import params_at
from covreg_jax.inference.mcmc.chains import collect, in_chunks, key_from, raw_key
from covreg_jax.inference.optimize.multistart import find_modes
from covreg_jax.inference.posterior import Posterior
from covreg_jax.inference.problem import Draws, Problem
from covreg_jax.runtime.jobs import Job, calling, stacked
from covreg_jax.solvers.latent.exact import Reference
from covreg_jax.solvers.latent.propagation import LatentModel, propagate
from covreg_jax.solvers.protocol import Solver
from covreg_jax.util.counts import check_counts

_CHUNK, _THINNING, _WARMUP = 25, 2, 200
_SLICES = 2  # of the field, after each proposal for θ
_DF, _WIDTH, _WALK_SHARE = 5.0, 1.1, 0.3
_TOLERANCE = 1e-2  # of the approximation, which only sets the coordinates


@dataclass(frozen=True, kw_only=True)
class Exact:
    """For a family other than the normal: MCMC on the whole latent field, as a check on small data.

    Metropolis-Hastings moves the parameters, and elliptical slice sampling moves β and the field.
    Expectation propagation only gives the coordinates. Predictions draw the field in the same way.

    Args:
        draws: For each chain. By default it runs until it has converged, or to `max_draws`.
        warmup: The draws before them, from which the proposal is learned. By default 200.
        chains: Their number.
        max_draws: The most for each chain, if `draws` is not given.

    Example:
        >>> cr.Exact(draws=500).chains
        4
    """

    draws: int | None = None
    warmup: int | None = None
    chains: int = 4
    max_draws: int = 5000

    samples_field: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_counts(self, draws=1, warmup=0, chains=1, max_draws=1)

    def check_solver(self, solver: Solver) -> None:
        if not solver.exact:
            raise CovregError(
                f"cr.Exact draws the whole field from its dense covariance, not from {solver!r}. "
                "Give solver=cr.Dense(), on a few hundred rows."
            )

    def sample(self, problem: Problem, random: np.random.Generator) -> Job[Draws]:
        if not problem.structure.family.latent:
            raise CovregError(
                "cr.Exact checks the approximation for other families. For a normal response "
                "cr.Adaptive is exact already."
            )
        prior, (mode, *_) = problem.posterior.prior, (yield from find_modes(problem, random))
        centre, root = mode.point.theta, mode.root
        size = len(prior.beta_mean) + len(problem.posterior.system.response)
        state = (np.tile(centre, (self.chains, 1)), np.zeros((self.chains, size)))
        accepted: list[np.ndarray] = []

        def run(*progress: Any) -> Job[_Record]:
            nonlocal state
            moves = stacked([(centre, root, raw_key(random)) for _ in range(self.chains)])
            state, record = yield from calling(problem.call(_run_chunk, (state, moves)), *progress)
            return record

        def advance(done: int, total: int) -> Job[Params]:
            record = yield from run("Sampling", done, total)
            accepted.append(record.accepted)
            params = (yield from params_at(prior, record.theta)).replace(beta=record.beta)
            return params.select(np.s_[:, : total - done])

        warmup, seen = _WARMUP if self.warmup is None else self.warmup, []
        for done in range(0, warmup, _CHUNK):
            seen.append((yield from run("Warming up", done, warmup)).theta.reshape(-1, prior.size))
            centre, root = _fitted(np.concatenate(seen), mode.point.theta, mode.root)
        params = yield from collect(
            in_chunks(advance),
            problem,
            chains=self.chains,
            draws=self.draws,
            max_draws=self.max_draws,
        )
        return Draws(params, {"acceptance": float(np.mean(accepted))})


class _Record(NamedTuple):
    theta: Any
    beta: Any
    accepted: Any


def _fitted(thetas: np.ndarray, mode: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, ...]:
    """The draws' mean and the root of their covariance, pulled toward Laplace's while few."""
    share = len(thetas) / (len(thetas) + 10 * len(mode))
    covariance = share * np.cov(thetas.T, ddof=0) + (1 - share) * root @ root.T
    return share * thetas.mean(axis=0) + (1 - share) * mode, np.linalg.cholesky(covariance)


def _run_chunk(posterior: Posterior, item: tuple) -> tuple[tuple, _Record]:
    (theta, u), (centre, root, raw) = item
    prior, size = posterior.prior, len(theta)
    system: Any = posterior.system
    family, inverse = system.structure.family, jnp.linalg.inv(_WIDTH * root)

    @jax.jit
    def at(theta: jax.Array) -> tuple[Reference, jax.Array]:
        model = LatentModel.of(system, prior.params(theta), prior)
        constant = jnp.where(model.used, family.constant(model.observations), 0.0).sum()
        reference = Reference.of(system, model, propagate(system, model, _TOLERANCE))
        return reference, constant + prior.log_density(theta)

    def log_proposal(theta: jax.Array) -> jax.Array:
        return -(_DF + size) / 2 * jnp.log1p(jnp.sum((inverse @ (theta - centre)) ** 2) / _DF)

    def step(carried: tuple, number: jax.Array) -> tuple[tuple, _Record]:
        """Step 0 proposes the chain's own point, and so only builds its approximation."""
        (theta, reference, rest, weight), u = carried
        keys = jax.random.split(jax.random.fold_in(key_from(raw), number), 3 + _SLICES)
        normal, uniform = (
            jax.random.normal(keys[0], (size + int(_DF),)),
            jax.random.uniform(keys[1]),
        )
        walking, move = uniform < _WALK_SHARE, root @ normal[:size]
        free = centre + _WIDTH * move / jnp.sqrt(jnp.mean(normal[size:] ** 2))
        trial = jnp.where(walking, theta + 2 / np.sqrt(size) * move, free)
        trial = jnp.where(number == 0, theta, trial)
        new = (trial, *(found := at(trial)), found[0].log_weight(family, u))
        hastings = jnp.where(walking, 0.0, log_proposal(theta) - log_proposal(trial))
        gain = new[2] + new[3] - rest - weight + hastings
        accepted = (number == 0) | (gain > -jax.random.exponential(keys[2]))
        old = (theta, reference, rest, weight)
        theta, reference, rest, weight = jax.tree.map(lambda *x: jnp.where(accepted, *x), new, old)
        u, weight = jax.lax.fori_loop(
            0, _SLICES, lambda k, x: reference.sliced(family, *x, keys[3 + k]), (u, weight)
        )
        beta = prior.beta_mean + prior.beta_sd * reference.coefficients(u)
        return ((theta, reference, rest, weight), u), _Record(theta, beta, accepted)

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(at, theta))
    start = ((theta, *blank, jnp.zeros(())), u)
    (last, u), record = jax.lax.scan(step, start, jnp.arange(_THINNING * _CHUNK + 1))
    return (last[0], u), jax.tree.map(lambda x: x[_THINNING::_THINNING], record)
