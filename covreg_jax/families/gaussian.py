"""The normal response: z = m'β + Y + ε, with independent errors ε whose variance is the nugget."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covreg_jax.covariances import site_terms
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.families.additive import LatentGaussian
from covreg_jax.families.family import Conditional, Family, Moments
from covreg_jax.families.normal_mixture import Mixture, Scores, by_sites
from covreg_jax.priors.joint import BetaPrior
from covreg_jax.runtime.jobs import Job
from covreg_jax.solvers.latent.quadrature import Observations, Tilted, observed_exactly
from covreg_jax.solvers.linalg import cholesky
from covreg_jax.solvers.protocol import System
from covreg_jax.solvers.vecchia.system import VecchiaSystem


@dataclass(frozen=True)
class Gaussian(Family):
    nugget: bool = True

    additive = log_concave = True
    failure = ("K has no Cholesky factor", "Fit with cr.Adaptive, whose draws all have one.")

    def as_latent(self) -> Family:
        return LatentGaussian(nugget=True)

    def log_likelihood(self, system: System, params: Params) -> Float[Array, ""]:
        """log N(z; Xβ, K) = −½ (log |K| + r'K⁻¹r + n log 2π), with r = z − Xβ."""
        residual = system.response - site_terms.mean(params, system.sites)
        log_det, gram = system.gram(params, residual[..., None])
        return -(log_det + gram[0, 0] + jnp.sum(system.sites.mask) * jnp.log(2 * jnp.pi)) / 2

    def log_marginal(
        self, system: System, params: Params, prior: BetaPrior
    ) -> tuple[Float[Array, ""], Conditional]:
        """For β ~ N(b, D²), with U = XD, r = z − Xb and A = I + U'K⁻¹U:

        log N(z; Xb, K + UU') = −½ (log |K| + log |A| + r'K⁻¹r − r'K⁻¹U A⁻¹ U'K⁻¹r + n log 2π)
        """
        columns = mean_columns(system.sites, system.response, prior)
        return integrated(system, *system.gram(params, columns), prior.factors(params))

    def information(
        self, system: VecchiaSystem, params: Params, prior: BetaPrior, beta: Float[Array, " k"]
    ) -> tuple[Float[Array, " p+1"], Conditional, Float[Array, "p p"]]:
        """`log_marginal` of p + 1 close `params`, and the information in their differences."""
        coefficients = jnp.append((prior.mean - beta) / prior.sd, 1.0)
        log_dets, grams, information = system.information(
            params, mean_columns(system.sites, system.response, prior), coefficients
        )
        factors = jax.vmap(prior.factors)(params)
        values, conditional = jax.vmap(partial(integrated, system))(log_dets, grams, factors)
        if factors is not None:  # log λ has the information 2 (I − A⁻¹)², squared elementwise
            root = cholesky.whiten(conditional.chol[0], jnp.diag(1 / factors[0]))
            changes, known = jnp.log(factors[1:] / factors[0]), jnp.eye(len(root)) - root.T @ root
            information += 2 * changes @ known**2 @ changes.T
        return values, conditional, information

    def tilted(self, observations: Observations, mean: Any, variance: Any, start: Any) -> Tilted:
        return observed_exactly(observations.response, None, mean, variance)

    def sample(self, given: Observations, eta: np.ndarray, random: np.random.Generator) -> Any:
        return eta

    def scores(self, moments: Moments, values: np.ndarray) -> Job[tuple[Scores, Scores]]:
        return by_sites(Mixture.scores, moments, values)

    def residuals(self, moments: Moments, values: np.ndarray) -> dict[str, np.ndarray]:
        return {"pit": moments._replace(means=-moments.means).above(-values)}


def mean_columns(
    sites: Sites, response: Any, prior: BetaPrior, xp: Any = jnp
) -> Float[Array, "n k+1"]:
    """U and r."""
    design = sites.designs["mean"]
    residual = response - sites.offset - design @ prior.mean
    return xp.concatenate([design * prior.sd, residual[..., None]], axis=-1)


def integrated(
    system: System, log_det: Array, gram: Array, factors: Array | None = None
) -> tuple[Array, Conditional]:
    """`log_marginal` from the Gram matrix of U and r, where D is also times any `factors`."""
    size = len(gram) - 1
    precisions = jnp.ones(size) if factors is None else factors**-2
    # The last pivot of this factor is the whole quadratic form.
    chol = cholesky.factor(gram + jnp.diag(jnp.append(precisions, 0.0)))
    log_det -= 0.0 if factors is None else jnp.log(precisions).sum()
    log_det += cholesky.log_determinant(chol[:size, :size])
    constant = jnp.sum(system.sites.mask) * jnp.log(2 * jnp.pi)
    value = -(log_det + chol[size, size] ** 2 + constant) / 2
    return value, Conditional(chol[:size, :size], chol[size, :size])
