"""One row at a time: the product of a normal distribution for η and the row's likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import log_ndtr

from covreg_jax.numerics.elementwise import exp_neg, materialise

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
_LOG_WEIGHTS = np.log(_WEIGHTS / _WEIGHTS.sum()) + _NODES**2 / 2
_NEAR_MODE, _MOST_STEPS = 1e-2, 100
_LOG_TWO_PI = np.log(2 * np.pi)
BELOW, ABOVE = 1, 2  # the true value is at most, or at least, the one that is given


class Observations(NamedTuple):
    """Responses, with all that their density depends on besides η. The arrays broadcast."""

    response: Any
    extras: dict[str, Any]  # by row
    family_params: dict[str, Any]  # the family's parameters


class Tilted(NamedTuple):
    """Z = ∫ p(y | η) N(η; m, v) dη, and the moments of η under that product."""

    log_total: Any
    mean: Any
    variance: Any


def by_quadrature(
    log_density: Callable[[jax.Array], jax.Array], mean: Any, variance: Any, start: Any
) -> Tilted:
    """Gauss-Hermite quadrature about the product's mode (Liu and Pierce, 1994).

    Nodes about the normal's own mean would miss the narrow likelihood of a large count.
    """
    centre, sd = lax.stop_gradient(_mode(log_density, mean, variance, start))
    nodes, log_weights = (x.reshape(-1, *[1] * centre.ndim) for x in (_NODES, _LOG_WEIGHTS))
    eta = centre + sd * nodes
    terms = log_weights + log_density(eta) - (eta - mean) ** 2 / (2 * variance)
    total, first, second = mixed(Tilted(terms, nodes, 0.0))
    return Tilted(total + jnp.log(sd**2 / variance) / 2, centre + sd * first, sd**2 * second)


def mixed(parts: Tilted) -> Tilted:
    """The sum of products along the first axis."""
    logs = materialise(parts.log_total)
    top = lax.stop_gradient(logs.max(axis=0))
    shares = materialise(exp_neg(top - logs))
    total = shares.sum(axis=0)
    mean = (shares * parts.mean).sum(axis=0) / total
    variance = (shares * (parts.variance + (parts.mean - mean) ** 2)).sum(axis=0) / total
    return Tilted(top + jnp.log(total), mean, variance)


def with_noise(tilted: Tilted, mean: Any, variance: Any, noise: Any) -> Tilted:
    """The moments of f ~ N(m, v), from those of f + ε, where ε has the variance `noise`."""
    share = variance / (variance + noise)
    spread = share * (noise + share * tilted.variance)
    return Tilted(tilted.log_total, mean + share * (tilted.mean - mean), spread)


def observed_exactly(value: Any, censoring: Any, mean: Any, variance: Any) -> Tilted:
    """A normal that is known to equal `value`, or only to lie to one side of it.

    With z = ±(value − m)/√v and r = φ(z)/Φ(z), it has the mean m ∓ r√v and variance v(1 − rz − r²).
    """
    sd = jnp.sqrt(variance)
    log_height = -(((value - mean) / sd) ** 2 + _LOG_TWO_PI) / 2
    exact = Tilted(log_height - jnp.log(sd), value + 0 * mean, 0 * variance)
    if censoring is None:
        return exact
    side = jnp.where(censoring == ABOVE, -1.0, 1.0)
    z = side * (value - mean) / sd
    log_total = log_ndtr(z, series_order=6)
    ratio = jnp.exp(log_height - log_total)
    beyond = Tilted(
        log_total, mean - side * ratio * sd, variance * (1 - ratio * (z + ratio)).clip(0)
    )
    return jax.tree.map(lambda a, b: jnp.where(censoring == 0, a, b), exact, beyond)


def _mode(
    log_density: Callable[[jax.Array], jax.Array], mean: Any, variance: Any, start: Any
) -> tuple[jax.Array, jax.Array]:
    """Newton's method, within a step limit that halves when it turns back and else may double."""

    def along(function: Callable) -> Callable:
        return lambda eta: jax.jvp(function, (eta,), (jnp.ones_like(eta),))

    def improve(state: tuple) -> tuple:
        eta, _, last, limit, steps = state
        slope, bend = along(lambda x: along(log_density)(x)[1])(eta)
        precision = 1 / variance + jnp.maximum(-bend, -0.5 / variance)
        step = (slope - (eta - mean) / variance) / precision
        held = jnp.where(jnp.abs(last) < limit, limit, 2 * limit)
        limit = jnp.where(step * last < 0, jnp.abs(last) / 2, held)
        step = jnp.clip(step, -limit, limit)
        return eta + step, lax.rsqrt(precision), step, limit, steps + 1

    def moving(state: tuple) -> jax.Array:
        _, sd, step, _, steps = state
        return (steps == 0) | jnp.any(jnp.abs(step) > _NEAR_MODE * sd) & (steps < _MOST_STEPS)

    start, sd = jnp.broadcast_arrays(start, jnp.sqrt(variance))
    return lax.while_loop(moving, improve, (start, sd, jnp.zeros_like(sd), sd, 0))[:2]
