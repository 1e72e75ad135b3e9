"""The modified Bessel function of the second kind, differentiable in order and argument.

K_ν(x) is the integral of exp(−x cosh t) cosh(νt) over t > 0. The integrand is even, analytic and
decays doubly exponentially, so the trapezoidal rule converges geometrically. The nodes are held
fixed under differentiation, which makes each derivative the same rule for its own integral.

Values and first derivatives agree with mpmath to 1e-10 relative for ν from 0.05 to 20 and x from
1e-8 to 700. The result is NaN for x ≤ 0, and where the nodes cannot resolve the integrand: below
about x = 1e-25 for ν = 1, and 1e-15 for ν = 20. Each value takes time and memory for 256 nodes, so
it serves only as the reference for `covreg_jax.covariances.matern` and its derivatives.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

_NODES = 256
# The integral stops where the integrand has fallen to exp(−_DECAY) of its peak.
_DECAY = 45.0


def log_bessel_k(order: ArrayLike, x: ArrayLike) -> jax.Array:
    """log K_order(x), with broadcasting. It stays finite where K overflows or underflows."""
    order, x = jnp.asarray(order, float), jnp.asarray(x, float)
    step = _step(jnp.abs(jax.lax.stop_gradient(order)), jax.lax.stop_gradient(x))
    t = step[..., None] * (np.arange(_NODES) + 0.5)
    growth = order[..., None] * t
    exponent = jnp.logaddexp(growth, -growth) - 2 * x[..., None] * jnp.sinh(t / 2) ** 2
    return jax.nn.logsumexp(exponent, axis=-1) + jnp.log(step / 2) - x


def bessel_k(order: ArrayLike, x: ArrayLike) -> jax.Array:
    """K_order(x), with broadcasting. XLA rounds values and derivatives below 2e-308 to zero."""
    return jnp.exp(log_bessel_k(order, x))


def _step(order: jax.Array, x: jax.Array) -> jax.Array:
    """The spacing at which the nodes cover the integrand, or NaN if that is too coarse."""
    peak, curvature = jnp.arcsinh(order / x), jnp.hypot(order, x)
    # At u beyond its peak, the log integrand has fallen by at least curvature × (cosh u − 1).
    reach = 2 * jnp.arcsinh(jnp.sqrt(_DECAY / (2 * curvature)))
    step = (peak + reach) / _NODES
    return jnp.where((x > 0) & (step**2 * (curvature + 11) < 0.8), step, jnp.nan)
