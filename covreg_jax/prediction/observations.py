"""New observations of a family, as functions."""

import numpy as np

from covreg_jax.families.family import Family, Moments
from covreg_jax.families.latent_family import LatentFamily
from covreg_jax.runtime.jobs import Job
from covreg_jax.solvers.latent.quadrature import Observations

summaries = LatentFamily.summaries


def log_densities(family: Family, moments: Moments, values: np.ndarray) -> Job[np.ndarray]:
    return family.log_densities(moments, values)


def drawn(
    family: Family, given: Observations, eta: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    return family.drawn(given, eta, random)
