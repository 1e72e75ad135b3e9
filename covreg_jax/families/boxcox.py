"""The power transform of Box and Cox (1964), about the geometric mean g of the fitted responses.

    η = log g + ((z/g)^λ − 1)/λ,       dη/dz = (z/g)^λ/z

That is log z at λ = 0. Its scale hardly changes with λ, so one prior suits every power.
"""

from typing import Any

import numpy as np
from scipy.special import ndtr

from covreg_jax.families.family import Moments
from covreg_jax.solvers.latent.quadrature import Observations

_CEILING = 100.0  # times the largest fitted response
_NEWTON_STEPS = 6


def constants(response: np.ndarray) -> dict[str, float]:
    return {"log_centre": np.log(response).mean(), "ceiling": _CEILING * response.max()}


def forward(observations: Observations, xp: Any) -> tuple[Any, Any]:
    """η, and log dη/dz."""
    centre, power = observations.extras["log_centre"], observations.own["boxcox"]
    ratio = xp.log(observations.response) - centre
    near = xp.abs(power) < 1e-6
    curved = xp.expm1(power * ratio) / xp.where(near, 1.0, power)
    eta = centre + xp.where(near, ratio * (1 + power * ratio / 2), curved)
    return eta, (power - 1) * ratio - centre


def backward(given: Observations, eta: np.ndarray) -> np.ndarray:
    """z. An η beyond the transform's range gives 0, or for a negative power the ceiling."""
    centre, power = given.extras["log_centre"], given.own["boxcox"]
    power = np.where(power == 0, 1e-300, power)
    with np.errstate(all="ignore"):
        z = np.exp(centre + np.log1p(np.maximum(power * (eta - centre), -1)) / power)
    return np.minimum(z, given.extras["ceiling"])


def quantile(moments: Moments, probability: float, of_eta: np.ndarray) -> np.ndarray:
    """Each draw has a power of its own, so Newton's method corrects the mean power's answer."""
    power = {"boxcox": moments.weights @ moments.observations().own["boxcox"][:, 0]}
    z = backward(moments.observations()._replace(own=power), of_eta)
    sds = np.sqrt(np.maximum(moments.variances, 1e-300))
    for _ in range(_NEWTON_STEPS):
        with np.errstate(all="ignore"):
            eta, log_slope = forward(moments.observations(z), np)
            u = (eta - moments.means) / sds
            density = z * moments.average(np.exp(log_slope - u**2 / 2) / sds) / np.sqrt(2 * np.pi)
            step = np.nan_to_num((probability - moments.average(ndtr(u))) / density)
        z = np.minimum(z * np.exp(step.clip(-0.5, 0.5)), moments.observations().extras["ceiling"])
    return z
