"""`cr.register_family`: a family from a user's log density."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.errors import CovregError
from covreg_jax.families import FAMILIES
from covreg_jax.families.family import IDENTITY, LINKS, Link, Moments
from covreg_jax.families.latent_family import LatentFamily
from covreg_jax.families.linked import log_scales
from covreg_jax.priors.blocks import Block, Positive
from covreg_jax.priors.defaults import PriorInputs, Scales
from covreg_jax.priors.specification import is_positive
from covreg_jax.runtime.machine import float64
from covreg_jax.solvers.latent.quadrature import Observations

_LOG_SD = 1.5
_SCORED = 256  # observations, whose mean squared score is the Fisher information
_TAKEN = (*(field.name for field in fields(Params)), "nu", "chain", "draw")


@dataclass(frozen=True, kw_only=True)
class OwnFamily(LatentFamily):
    function: Callable[..., jax.Array]
    typical: tuple[tuple[str, float], ...]
    sampler: Callable[..., np.ndarray] | None
    link: Link = IDENTITY

    @property
    def linked(self) -> bool:
        return True

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict(self.typical))

    def log_density(self, observations: Observations, eta: jax.Array) -> jax.Array:
        z, eta = jnp.broadcast_arrays(observations.response, eta)
        return self.function(
            z, eta, **{name: observations.family_params[name] for name in self.names}
        )

    def sample(self, given: Observations, eta: np.ndarray, random: np.random.Generator) -> Any:
        """NaN with no sampler, so that all that needs new observations is missing."""
        if self.sampler is None:
            return np.full(eta.shape, np.nan)
        return np.asarray(
            self.sampler(random, eta, **{n: given.family_params[n] for n in self.names}), float
        )

    def cdf(self, observations: Observations, eta: np.ndarray) -> np.ndarray:
        values = self.sample(observations, eta, np.random.default_rng(0))
        return np.heaviside(observations.response - values, 1.0)

    def inverse_information(self, given: Observations, eta: np.ndarray) -> Any:
        if self.sampler is None:
            raise CovregError("What a new observation tells needs register_family's `sample`.")
        eta = np.tile(eta, (_SCORED, 1))
        given = given._replace(response=self.sample(given, eta, np.random.default_rng(0)))
        with float64():
            _, score = jax.jvp(partial(self.log_density, given), (eta,), (np.ones_like(eta),))
        return 1 / np.mean(np.asarray(score) ** 2, axis=0)

    def exceedance(self, moments: Moments, threshold: float, *, observation: bool) -> np.ndarray:
        if observation and self.sampler is None:
            raise CovregError(
                "The chance that a new observation exceeds a threshold needs register_family's "
                "`sample`. Give that, or ask about the expected response, with nugget=False."
            )
        return super().exceedance(moments, threshold, observation=observation)

    def scales(self, response: np.ndarray, sites: Sites) -> Scales:
        if self.link.name == "log":
            return log_scales(response.clip(0), sites, np.abs(response).mean() / 10)
        if self.link.name == "logit":
            pulled = (response.clip(0, 1) + np.clip(response.mean(), 0.01, 0.99)) / 2
            return Scales(self.link.forward(pulled) - sites.offset, 1.0, self.link.beta_sds)
        return super().scales(response, sites)

    def own_blocks(self, inputs: PriorInputs) -> dict[str, Block]:
        stated = {name: inputs.priors.stated(name) for name in ("dispersion", "scale")}
        return {n: Positive(np.float64(x), _LOG_SD, stated.get(n)) for n, x in self.typical}


def register_family(
    name: str,
    log_density: Callable[..., jax.Array],
    *,
    link: str = "identity",
    parameters: dict[str, float] | None = None,
    sample: Callable[..., np.ndarray] | None = None,
) -> None:
    """Offer an elementwise JAX log density as `cr.Model(family=name)`.

    Args:
        name: By which models and saved fits refer to it.
        log_density: `log_density(z, eta, **parameters)`, with its constants, where `eta` is the
            linear predictor. It must be smooth in `eta`, with one peak.
        link: "identity", "log" or "logit". Its inverse gives `response_mean`, and it sets the
            scale of the priors.
        parameters: A typical value for each positive parameter that is to be estimated. The prior
            is log-normal about it, with a log sd of 1.5.
        sample: `sample(random, eta, **parameters)`, with a NumPy generator and NumPy arrays. New
            observations, residuals and CRPS need it.

    Example:
        >>> def exponential(z, eta):
        ...     return -eta - z * jax.numpy.exp(-eta)
        >>> cr.register_family("exponential", exponential, link="log")
        >>> model.replace(family="exponential").family
        'exponential'
    """
    typical = dict(parameters or {})
    for key, value in typical.items():
        if not (isinstance(key, str) and key.isidentifier() and key not in _TAKEN):
            raise CovregError(f"{key!r} cannot name a family's parameter. Choose another word.")
        if not is_positive(value):
            raise CovregError(f"The typical value of {key} must be positive, not {value!r}.")
    try:
        shape = jax.eval_shape(log_density, jnp.ones((2, 3)), jnp.ones((2, 3)), **typical).shape
    except (TypeError, AttributeError) as error:
        raise CovregError(
            "A family's log density is a JAX function log_density(z, eta, **parameters), but "
            f"calling this one gave: {error}"
        ) from None
    if shape != (2, 3):
        raise CovregError("A family's log density must be elementwise. Leave out any sum.")
    pairs = tuple((key, float(value)) for key, value in typical.items())
    FAMILIES[name] = partial(
        OwnFamily, function=log_density, typical=pairs, sampler=sample, link=LINKS[link]
    )
