"""The covariances of a block's average, by quadrature over points within it."""

import jax
import numpy as np
from jaxtyping import Array, Float

from covreg_jax.covariances import matrices, site_terms
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.numerics.fusion import materialise


def averaged(
    structure: CovarianceStructure,
    params: Params,
    points: Sites,
    weights: Float[Array, " points"],
    observed: matrices.SiteTerms,
) -> tuple[Float[Array, " blocks"], Float[Array, " blocks"], Float[Array, "blocks n"]]:
    """The mean and variance of each block's average, and its covariances with the observations:

        Σ_j w_j m(u_j)'β,    Σ_j Σ_k w_j w_k C(u_j, u_k),    Σ_j w_j C(u_j, s_i).

    `points` has the u_j by block and point. `observed` is for all blocks, or has a row for each.
    """
    shape = points.mask.shape
    flat = jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), points)
    terms = matrices.site_terms_at(structure, params, flat)
    terms = materialise(terms.at(np.arange(len(flat.mask)).reshape(shape)))
    return (
        site_terms.mean(params, flat).reshape(shape) @ weights,
        materialise(matrices.cross(structure, terms, terms)) @ weights @ weights,
        weights @ materialise(matrices.cross(structure, terms, observed)),
    )
