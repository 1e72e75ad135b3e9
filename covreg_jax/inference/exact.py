"""`cr.Exact`: the posterior of a family's parameters and field, with nothing approximated."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.inference.chains import MCMC, Chains, key_from
from covreg_jax.inference.evaluation import params_at
from covreg_jax.inference.modes import find_modes
from covreg_jax.inference.optimisers import Laplace
from covreg_jax.inference.problem import Draws, Need, Posterior, Problem
from covreg_jax.runtime.jobs import Call, Job, stacked
from covreg_jax.solvers.latent.conditioning import Reference
from covreg_jax.solvers.latent.dense import DenseLatent
from covreg_jax.solvers.latent.propagation import LatentModel, propagate

_CHUNK, _THINNING, _WARMUP = 25, 2, 200
_SLICES = 2  # of the field, after each proposal for θ
_DF, _WIDTH, _WALK_SHARE = 5.0, 1.1, 0.3
_TOLERANCE = 1e-2  # of the approximation, which only sets the coordinates


@dataclass(frozen=True, kw_only=True)
class Exact(MCMC):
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

    samples_field: ClassVar[bool] = True

    @property
    def needs(self) -> dict[Need, str]:
        return {
            Need.DENSE: "cr.Exact draws the whole field from its dense covariance, not from "
            "{solver}. Give solver=cr.Dense(), on a few hundred rows.",
            Need.NOT_NORMAL: "cr.Exact checks the approximation for other families. For a normal "
            "response cr.Adaptive is exact already.",
        }

    def sample(self, problem: Problem, random: np.random.Generator) -> Job[Draws]:
        mode, *_ = yield from find_modes(problem, random)
        size = len(mode.point.beta) + len(problem.posterior.system.response)
        state = (np.tile(mode.point.theta, (self.chains, 1)), np.zeros((self.chains, size)))
        proposal = (mode.point.theta, mode.root)
        chains = _Chains(problem, state, [random] * self.chains, _CHUNK, mode, proposal)
        warmup = _WARMUP if self.warmup is None else self.warmup
        return (yield from chains.run(replace(self, warmup=-(-warmup // _CHUNK) * _CHUNK)))


class _Record(NamedTuple):
    theta: Any
    beta: Any
    accepted: Any


@dataclass(eq=False)
class _Chains(Chains[_Record]):
    """Every chunk has the full length."""

    mode: Laplace
    proposal: tuple[np.ndarray, np.ndarray]  # a centre, and a square root of the covariance

    def call(self, keys: np.ndarray, counts: np.ndarray, adapted: float) -> Call:
        moves = (*stacked([self.proposal] * len(keys)), keys)
        return self.problem.call(_run_chunk, (self.state, moves))

    def adapt(self, records: list[_Record], done: int, total: int) -> None:
        """To the draws' mean and covariance, shrunk toward Laplace's while they are few."""
        mode, root = self.mode.point.theta, self.mode.root
        thetas = np.concatenate([record.theta.reshape(-1, len(mode)) for record in records])
        share = len(thetas) / (len(thetas) + 10 * len(mode))
        covariance = share * np.cov(thetas.T, ddof=0) + (1 - share) * root @ root.T
        centre = share * thetas.mean(axis=0) + (1 - share) * mode
        self.proposal = (centre, np.linalg.cholesky(covariance))

    def params(self, record: _Record) -> Job[Params]:
        params = yield from params_at(self.problem.posterior.prior, record.theta)
        return params.replace(beta=record.beta)

    def result(self, params: Params, warmup: list[_Record], record: _Record) -> Draws:
        return Draws(params, {"acceptance": float(record.accepted.mean())})


def _run_chunk(posterior: Posterior, item: tuple) -> tuple[tuple, _Record]:
    (theta, u), (centre, root, raw) = item
    prior, size = posterior.prior, len(theta)
    system = cast(DenseLatent, posterior.system)
    family, inverse = system.structure.family, jnp.linalg.inv(_WIDTH * root)

    @jax.jit
    def at(theta: jax.Array) -> tuple[Reference, jax.Array]:
        model = LatentModel.of(system, prior.params(theta), prior.beta)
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
        beta = prior.beta_mean + prior.beta.sds(prior.params(theta)) * reference.coefficients(u)
        return ((theta, reference, rest, weight), u), _Record(theta, beta, accepted)

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(at, theta))
    start = ((theta, *blank, jnp.zeros(())), u)
    (last, u), record = jax.lax.scan(step, start, jnp.arange(_THINNING * _CHUNK + 1))
    return (last[0], u), jax.tree.map(lambda x: x[_THINNING::_THINNING], record)
