"""Sampler 4 for use under one's own `jit`, `vmap` and `scan`: what `cr.Gibbs().kernel` gives."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from covreg_jax.covariances.params import Params
from covreg_jax.inference.gibbs import kernel
from covreg_jax.inference.gibbs.kernel import Info, Tuning, adapted
from covreg_jax.inference.mcmc.custom import Target
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.util.public import Public


class GibbsState(NamedTuple):
    """One chain's state.

    Attributes:
        position: θ, as the target takes it.
        beta: β, for the standardised covariates.
        step_sizes: Block-diagonal by move. A random walk's step is this times standard normals.
        walk_variances: Whether steps 3 to 5 could not be taken, so that random walks stand in.
        adapted: The number of iterations of warm-up so far.
    """

    position: Any
    beta: Any
    step_sizes: Any
    walk_variances: Any
    adapted: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class GibbsKernel(Public):
    """Every method is pure. `inference/gibbs/kernel.py` lists the steps of an iteration."""

    target: Target
    tuning: Tuning

    _public: ClassVar[tuple[str, ...]] = ("init", "warmup", "step", "params")

    def init(self, key: PRNGKeyArray) -> GibbsState:
        """Start a chain.

        Args:
            key: Different keys give dispersed starts.

        Returns:
            A state whose step sizes are not yet adapted.
        """
        beta, steps = self.target.posterior.prior.beta_mean, self.tuning.root
        rest = (jnp.asarray(beta), jnp.asarray(steps), jnp.array(False), jnp.zeros((), int))
        return GibbsState(self.target.init(key), *rest)

    @jax.jit
    def step(self, key: PRNGKeyArray, state: GibbsState) -> tuple[GibbsState, Info]:
        """One iteration, with the step sizes fixed.

        Args:
            key: A new one for each iteration.
            state: From `init`, `warmup` or `step`.

        Returns:
            The next state, and an `Info` with each move's probability of acceptance.
        """
        tuning = replace(self.tuning, root=state.step_sizes)
        inner = kernel.State(state.position, state.beta, state.walk_variances)
        (theta, beta, walk), info = kernel.step(self.target.posterior, tuning, inner, key)
        return state._replace(position=theta, beta=beta, walk_variances=walk), info

    @jax.jit
    def warmup(self, key: PRNGKeyArray, state: GibbsState, iterations: int) -> GibbsState:
        """Iterate while adapting the step sizes, toward three acceptances in ten.

        Args:
            key: For all the iterations.
            state: From `init`, or from an earlier warm-up.
            iterations: Their number.

        Returns:
            The last state, with the average step sizes of the second half.
        """
        prior = self.target.posterior.prior

        def advance(index: jax.Array, carry: tuple) -> tuple:
            state, info = self.step(jax.random.fold_in(key, index), carry[0])
            steps = adapted(prior, state.step_sizes, info.normal, info.acceptance, state.adapted)
            weight = 1 / jnp.maximum(index - iterations // 2 + 1, 1)
            average = carry[1] + weight * (steps @ steps.T - carry[1])
            return state._replace(step_sizes=steps, adapted=state.adapted + 1), average

        first = (state, state.step_sizes @ state.step_sizes.T)
        state, average = jax.lax.fori_loop(0, iterations, advance, first)
        return state._replace(step_sizes=jnp.tril(cholesky.factor(average)))

    def params(self, state: GibbsState) -> Params:
        """The chain's parameters.

        Args:
            state: Of one chain at one iteration.

        Returns:
            A `Params` for the covariates as given.
        """
        params = self.target.posterior.prior.params(state.position).replace(beta=state.beta)
        return self.target.scaling.report(params)

    def __repr__(self) -> str:
        custom = "".join(f", with your step for {name}" for name, _ in self.tuning.custom)
        return f"<Sampler 4 for {', '.join(self.target.slices)} and beta{custom}>"
