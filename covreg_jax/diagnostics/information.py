"""Where the data say little about the surface."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from covreg_jax.covariances import matrices
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.diagnostics.accessors import with_presence
from covreg_jax.model.fit import Fit
from covreg_jax.model.local_parameters import blocks
from covreg_jax.priors.scales import some_rows
from covreg_jax.runtime.jobs import stacked
from covreg_jax.runtime.machine import float64
from covreg_jax.runtime.scheduler import run

_LEAST_EXPLAINED = 0.25
_SAMPLE = 128


def uninformed(fit: Fit, frame: pd.DataFrame) -> np.ndarray:
    """Whether kriging removes under a quarter of the surface's variance, at typical parameters.

    The part of that variance which all sites share is left out first. With a long range it is
    most of it, and any data remove it everywhere. A delta model needs that of both its parts.
    """
    return np.logical_and.reduce([_uninformed(each, frame) for each in with_presence(fit)])


def _uninformed(fit: Fit, frame: pd.DataFrame) -> np.ndarray:
    known, sites = fit.conditioning, fit.scaled_sites(frame)
    _, (left,) = run(known.moments(stacked([known.plug_in]), sites, nugget=False), None)
    sample = fit.sites.take(np.resize(some_rows(len(fit.sites.mask), _SAMPLE), _SAMPLE))
    with float64():
        parts = [_unshared(known.structure, known.plug_in, sample, part) for part in blocks(sites)]
        before = np.concatenate(parts)[: len(frame)]
    return sites.mask & (left > (1 - _LEAST_EXPLAINED) * before)


@partial(jax.jit, static_argnums=0)
def _unshared(
    structure: CovarianceStructure, params: Params, sample: Sites, sites: Sites
) -> jax.Array:
    terms = matrices.site_terms_at(structure, params, sample)
    together = sample.group[:, None] == sample.group
    matrix = jnp.where(together, matrices.cross(structure, terms, terms), 0.0)
    shared = matrix.mean() / jnp.diagonal(matrix).mean()
    return (1 - shared) * matrices.variance(structure, params, sites)
