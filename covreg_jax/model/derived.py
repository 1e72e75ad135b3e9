"""What a fit's parameters imply: its ranges, shares of the variance and responses' correlations.

Within a region that is small beside the range, data fix only σ²/range^2ν (Zhang 2004). They do fix
how much two nearby observations differ:

    E(z − z')² = 2 (C(s, s) + τ²(s) − C(s, s + h)),  for |h| the typical spacing of the sites.

Whether repeated visits to a site differ more than Poisson or binomial counts can.

No field can take that up, since it has one value at a site. Each site gets its own level beside
the fitted mean, and Pearson's statistic is compared with its degrees of freedom.
"""

import re
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial import KDTree

from covreg_jax.components.field import NonstationaryField
from covreg_jax.covariances import matrices
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.io.crs import is_geographic
from covreg_jax.model.data import Data
from covreg_jax.model.draws import PosteriorDraws, parts_of
from covreg_jax.model.local_parameters import ellipse_axes, local_draws, over_draws
from covreg_jax.model.training import Training
from covreg_jax.priors.defaults import NUGGET_FLOOR
from covreg_jax.priors.scales import some_rows
from covreg_jax.runtime.jobs import Call, calling
from covreg_jax.runtime.scheduler import run
from covreg_jax.solvers.latent.quadrature import Observations
from covreg_jax.util.names import named_as_degrees
from covreg_jax.util.part_names import MAIN, NUGGET, suffix

_SHORT_UNITS = {"metre": "m", "meter": "m", "kilometre": "km", "foot": "ft"}

_DRAWS, _SITES, _PAIRS, _MOST_SEARCHED = 200, 64, 8, 1000
_SHARE_DRAWS, _SHARE_SITES, _PAIRED = 400, 2048, 192
_HIGH_CORRELATION = 0.55  # on average over all pairs of rows: a range of nearly their extent
_NEAR_FLOOR = 10

_FEWEST, _LARGE, _LEVEL = 10, 2.0, 1e-4  # degrees of freedom; their ratio; its tail probability
_NEWTON_STEPS = 30
_LEAST_VARIANCE = 0.5  # of a site's usual row, for the statistic to be near χ²


def time_unit(training: Training) -> str:
    name = training.model.time
    return "days" if training.frame[name].dtype.kind == "M" else f"units of {name}"


def in_degrees(training: Training) -> bool:
    """Whether the first two coordinates are longitude and latitude, even if fitted as planar."""
    names = training.model.coords
    if len(names) < 2 or training.model.lonlat:
        return training.model.lonlat
    named = named_as_degrees(*names[:2]) or is_geographic(training.frame.attrs.get("crs"))
    return named and bool((training.frame[list(names[:2])].abs().max() <= [540, 90]).all())


def distance_unit(training: Training) -> str:
    names = training.model.coords
    if training.model.lonlat:
        return "km"
    if in_degrees(training) and len(names) == 2:
        return "degrees"
    return projected_unit(training) or f"units of {', '.join(names)}"


def projected_unit(training: Training) -> str | None:
    crs = training.frame.attrs.get("crs") or ""
    # In either version of WKT the last unit is that of the axes.
    units = re.findall(r'UNIT\["([^"]+)"', crs) if crs.startswith("PROJ") else []
    return _SHORT_UNITS.get(units[-1].lower(), units[-1]) if units else None


class Spacing(NamedTuple):
    """The median distance to the nearest other site, and pairs that lie so far apart."""

    distance: float
    rows: np.ndarray
    offsets: np.ndarray  # in the directions in which those rows have their neighbours

    @classmethod
    def of(cls, position: np.ndarray) -> "Spacing":
        distinct = np.flatnonzero(~pd.DataFrame(position).duplicated())
        if len(distinct) == 1:
            return cls(0.0, np.zeros(_PAIRS, int), np.zeros((_PAIRS, position.shape[1])))
        rows = distinct[some_rows(len(distinct), _MOST_SEARCHED)]
        tree = KDTree(position[distinct], balanced_tree=False)
        distances, nearest = (x[:, 0] for x in tree.query(position[rows], [2]))
        median = float(np.median(distances))
        usual = np.resize(np.argsort(np.abs(distances - median), kind="stable"), _PAIRS)
        offsets = position[distinct[nearest[usual]]] - position[rows[usual]]
        return cls(median, rows[usual], offsets * median / distances[usual, None])


class Ranges(NamedTuple):
    """By draw. The first two are medians over a sample of the sites."""

    axes: dict[str, np.ndarray]
    difference: np.ndarray
    mean_correlation: np.ndarray  # of the main field, over all pairs of rows
    spacing: float

    @classmethod
    def of(cls, fit: PosteriorDraws) -> "Ranges":
        sites, draws = fit.sites, fit.thinned(min(_DRAWS, fit.size))
        spacing = Spacing.of(sites.position)
        sample = sites.take(np.resize(some_rows(len(sites.mask), _SITES), _SITES))
        found = _evaluated(fit, draws, sample, spacing)
        axes = {}
        for name in filter(found["kernels"].__contains__, _fields(fit)):
            lengths = ellipse_axes(kernels := found["kernels"][name])
            every = name == MAIN and kernels.shape[-1] > 1
            for kind in ("range", "range_major", "range_minor")[: 3 if every else 1]:
                axes[kind + suffix(name)] = np.median(lengths[kind], axis=1)
        difference = np.median(found["difference"], axis=1)
        return cls(axes, difference, found["mean_correlation"], spacing.distance)

    def table(self, fit: PosteriorDraws, level: float) -> pd.DataFrame:
        training, unit = fit.training, distance_unit(fit.training)
        rows = {name: (draws, unit) for name, draws in self.axes.items()}
        values = fit.scaled.as_dict()
        for name in _fields(fit):
            if (draws := values.get(f"time_range{(end := suffix(name))}")) is not None:
                own = training.model if name == MAIN else training.model.field_alone(name)
                delta = values.get(f"delta{end}")
                share = own.structure.smoothness if delta is None else special.expit(delta[..., 0])
                factor = (
                    values[f"range_ratio{end}"] ** share if f"range_ratio{end}" in values else 1
                )
                rows[f"time_range{end}"] = (draws * factor, time_unit(training))
        rows["spacing"] = (np.array([self.spacing]), unit)
        rows["difference"] = (self.difference, training.field_scale)
        shares = [0.5, (1 - level) / 2, (1 + level) / 2]
        return pd.DataFrame(
            [(*np.quantile(draws, shares), unit) for draws, unit in rows.values()],
            pd.Index(list(rows), name="quantity"),
            ["median", "lower", "upper", "unit"],
        )

    def note(self, fit: PosteriorDraws) -> str | None:
        """A note, if the data set no upper limit to the range, but leave that to the prior."""
        correlation = np.quantile(self.mean_correlation, 0.95)
        if not ("range" in self.axes and correlation > _HIGH_CORRELATION):
            return None
        unit, name = distance_unit(fit.training), fit.training.field_scale
        low, high = map(_number, np.quantile(self.axes["range"], [0.025, 0.975]))
        return (
            f"The range, {low} to {high} {unit}, may be beyond the extent of the sites, so the "
            "data fix only the ratio of the variance to the range. Either one alone, and a "
            "covariate's effect on it, depends on the prior. Report instead that the root mean "
            "square difference in "
            f"{name} between observations {_number(self.spacing)} {unit} apart is "
            f"{_number(np.median(self.difference))}."
        )


def differences(fit: PosteriorDraws, draws: Params, sites: Sites) -> np.ndarray:
    """√E(z − z')² by draw and site, for two observations that share that site's covariates."""
    return _evaluated(fit, draws, sites, Spacing.of(fit.sites.position))["difference"]


def nugget_note(fit: PosteriorDraws) -> str | None:
    """The least nugget is an approximation only where the data would have less."""
    if not fit.training.prior()[1].nugget_floor:
        return None
    if not np.median(fit.scaled.tau2 / fit.scaled.sigma2) < _NEAR_FLOOR * NUGGET_FLOOR:
        return None
    return (
        f"The data show no noise, so the map interpolates them. The nugget is at its least, "
        f"{NUGGET_FLOOR:g} of the variance, which keeps the covariance matrix invertible."
    )


def variance_shares(fit: PosteriorDraws) -> dict[str, np.ndarray]:
    """By component and draw: its expected sample variance over the fitted rows, over their total.

        E s² = mean C(s, s) − mean C(s, s') for s ≠ s'

    What all rows share is left out, since it cannot be told from the intercept. The shares are for
    the response in focus, on the scale of the linear predictor, without known errors.
    """
    model, draws = fit.training.model, fit.thinned(min(_SHARE_DRAWS, fit.size))
    sites = fit.sites.take(some_rows(len(fit.sites.mask), _SHARE_SITES))
    paired = sites.take(some_rows(len(sites.mask), _PAIRED))
    found = over_draws(_variances, model.structure, draws, sites, paired)
    names = [
        *(n for n in parts_of(fit.training) if n in found),
        *[NUGGET] * bool(found[NUGGET].any()),
    ]
    return {name: found[name] / sum(found.values()) for name in names}


def effect_sds(fit: PosteriorDraws) -> dict[str, np.ndarray]:
    """By draw, the sd over the fitted rows of each learned term in the mean of this response."""
    found = {}
    for each in (each for each in fit.training.learned if each.name == "beta"):
        beta = fit.thinned(min(_SHARE_DRAWS, fit.size)).beta
        columns = fit.sites.designs["mean"][some_rows(len(fit.sites.mask), _SHARE_SITES)]
        for k, label in enumerate(each.labels):
            if (design := columns[:, each.which == k]).any():
                found[f"effect_sd[{label}]"] = (beta[:, each.which == k] @ design.T).std(axis=1)
    return found


def variation(fit: PosteriorDraws) -> dict[str, np.ndarray]:
    """By draw, how much each learned part of the covariance varies over the fitted rows.

    That is its geometric mean in the tenth where it is highest on average, over that in the lowest.
    """
    model, found = fit.training.model, dict[str, np.ndarray]()
    if not (roles := model.learned_roles & {"variance", "nugget", "kernel", "smoothness"}):
        return found
    draws = fit.thinned(min(_SHARE_DRAWS, fit.size))
    sites = fit.sites.take(some_rows(len(fit.sites.mask), _SHARE_SITES))
    local = local_draws(model.structure, draws, sites)
    axes = ellipse_axes(local["kernel"])
    shown = {"variance": "sd", "nugget": "nugget_sd", "kernel": "range", "smoothness": "smoothness"}
    values = {n: np.sqrt(local[n]) for n in ("variance", "nugget")} | {"kernel": axes["range"]}
    for role in filter(roles.__contains__, shown):
        logs = np.log(values.get(role, local[role]))
        low, *_, high = np.array_split(np.argsort(logs.mean(axis=0)), min(10, logs.shape[1]))
        ratio = np.exp(logs[:, high].mean(axis=1) - logs[:, low].mean(axis=1))
        found[f"variation[{shown[role]}]"] = ratio
    return found


def response_correlations(fit: PosteriorDraws) -> dict[str, np.ndarray]:
    """By pair and draw: between two responses of one sample, given their means, with the noise."""
    training, draws = fit.training, fit.thinned(min(_SHARE_DRAWS, fit.size))
    rows = training.table.iloc[some_rows(len(training.table), _SHARE_SITES)]
    sites = training.new_samples(rows, nugget=True)
    sites = fit.scaling.apply(sites._replace(mask=np.ones_like(sites.mask)))
    by_sample = np.arange(len(sites.mask)).reshape(-1, len(rows)).T
    covariances = over_draws(_within_samples, training.model.structure, draws, sites, by_sample)
    sds, names = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2)), training.model.responses
    return {
        f"{names[j]},{names[k]}": covariances[:, j, k] / (sds[:, j] * sds[:, k])
        for j, k in combinations(range(len(names)), 2)
    }


def _variances(
    structure: CovarianceStructure, params: Params, sites: Sites, paired: Sites
) -> dict[str, jax.Array]:
    found, count = {}, len(paired.mask)
    for name, each in structure.by_name.items():
        matrix = process_covariance(alone := replace(structure, components=(each,)), params, paired)
        shared = (matrix.sum() - matrix.trace()) / (count - 1) / matrix.trace().clip(1e-300)
        found[name] = (1 - shared) * matrices.variance(alone, params, sites).mean()
    noise = structure.family.noise(params, sites._replace(error_variance=0.0))
    return found | {NUGGET: noise.mean()}


def _within_samples(
    structure: CovarianceStructure, params: Params, sites: Sites, by_sample: np.ndarray
) -> jax.Array:
    terms = matrices.site_terms_at(structure, params, sites._replace(error_variance=0.0))
    return matrices.observed(structure, terms.at(by_sample)).mean(axis=0)


def process_covariance(structure: CovarianceStructure, params: Params, sites: Sites) -> jax.Array:
    """K without the noise."""
    terms = matrices.site_terms_at(structure, params, sites)
    return jnp.where(
        sites.group[:, None] == sites.group, matrices.cross(structure, terms, terms), 0
    )


def _fields(fit: PosteriorDraws) -> tuple[str, ...]:
    model = fit.training.model
    return (*[MAIN] * model.main_field, *(model.fields or {}))


def _number(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.12g}"


def _evaluated(
    fit: PosteriorDraws, draws: Params, sites: Sites, spacing: Spacing
) -> dict[str, Any]:
    count, training = len(sites.mask), fit.sites
    places = training.take(np.tile(spacing.rows, count))
    here = sites.take(np.repeat(np.arange(count), _PAIRS))._replace(
        position=places.position, east=places.east, error_variance=np.zeros(count * _PAIRS)
    )
    moved = places.position + np.tile(spacing.offsets, (count, 1))
    pairs = _Pairs(sites, here, moved, fit.training.model.structure)
    return run(calling(Call(_at_draw, pairs, draws), "Summarising"))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Pairs:
    sites: Sites
    here: Sites  # each of those sites, at the first end of each pair
    moved: np.ndarray  # the positions of the other ends
    structure: CovarianceStructure = field(metadata={"static": True})


def _at_draw(pairs: _Pairs, params: Params) -> dict[str, Any]:
    structure, sites, here = pairs.structure, pairs.sites, pairs.here
    terms_at = partial(matrices.site_terms_at, structure, params)
    ends = [terms_at(end).at(np.s_[:, None]) for end in (here, here._replace(position=pairs.moved))]
    near = matrices.cross(structure, *ends)[:, 0, 0]
    squares = 2 * (matrices.variance(structure, params, here) + ends[0].noise[:, 0] - near)
    matrix = process_covariance(
        replace(structure, components=structure.components[:1]), params, sites
    )
    fields = [each for each in structure.components if isinstance(each, NonstationaryField)]
    return {
        "kernels": {f.name: f.kernel(structure, params, sites) for f in fields if f.space},
        "difference": jnp.sqrt(squares.reshape(-1, _PAIRS).mean(axis=1).clip(0)),
        "mean_correlation": matrix.mean() / jnp.diagonal(matrix).mean(),
    }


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
