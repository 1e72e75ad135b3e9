"""Coefficients whose prior variance the data choose: those of smooths, ridges and surfaces.

    c_k = λ_j · scale · u_k,    u_k ~ N(0, 1),    λ_j ~ exponential with the mean ½

Each term, and each level of a surface, has a λ_j. Its prior is densest at 0, so a term that the
data do not need vanishes. The parameter `smoothing_NAME` holds the λ_j² of the parameter NAME.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from covreg_jax.covariances.component import Axes
from covreg_jax.priors.blocks import Block


class Learned(NamedTuple):
    """A parameter that has learned terms."""

    name: str
    labels: list[str]  # of its λ_j
    which: np.ndarray  # the j of each coefficient, or −1; it broadcasts along the last axes
    axes: Axes | None = None  # these two only if no formula's columns give it coefficients
    block: Block | None = None


def smoothing(name: str) -> str:
    return f"smoothing_{name}"


def factors(values: dict[str, Any], name: str, which: Any) -> Array:
    """Each coefficient's λ, or 1."""
    return jnp.append(jnp.sqrt(values[smoothing(name)]), 1.0)[which]
