"""Samplers that are not ours: the log density that they want, their chains, and their draws."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from covreg_jax.covariances.params import Params
from covreg_jax.errors import CovregError
from covreg_jax.inference.chains import MCMC, Chains, iterate, key_from, raw_key
from covreg_jax.inference.evaluation import betas, densities, params_at
from covreg_jax.inference.problem import Draws, Posterior, Problem, Sampler
from covreg_jax.priors.standardisation import Scaling
from covreg_jax.runtime.jobs import Call, Job, calling, stacked, taken

Theta = Float[Array, " size"]
_START_SD = 0.4

_CHUNK = 100
_LIKELIHOODS_PER_STEP = 10  # a guess, which only sets how often progress is reported


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Target:
    """θ holds every parameter but β, unconstrained. Zero is the centre of the automatic priors."""

    posterior: Posterior
    scaling: Scaling

    @property
    def size(self) -> int:
        """The length of θ."""
        return self.posterior.prior.size

    @property
    def slices(self) -> dict[str, slice]:
        """Where each parameter lies in θ."""
        return self.posterior.prior.slices

    def init(self, key: PRNGKeyArray) -> Theta:
        """A start for a chain, near the scales of the data.

        Args:
            key: Different keys give dispersed starts.

        Returns:
            θ.
        """
        return _START_SD * jax.random.normal(key, (self.size,))

    def log_density(self, theta: Theta) -> Float[Array, ""]:
        """log p(z | θ) + log p(θ), with the Jacobians and every constant. β is integrated out.

        Args:
            theta: One point.

        Returns:
            A scalar: −inf where the covariance matrix has no Cholesky factor.
        """
        return _log_density(self.posterior, theta)

    def params(self, theta: Theta, key: PRNGKeyArray) -> Params:
        """The parameters at θ, with β drawn from its conditional distribution.

        Args:
            theta: One point.
            key: For the draw of β.

        Returns:
            A `Params` for the covariates as given.
        """
        return _params(self.posterior, self.scaling, theta, key)

    def unconstrain(self, params: Params) -> Theta:
        """The inverse of `params`.

        Args:
            params: For the covariates as given. Their β is ignored.

        Returns:
            θ.
        """
        values = {name: jnp.asarray(value, float) for name, value in params.as_dict().items()}
        return self.posterior.prior.locate(self.scaling.standardise(Params.from_dict(values)))


@jax.jit
def _log_density(posterior: Posterior, theta: Theta) -> jax.Array:
    value, _ = posterior.log_density(theta)
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


@jax.jit
def _params(posterior: Posterior, scaling: Scaling, theta: Theta, key: jax.Array) -> Params:
    return scaling.report(posterior.draw(theta, posterior.log_density(theta)[1], key))


@dataclass(frozen=True)
class External(Sampler):
    """What a fit records of a sampler whose code it cannot hold."""

    label: str = "draws given to target.fit"

    def sample(self, problem: Problem, random: np.random.Generator) -> Job[Draws]:
        raise CovregError(f"A fit keeps only the name of {self.label}. Pass the sampler itself.")


class Kernel(Protocol):
    """A user's sampler. Both are pure, and the state is a pytree with θ as its `position`."""

    def init(self, target: Target, key: jax.Array) -> Any: ...

    def step(self, target: Target, key: jax.Array, state: Any) -> tuple[Any, Any]: ...


@dataclass(frozen=True, kw_only=True)
class Custom(MCMC):
    kernel: Kernel
    max_draws: int = 10_000

    @classmethod
    def of(cls, kernel: Kernel) -> "Custom":
        """With the lengths that the kernel has as attributes."""
        names = [n for n in ("chains", "warmup", "draws", "max_draws") if hasattr(kernel, n)]
        return cls(kernel=kernel, **{name: getattr(kernel, name) for name in names})

    @property
    def source(self) -> Kernel:
        return self.kernel

    def sample(self, problem: Problem, random: np.random.Generator) -> Job[Draws]:
        target, randoms = Target(problem.posterior, problem.scaling), [random] * self.chains
        keys, shards = stacked(list(map(raw_key, randoms))), problem.posterior.system.shards
        state = yield from calling(
            Call(_Program(_init, self.kernel), target, keys, shards), "Starting"
        )
        length = problem.plan.chunk_length(_LIKELIHOODS_PER_STEP, _CHUNK)
        return (yield from _Chains(problem, state, randoms, length, self.kernel, target).run(self))


@dataclass(eq=False)
class _Chains(Chains[np.ndarray]):
    kernel: Kernel
    target: Target

    def call(self, keys: np.ndarray, counts: np.ndarray, adapted: float) -> Call:
        program, shards = _Program(_run_chunk, self.kernel), self.problem.posterior.system.shards
        return Call(program, self.target, (self.state, keys, counts), shards, long=True)

    def params(self, record: np.ndarray) -> Job[Params]:
        return with_beta(self.problem, record, self.randoms[0])


def with_beta(problem: Problem, thetas: np.ndarray, random: np.random.Generator) -> Job[Params]:
    """The parameters at each θ by chain and draw, with β drawn given it."""
    prior = problem.posterior.prior
    # A rejected proposal repeats a point, which then needs no second likelihood.
    distinct, where = np.unique(thetas.reshape(-1, prior.size), axis=0, return_inverse=True)
    found = yield from densities(problem, distinct, "Drawing")
    found = taken(found, where.reshape(thetas.shape[:2]))
    if len(undefined := np.argwhere(~np.isfinite(found.value))):
        raise CovregError(
            f"The posterior density is zero at {len(undefined):,} of the draws, first in chain "
            f"{undefined[0, 0]}. Draws must be the target's θ, after warm-up."
        )
    beta = betas(prior, found.conditional, random.standard_normal(found.conditional.shift.shape))
    return (yield from params_at(prior, thetas)).replace(beta=beta)


@dataclass(frozen=True, eq=False)
class _Program:
    """One for each kernel object, which need not be hashable."""

    function: Callable
    kernel: Kernel

    def __call__(self, target: Target, item: Any) -> Any:
        return self.function(self.kernel, target, item)

    def __hash__(self) -> int:
        return hash((self.function, id(self.kernel)))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Program):
            return False
        return other.function is self.function and other.kernel is self.kernel


def _init(kernel: Kernel, target: Target, raw: jax.Array) -> Any:
    state = kernel.init(target, key_from(raw))
    if np.shape(getattr(state, "position", 0)) != (target.size,):
        raise CovregError(
            f"The state of {type(kernel).__name__} must have θ as its `position`, with the shape "
            f"({target.size},). A NamedTuple with that field will do."
        )
    return state


def _run_chunk(kernel: Kernel, target: Target, chain: tuple) -> tuple[Any, jax.Array]:
    def step(state: Any, key: jax.Array, _: jax.Array) -> tuple[Any, jax.Array]:
        state, _ = kernel.step(target, key, state)
        return state, state.position

    state, raw, count = chain
    return iterate(step, state, np.zeros(target.size), raw, count, _CHUNK)
