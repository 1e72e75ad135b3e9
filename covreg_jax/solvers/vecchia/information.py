"""Vecchia's likelihood at a few close parameter values, and Fisher's information from them.

Each row is conditionally N(μ_i, σ_i²), so the information is Σ_i (dμ_i dμ_i'/σ_i² + 2 dlog σ_i
dlog σ_i'). Differences between the close values give those derivatives, for a value's cost each.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from covreg_jax.covariances.matrices import site_terms_at
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.linalg.batches import gather
from covreg_jax.solvers.vecchia.likelihood import Blocks, block_factor, same_group, summed, visit


def information(
    structure: CovarianceStructure,
    params: Params,
    sites: Sites,
    columns: Float[Array, "n k"],
    coefficients: Float[Array, " k"],
    group: Any,
    blocks: Blocks,
) -> tuple[Float[Array, " p+1"], Float[Array, "p+1 k k"], Float[Array, "p p"]]:
    """log |K| and B'K⁻¹B for each of p + 1 `params`, and the information in their p differences.

    B · `coefficients` is the residual. Only the blocks' own sites are touched, so the cost of a
    subsample does not grow with the rows.
    """

    def terms(members: jax.Array, targets: jax.Array, weight: jax.Array) -> tuple:
        here, sides = gather((sites, columns), members)
        places, weights = jnp.maximum(targets, 0), jnp.where(targets >= 0, weight, 0.0)

        def conditionals(params: Params) -> tuple[jax.Array, jax.Array]:
            near = site_terms_at(structure, params, here)
            chol, flag = block_factor(structure, near, same_group(group, members))
            return jnp.log(chol[places, places]) + flag, cholesky.whiten(chol, sides)[places]

        log_sds, white = lax.map(conditionals, params)
        residuals, by_log_sd = white @ coefficients, log_sds[1:] - log_sds[0]
        by_mean = residuals[1:] - residuals[0] + residuals[0] * by_log_sd
        found = (by_mean * weights) @ by_mean.T + 2 * (by_log_sd * weights) @ by_log_sd.T
        return 2 * log_sds @ weights, (white.mT * weights) @ white, found

    count, width = len(jax.tree.leaves(params)[0]), columns.shape[1]
    shapes = ((count,), (count, width, width), (count - 1, count - 1))
    return visit(terms, summed, blocks, tuple(map(jnp.zeros, shapes)))
