"""Between the expected response and the linear predictor, on the host."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from covreg_jax.util.registry import Registry

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(20)


class Link(NamedTuple):
    name: str
    forward: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray]
    expectation: Callable[[np.ndarray, np.ndarray], np.ndarray]  # of `inverse`, for a normal η
    low: float = -np.inf  # of the expected response
    high: float = np.inf
    first_variance: float = np.inf  # the most that β adds to the cavities of the first sweep

    @property
    def beta_sds(self) -> float:
        """β's prior sd, in sds of the working response. A wide one is absurd through a link."""
        return 10.0 if self.name == "identity" else 3.0

    def threshold(self, response: float) -> float:
        """η at this expected response, and ±inf where every one is above it, or none."""
        with np.errstate(divide="ignore"):
            return float(self.forward(np.clip(response, self.low, self.high)))


def expected_by_quadrature(
    function: Callable[[np.ndarray], np.ndarray], mean: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    sd, weights = np.sqrt(variance), _WEIGHTS / _WEIGHTS.sum()
    return np.asarray(
        sum(w * function(mean + x * sd) for x, w in zip(_NODES, weights, strict=True))
    )


IDENTITY = Link("identity", np.positive, np.positive, lambda mean, _: mean)
LOG = Link("log", np.log, np.exp, lambda mean, variance: np.exp(mean + variance / 2), 0.0)
LOGIT = Link("logit", logit, expit, lambda *eta: expected_by_quadrature(expit, *eta), 0, 1, 1.0)
LINKS = Registry("link", {link.name: link for link in (IDENTITY, LOG, LOGIT)})
