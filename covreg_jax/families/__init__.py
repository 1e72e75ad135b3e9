"""Distributions of the response given the process. A new one is a class, and an entry below."""

from collections.abc import Callable

from covreg_jax.families.additive import LatentGaussian, StudentT
from covreg_jax.families.family import Family
from covreg_jax.families.gaussian import Gaussian
from covreg_jax.families.linked import Beta, Binomial, Gamma, NegativeBinomial, Poisson, Tweedie
from covreg_jax.families.zeros import (
    DeltaGamma,
    DeltaLogNormal,
    ZeroInflatedNegativeBinomial,
    ZeroInflatedPoisson,
)
from covreg_jax.util.registry import Registry


def _gaussian(*, nugget: bool, boxcox: bool, censored: bool) -> Family:
    """The field is integrated out in closed form where the rows allow it."""
    return LatentGaussian(nugget, boxcox, censored) if boxcox or censored else Gaussian()


# Each takes `nugget`, `boxcox` and `censored`.
FAMILIES: Registry[Callable[..., Family]] = Registry(
    "family",
    {
        "gaussian": _gaussian,
        "student_t": StudentT,
        "binomial": Binomial,
        "poisson": Poisson,
        "negative_binomial": NegativeBinomial,
        "zero_inflated_poisson": ZeroInflatedPoisson,
        "zero_inflated_negative_binomial": ZeroInflatedNegativeBinomial,
        "gamma": Gamma,
        "beta": Beta,
        "tweedie": Tweedie,
        "delta_gamma": DeltaGamma,
        "delta_lognormal": DeltaLogNormal,
    },
    " For your own, first call cr.register_family.",
)
