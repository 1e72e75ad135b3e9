"""Each component's share of a sum's variance, and the correlations between responses."""

from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances import matrices
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.model.draws import PosteriorDraws
from covreg_jax.priors.scales import some_rows
from covreg_jax.runtime.machine import float64
from covreg_jax.util.part_names import MAIN, NUGGET

_DRAWS, _SITES, _PAIRED = 400, 2048, 192


def variance_shares(fit: PosteriorDraws) -> dict[str, np.ndarray]:
    """By component and draw: its expected sample variance over the fitted rows, over their total.

        E s² = mean C(s, s) − mean C(s, s') for s ≠ s'

    What all rows share is left out, since it cannot be told from the intercept. The shares are for
    the response in focus, on the scale of the linear predictor, without known errors.
    """
    model = fit.training.model
    sites = fit.sites.take(some_rows(len(fit.sites.mask), _SITES))
    paired = sites.take(some_rows(len(sites.mask), _PAIRED))
    with float64():
        found = jax.device_get(_variances(model.structure, _draws(fit), sites, paired))
    names = [MAIN, *(model.fields or {}), *(group.name for group in model.columns.groups)]
    names += [NUGGET] if model.nugget else []
    return {name: found[name] / sum(found.values()) for name in names}


def response_correlations(fit: PosteriorDraws) -> dict[tuple[str, str], np.ndarray]:
    """By pair and draw: between two responses of one sample, given their means, with the noise."""
    training = fit.training
    rows = training.table.iloc[some_rows(len(training.table), _SITES)]
    sites = training.new_samples(rows, nugget=True)
    sites = fit.scaling.apply(sites._replace(mask=np.ones_like(sites.mask)))
    by_sample = np.arange(len(sites.mask)).reshape(-1, len(rows)).T
    with float64():
        covariances = np.asarray(
            _covariances(training.model.structure, _draws(fit), sites, by_sample)
        )
    sds, names = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2)), training.model.responses
    return {
        (names[j], names[k]): covariances[:, j, k] / (sds[:, j] * sds[:, k])
        for j, k in combinations(range(len(names)), 2)
    }


def _draws(fit: PosteriorDraws) -> Params:
    return fit.thinned(min(_DRAWS, fit.size))


@partial(jax.jit, static_argnums=0)
def _variances(structure: Any, draws: Params, sites: Sites, paired: Sites) -> dict[str, jax.Array]:
    count = len(paired.mask)
    others = (paired.group[:, None] == paired.group) & ~np.eye(count, dtype=bool)

    def of_component(alone: Any, params: Params) -> jax.Array:
        terms = matrices.site_terms_at(alone, params, paired)
        matrix = matrices.cross(alone, terms, terms)
        shared = jnp.where(others, matrix, 0.0).sum() / (count - 1) / jnp.trace(matrix).clip(1e-300)
        return (1 - shared) * matrices.variance(alone, params, sites).mean()

    def one(params: Params) -> dict[str, jax.Array]:
        noise = structure.family.noise(params, sites._replace(error_variance=0.0))
        found = {c.name: replace(structure, components=(c,)) for c in structure.components}
        return {name: of_component(each, params) for name, each in found.items()} | {
            NUGGET: noise.mean()
        }

    return jax.lax.map(one, draws)


@partial(jax.jit, static_argnums=0)
def _covariances(
    structure: CovarianceStructure, draws: Params, sites: Sites, by_sample: Any
) -> jax.Array:
    def one(params: Params) -> jax.Array:
        terms = matrices.site_terms_at(structure, params, sites).at(by_sample)
        return matrices.cross(structure, terms, terms).mean(axis=0)

    return jax.lax.map(one, draws)
