"""Whether repeated visits to a site differ more than Poisson or binomial counts can.

No field can take that up, since it has one value at a site. Each site gets its own level beside
the fitted mean, and Pearson's statistic is compared with its degrees of freedom.
"""

import numpy as np
from scipy import special

from covreg_jax.model.data import Data
from covreg_jax.model.draws import PosteriorDraws
from covreg_jax.solvers.latent.quadrature import Observations

_FEWEST, _LARGE, _LEVEL = 10, 2.0, 1e-4  # degrees of freedom; their ratio; its tail probability
_NEWTON_STEPS = 30
_LEAST_VARIANCE = 0.5  # of a site's usual row, for the statistic to be near χ²


def overdispersion_warning(fit: PosteriorDraws) -> str | None:
    doubts = (_doubt(fit, each) for each in fit.training.by_response)
    return " ".join(filter(None, doubts)) or None


def _doubt(fit: PosteriorDraws, data: Data) -> str | None:
    family, columns, z = data.model.distribution, data.model.columns, data.response
    if not (columns.kind and family.if_overdispersed) or family.nugget or columns.error_sd:
        return None
    sites = fit.scaling.apply(data.sites)
    labels = {name: x for name, x in (sites.labels or {}).items() if name != "sample"}
    first, site = sites._replace(labels=labels).distinct_values()
    visits, given = np.bincount(site), Observations(z, sites.extras or {}, {})
    if len(z) - len(first) < _FEWEST:
        return None
    eta = sites.designs["mean"] @ fit.scaled.beta.mean(axis=(0, 1)) + sites.offset
    for _ in range(_NEWTON_STEPS):
        with np.errstate(divide="ignore", over="ignore"):
            mean = given.extras.get("trials", 1.0) * family.link.inverse(eta)
            variance = (1 / family.inverse_information(given, eta)).clip(1e-12)  # a canonical link
        eta = eta + (np.bincount(site, z - mean) / np.bincount(site, variance)).clip(-1, 1)[site]
    used = np.bincount(site, variance) / visits > _LEAST_VARIANCE
    statistic, df = ((z - mean) ** 2 / variance)[used[site]].sum(), (visits[used] - 1).sum()
    if df < _FEWEST or statistic < _LARGE * df or special.chdtrc(df, statistic) > _LEVEL:
        return None
    which = f" of {columns.response.name}" * data.is_several
    return (
        f"The counts{which} are overdispersed: visits to one site vary {statistic / df:,.1f} times "
        f"as much as the {columns.kind.family} family allows, so intervals are too narrow. Use "
        f"{family.if_overdispersed}."
    )
