"""Whether repeated visits to a site differ more than Poisson or binomial counts can.

No field can take that up, since it has one value at a site. Each site gets its own level beside
the fitted mean, and Pearson's statistic is compared with its degrees of freedom.
"""

import numpy as np
from scipy import special

from covreg_jax.model.draws import PosteriorDraws

_FEWEST, _LARGE, _LEVEL = 10, 2.0, 1e-4  # degrees of freedom; their ratio; its tail probability
_NEWTON_STEPS = 30
_LEAST_VARIANCE = 0.5  # of a site's usual row, for the statistic to be near χ²


def overdispersion_doubt(fit: PosteriorDraws) -> str | None:
    model, sites, z = fit.training.model, fit.sites, fit.training.response
    if model.family not in ("poisson", "binomial") or model.nugget or model.error_sd:
        return None
    first, site = sites.distinct_values()
    visits, is_poisson = np.bincount(site), model.family == "poisson"
    if len(z) - len(first) < _FEWEST:
        return None
    trials = (sites.extras or {}).get("trials", 1.0)
    eta = sites.designs["mean"] @ fit.scaled.beta.mean(axis=(0, 1)) + sites.offset
    for _ in range(_NEWTON_STEPS):
        mean = np.exp(eta) if is_poisson else trials * special.expit(eta)
        variance = (mean if is_poisson else mean * special.expit(-eta)).clip(1e-12)
        eta = eta + (np.bincount(site, z - mean) / np.bincount(site, variance)).clip(-1, 1)[site]
    used = np.bincount(site, variance) / visits > _LEAST_VARIANCE
    statistic, df = ((z - mean) ** 2 / variance)[used[site]].sum(), (visits[used] - 1).sum()
    if df < _FEWEST or statistic < _LARGE * df or special.chdtrc(df, statistic) > _LEVEL:
        return None
    remedy = 'family="negative_binomial", or nugget="~ 1"' if is_poisson else 'nugget="~ 1"'
    return (
        f"The counts are overdispersed: visits to one site vary {statistic / df:,.1f} times as "
        f"much as the {model.family} family allows, so intervals are too narrow. Use {remedy}."
    )
