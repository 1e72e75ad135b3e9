"""The evidence lower bound of a normal approximation q to θ's posterior, and steps that raise it.

    ELBO = E_q log p(z | θ) + E_q log p(θ)/N(θ; 0, I) − KL(q ‖ N(0, I))

Most priors are standard normal in θ, so the middle term is mostly zero and the last is exact. The
few overall parameters are correlated in q, and the many coefficients are independent.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Float

from covreg_jax.covariances.sites import Sites
from covreg_jax.families.gaussian import integrated, mean_columns
from covreg_jax.inference.chains import key_from
from covreg_jax.inference.problem import Posterior, Problem
from covreg_jax.priors.blocks import LogNormalPsi, Positive, Weights
from covreg_jax.priors.joint import Prior
from covreg_jax.priors.penalties import smoothing
from covreg_jax.runtime.machine import cores, is_batched
from covreg_jax.runtime.private_jax import core_mesh
from covreg_jax.solvers.vecchia.minibatch import Minibatches

_MOST_CORRELATED = 48
_FIRST_SDS = (0.1, 0.4, 0.01)  # of overall parameters, of coefficients, and of a function's weights
_MOST_CORES = 4  # each has a few blocks, and more would wait for each other
_PACE = 0.25  # of the steps in each λ, since the first level to grow would silence the others
_MEMORY = 50  # the steps over which the mean's Gram matrix is averaged


class Normal(NamedTuple):
    """θ = T(mean + sd ⊙ (I + N)ε) for standard normal ε, where N is strictly lower triangular.

    N and T act on the overall parameters alone.
    """

    mean: Any
    log_sd: Any
    lower: Any


class State(NamedTuple):
    q: Normal
    optimiser: Any
    gram: Any  # a running mean of the minibatches' estimates
    seen: Any  # their number


class Chunk(NamedTuple):
    state: State
    average: Normal  # over its steps
    elbo: Any  # by row, likewise
    failures: Any  # the steps that had no finite gradient, and were skipped


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Objective:
    prior: Prior
    system: Any  # or its `Minibatches`
    overall: Any  # the places in θ of those parameters
    ridge: Any  # T, by which a step in the range takes the variance along the ridge of the two
    optimizer: optax.GradientTransformation = field(metadata={"static": True})

    @classmethod
    def of(cls, problem: Problem, optimizer: Any, batch: int | None) -> "Objective":
        prior, system = problem.posterior.prior, cast(Any, problem.posterior.system)
        overall = np.flatnonzero(_first_sds(prior) == _FIRST_SDS[0])[-_MOST_CORRELATED:]
        ridge, variance, psi = np.eye(len(overall)), *map(prior.blocks.get, ("sigma2", "psi"))
        if isinstance(variance, Positive) and isinstance(psi, LogNormalPsi):
            rows, columns = (overall == prior.slices[name].start for name in ("sigma2", "psi"))
            smoothness = min(problem.structure.smoothness or 0.5, 2.5)
            ridge += np.outer(rows, columns) * smoothness * psi.level / variance.spread
        if batch:  # a fit with `group_sizes` is one of many, which share the devices already
            mesh = _all_devices() if problem.group_sizes is None else None
            system = Minibatches.of(system, batch, mesh)
        return cls(prior, system, overall, ridge, optimizer)

    def start(self, theta: np.ndarray) -> State:
        """At this θ, but with a function's own weights."""
        theta, size = theta.copy(), len(self.overall)
        for name, block in self.prior.blocks.items():
            if isinstance(block, Weights):
                theta[self.prior.slices[name]] = block.locate(block.typical)
        theta[self.overall] = np.linalg.solve(self.ridge, theta[self.overall])
        q = Normal(theta, np.log(_first_sds(self.prior)), np.zeros((size, size)))
        gram = np.zeros((len(self.prior.beta_sd) + 1,) * 2)
        return State(q, jax.device_get(self.optimizer.init(q)), gram, np.zeros(()))

    def theta(self, q: Normal, normal: Float[Array | np.ndarray, "*draws p"], xp: Any = jnp) -> Any:
        """From standard normals, in JAX or in NumPy."""
        plain = q.mean + xp.exp(q.log_sd) * normal
        moved = self.ridge @ q.mean[self.overall] + normal[..., self.overall] @ self._root(q, xp).T
        if xp is jnp:
            return plain.at[..., self.overall].set(moved)
        plain[..., self.overall] = moved
        return plain

    def elbo(self, q: Normal, state: State, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        """An estimate for each row, and the next running Gram matrix."""
        first, second = jax.random.split(key)
        theta = self.theta(q, jax.random.normal(first, q.mean.shape))
        likelihood, gram = self._log_marginal(theta, state, second)
        variances = jnp.exp(2 * q.log_sd).at[self.overall].set((self._root(q) ** 2).sum(axis=1))
        squares = theta**2 - self.theta(q, jnp.zeros_like(theta)) ** 2 - variances
        entropy = q.log_sd.sum() + len(theta) * (1 + np.log(2 * np.pi)) / 2
        total = likelihood + self.prior.log_density(theta) + squares.sum() / 2 + entropy
        return total / getattr(self.system, "system", self.system).sites.mask.sum(), gram

    def _log_marginal(self, theta: jax.Array, state: State, key: jax.Array) -> tuple[Any, Any]:
        """log p(z | θ) is F(G) for the Gram matrix G of the mean's columns and the response.

        F is not linear, so a minibatch's G enters by F(Ḡ) + F′(Ḡ)(G − Ḡ), about the running mean.
        """
        params, beta = self.prior.params(theta), self.prior.beta
        if not isinstance(self.system, Minibatches):
            return Posterior(self.prior, self.system).log_marginal(params)[0], state.gram

        def columns(sites: Sites, response: jax.Array) -> jax.Array:
            return mean_columns(sites, response, beta)

        def value(gram: jax.Array, factors: Any) -> jax.Array:
            return integrated(self.system.system, jnp.zeros(()), gram, factors)[0]

        log_det, gram = self.system.gram(params, columns, key)
        share, factors = 1 / jnp.minimum(state.seen + 1, _MEMORY), beta.factors(params)
        mean = jax.lax.stop_gradient(state.gram + share * (gram - state.gram))
        slope = jax.grad(value)(mean, jax.lax.stop_gradient(factors))
        return value(mean, factors) + jnp.sum(slope * (gram - mean)) - log_det / 2, mean

    def _root(self, q: Normal, xp: Any = jnp) -> Any:
        lower = xp.eye(len(q.lower)) + xp.tril(q.lower, -1)
        return self.ridge @ (xp.exp(q.log_sd[self.overall])[:, None] * lower)


def _all_devices() -> Mesh | None:
    if jax.device_count() > 1:
        return Mesh(np.array(jax.devices()), ("shards",))
    return None if is_batched() or cores() == 1 else core_mesh(min(cores(), _MOST_CORES))


def _first_sds(prior: Prior) -> np.ndarray:
    sds = np.full(prior.size, _FIRST_SDS[0])
    for name, part in prior.slices.items():
        block = prior.blocks[name]
        if isinstance(block, Weights):
            sds[part] = _FIRST_SDS[2]
        elif name in prior.penalties:
            learned = np.resize(prior.penalties[name] >= 0, part.stop - part.start)
            sds[part] = np.where(learned, _FIRST_SDS[1], _FIRST_SDS[0])
    return sds


def run_chunk(objective: Objective, item: tuple) -> Chunk:
    """`count` steps of the optimiser, each times `rate`. At the rate 0 it only measures."""
    start, raw, count, rate = item
    optimizer = optax.with_extra_args_support(objective.optimizer)

    pace = np.ones(objective.prior.size)
    for name in objective.prior.penalties:
        pace[objective.prior.slices[smoothing(name)]] = _PACE

    def step(number: jax.Array, chunk: Chunk) -> Chunk:
        state, key = chunk.state, jax.random.fold_in(key_from(raw), number)

        def loss(q: Normal) -> tuple[jax.Array, jax.Array]:
            elbo, gram = objective.elbo(q, state, key)
            return -elbo, gram

        (value, gram), gradient = jax.value_and_grad(loss, has_aux=True)(state.q)
        extras = {"value": value, "grad": gradient, "value_fn": lambda q: loss(q)[0]}
        change, inner = optimizer.update(gradient, state.optimiser, state.q, **extras)
        change = change._replace(mean=change.mean * pace)
        q = jax.tree.map(lambda x, dx: x + rate * dx, state.q, change)
        finite = jnp.isfinite(value + sum(x.sum() for x in (*gradient, *q)))
        new = State(q, inner, gram, state.seen + 1)
        new = jax.tree.map(lambda a, b: jnp.where(finite, a, b).astype(b.dtype), new, state)
        average = jax.tree.map(lambda total, x: total + x / count, chunk.average, new.q)
        elbo = chunk.elbo - jnp.where(finite, value, 0.0)
        return Chunk(new, average, elbo, chunk.failures + ~finite)

    blank = Chunk(start, jax.tree.map(jnp.zeros_like, start.q), jnp.zeros(()), jnp.zeros((), int))
    found = jax.lax.fori_loop(0, count, step, blank)
    return found._replace(elbo=found.elbo / (count - found.failures))
