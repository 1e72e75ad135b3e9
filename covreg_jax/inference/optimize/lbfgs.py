"""L-BFGS as a kernel with one evaluation of the gradient in its program, which compiles quickly."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from covreg_jax.inference.posterior import Conditional, Posterior

_MEMORY = 20
_LBFGS = optax.scale_by_lbfgs(memory_size=_MEMORY)
_LONGEST_STEP = 2.0  # in θ, whose unit is about one prior sd
_SUFFICIENT_GAIN = 1e-4


class Point(NamedTuple):
    theta: Any
    value: Any  # the log density
    gradient: Any
    conditional: Conditional
    beta: Any  # its mean given θ


class State(NamedTuple):
    best: Point
    root: Any  # the search runs in u, where θ moves by root · u
    u: Any
    memory: Any
    direction: Any
    length: Any
    evaluations: Any
    converged: Any  # the gain in sight is below the tolerance


def init(posterior: Posterior, theta: np.ndarray, root: np.ndarray | None = None) -> State:
    """A state whose first step evaluates `theta`. `root` is that of a guess at the covariance."""
    size, betas = len(theta), len(posterior.prior.beta_sd)
    zeros, conditional = np.zeros(size), Conditional(np.eye(betas), np.zeros(betas))
    point = Point(
        np.asarray(theta, float), np.float64(-np.inf), zeros, conditional, np.zeros(betas)
    )
    history = np.zeros((_MEMORY, size))
    memory = optax.ScaleByLBFGSState(np.int32(0), zeros, zeros, history, history, history[:, 0])
    root = np.eye(size) if root is None else root
    return State(point, root, zeros, memory, zeros, np.float64(1), np.int64(0), np.False_)


def climb(posterior: Posterior, states: State, count: Any, most: Any, tolerance: Any) -> State:
    """The first `count` states in turn, each for `most` evaluations or until it has converged."""

    def one(number: jax.Array, states: State) -> State:
        first = jax.tree.map(lambda x: x[number], states)
        last = jax.lax.while_loop(
            lambda state: ~state.converged & (state.evaluations < first.evaluations + most),
            lambda state: step(posterior, state, tolerance),
            first,
        )
        return jax.tree.map(lambda all, x: all.at[number].set(x), states, last)

    return jax.lax.fori_loop(0, count, one, states)


def step(posterior: Posterior, state: State, tolerance: Any) -> State:
    """Try one point. Go on from it if it is higher, and shorten the step if not."""
    move = state.root @ (state.length * state.direction)
    trial = _evaluate(posterior, state.best.theta + move)
    promised, gained = state.best.gradient @ move, trial.value - state.best.value
    finite = jnp.isfinite(trial.value) & jnp.isfinite(trial.gradient).all()
    higher = finite & (gained >= _SUFFICIENT_GAIN * promised)

    # The top of the parabola through both points, kept within reason.
    shrink = jnp.clip(jnp.where(finite, promised / (2 * (promised - gained)), 0.0), 0.1, 0.5)
    shorter = state._replace(length=state.length * shrink, converged=promised < tolerance / 100)
    state = _choose(higher, _advanced(state, trial, tolerance), shorter)
    return state._replace(evaluations=state.evaluations + 1)


def _advanced(state: State, trial: Point, tolerance: Any) -> State:
    u, downhill = state.u + state.length * state.direction, -state.root.T @ trial.gradient
    descent, memory = _LBFGS.update(downhill, state.memory, u)
    # A pair that curves the wrong way would spoil the memory: press on in the same direction.
    curvature = (u - state.memory.params) @ (downhill - state.memory.updates)
    usable = (state.memory.count == 0) | (curvature > 0)
    direction = jnp.where(usable, -descent, 2 * state.length * state.direction)
    direction = jnp.where(direction @ downhill < 0, direction, -downhill)
    return state._replace(
        best=trial,
        u=u,
        memory=_choose(usable, memory, state.memory),
        direction=direction,
        length=jnp.minimum(1.0, _LONGEST_STEP / jnp.linalg.norm(state.root @ direction)),
        converged=usable & (-direction @ downhill / 2 < tolerance),
    )


def _evaluate(posterior: Posterior, theta: jax.Array) -> Point:
    (value, conditional), gradient = jax.value_and_grad(posterior.log_density, has_aux=True)(theta)
    beta = posterior.beta(conditional, jnp.zeros_like(conditional.shift))
    return Point(theta, value, gradient, conditional, beta)


def _choose(condition: jax.Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
