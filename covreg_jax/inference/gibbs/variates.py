"""All the randomness of one iteration. Each call to a generator adds to the time of compilation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.inference.posterior import Posterior
from covreg_jax.priors.blocks import Block

VARIANCES = ("tau2", "sigma2")
WISHART_DF = 4
_MOST_AXES = 3


class Variates(NamedTuple):
    beta: Any  # standard normals, as are the next three
    steps: Any
    wishart: Any
    field: Any
    moves: Any  # logs of uniforms, as is the next
    corrections: Any
    gammas: Any  # standard gamma variables with the shapes of the variances' conditionals


def draw_variates(posterior: Posterior, key: jax.Array) -> Variates:
    prior, mask, keys = posterior.prior, posterior.system.sites.mask, jax.random.split(key, 3)
    by_period = (max(prior.periods, 1), _MOST_AXES, WISHART_DF)
    shapes = [prior.beta_sd.shape, (prior.size,), by_period, (2, len(mask))]
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    normals = jnp.split(jax.random.normal(keys[0], (ends[-1],)), ends[:-1])
    beta, steps, wishart, field = map(jnp.reshape, normals, shapes)
    logs = -jax.random.exponential(keys[1], (prior.size + len(VARIANCES),))
    counts = np.array([conjugate_part(prior.blocks[name])[0] for name in VARIANCES])
    gammas = jax.random.gamma(keys[2], counts + mask.sum() / 2)
    return Variates(
        beta, steps, wishart, field * mask, logs[: prior.size], logs[prior.size :], gammas
    )


def conjugate_part(block: Block) -> tuple[float, ...]:
    """The shape and scale of an inverse-gamma prior, or zeros for any other."""
    stated = getattr(block, "stated", None)
    return stated.arguments if stated is not None and stated.name == "inverse_gamma" else (0.0, 0.0)
