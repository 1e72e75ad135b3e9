"""The posterior at many points at once. The optimiser and the default sampler compile no more."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.families.family import Conditional
from covreg_jax.inference.problem import Posterior, Problem
from covreg_jax.priors.joint import Prior
from covreg_jax.runtime.jobs import Call, Job, calling, taken

_STEP = 1e-3  # in θ


class Density(NamedTuple):
    """At one point or, with a leading axis, at many. `value` is −inf where it is undefined."""

    theta: Any
    value: Any
    conditional: Conditional


class Point(NamedTuple):
    """The same, with the gradient."""

    theta: Any
    value: Any
    gradient: Any
    conditional: Conditional
    beta: Any  # its mean given θ
    information: Any = None  # Fisher's and the prior's, where scoring found the point
    beta_jacobian: Any = None  # then, how β's mean follows θ
    excess: Any = None  # and what its search learned of the curvature over the information


def density(posterior: Posterior, theta: jax.Array) -> tuple[jax.Array, Conditional]:
    return posterior.log_density(theta)


def gradient(posterior: Posterior, theta: jax.Array) -> tuple[jax.Array, jax.Array, Conditional]:
    (value, conditional), grad = jax.value_and_grad(posterior.log_density, has_aux=True)(theta)
    return jnp.where(jnp.isfinite(grad).all(), value, jnp.nan), grad, conditional


def densities(problem: Problem, thetas: np.ndarray, *progress: Any, **options: Any) -> Job[Density]:
    value, conditional = yield from calling(problem.call(density, thetas), *progress, **options)
    return Density(thetas, np.where(np.isfinite(value), value, -np.inf), conditional)


def points(problem: Problem, thetas: np.ndarray, *progress: Any, **options: Any) -> Job[Point]:
    if problem.by_differences:
        found = _differences(problem, thetas, *progress, **options)
    else:
        found = calling(problem.call(gradient, thetas), *progress, **options)
    value, gradients, conditional = yield from found
    defined = np.isfinite(value)
    beta = betas(problem.posterior.prior, conditional, np.zeros_like(conditional.shift))
    gradients = np.where(defined[:, None], gradients, 0.0)
    return Point(thetas, np.where(defined, value, -np.inf), gradients, conditional, beta)


def _differences(problem: Problem, thetas: np.ndarray, *progress: Any, **options: Any) -> Job[Any]:
    """What `gradient` gives, by central differences. It needs no program of its own."""
    count, size = thetas.shape
    steps = _STEP * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    call = problem.call(density, (thetas + steps[:, None]).reshape(-1, size))
    values, conditional = yield from calling(call, *progress, **options)
    values = values.reshape(-1, count)
    with np.errstate(invalid="ignore"):
        gradients = (values[1 : size + 1] - values[size + 1 :]).T / (2 * _STEP)
    value = np.where(np.isfinite(values).all(axis=0), values[0], np.nan)
    return value, gradients, taken(conditional, slice(count))


def betas(prior: Prior, conditional: Conditional, normal: np.ndarray) -> np.ndarray:
    """`Posterior.beta` on the host, by back-substitution, for any leading axes."""
    chol, rest = conditional.chol, conditional.shift + normal
    with np.errstate(all="ignore"):  # where the density is undefined
        for k in reversed(range(rest.shape[-1])):
            rest[..., k] /= chol[..., k, k]
            rest[..., :k] -= chol[..., k, :k] * rest[..., k, None]
        return prior.beta_mean + prior.beta_sd * rest


def params_call(prior: Prior, thetas: np.ndarray) -> Call:
    return Call(_params, prior, thetas)


def params_at(prior: Prior, thetas: np.ndarray) -> Job[Params]:
    """Every parameter but β, for points with any leading axes."""
    call = params_call(prior, thetas.reshape(-1, prior.size))
    params = yield from calling(call, "Drawing", recorded=False)
    return jax.tree.map(lambda x: x.reshape((*thetas.shape[:-1], *x.shape[1:])), params)


def _params(prior: Prior, theta: jax.Array) -> Params:
    return prior.params(theta)
