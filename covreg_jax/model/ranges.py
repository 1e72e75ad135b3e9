"""How far dependence reaches, in the user's units, and how much of that the data determine.

Within a region that is small beside the range, data fix only σ²/range^2ν (Zhang 2004). They do fix
how much two nearby observations differ:

    E(z − z')² = 2 (C(s, s) + τ²(s) − C(s, s + h)),  for |h| the typical spacing of the sites.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from covreg_jax.components.summed_field import SummedField
from covreg_jax.covariances import matrices, site_terms
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.model.draws import PosteriorDraws
from covreg_jax.model.local_parameters import ellipse_axes
from covreg_jax.model.units import distance_unit, time_unit
from covreg_jax.priors.defaults import NUGGET_FLOOR
from covreg_jax.priors.scales import some_rows
from covreg_jax.runtime.jobs import Call, calling
from covreg_jax.runtime.scheduler import run

_DRAWS, _SITES, _PAIRS, _MOST_SEARCHED = 200, 64, 8, 1000
_HIGH_CORRELATION = 0.55  # on average over all pairs of rows: a range of nearly their extent
_NEAR_FLOOR = 10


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
        axes = ellipse_axes(found["kernel"])
        names = ["range"] if found["kernel"].shape[-1] == 1 else [n for n in axes if n != "angle"]
        further = {
            f"range_{name}": np.median(ellipse_axes(kernels)["range"], axis=1)
            for name, kernels in found["further"].items()
        }
        return cls(
            {name: np.median(axes[name], axis=1) for name in names} | further,
            np.median(found["difference"], axis=1),
            found["mean_correlation"],
            spacing.distance,
        )

    def table(self, fit: PosteriorDraws, level: float) -> pd.DataFrame:
        training, unit = fit.training, distance_unit(fit.training)
        rows = {name: (draws, unit) for name, draws in self.axes.items()}
        for name, draws in fit.scaled.as_dict().items():
            if name.startswith("time_range"):
                rows[name] = (draws, time_unit(training))
        rows["spacing"] = (np.array([self.spacing]), unit)
        rows["difference"] = (self.difference, training.predictor_name)
        shares = [0.5, (1 - level) / 2, (1 + level) / 2]
        return pd.DataFrame(
            [(*np.quantile(draws, shares), unit) for draws, unit in rows.values()],
            pd.Index(list(rows), name="quantity"),
            ["median", "lower", "upper", "unit"],
        )

    def doubt(self, fit: PosteriorDraws) -> str | None:
        """A note, if the data set no upper limit to the range, but leave that to the prior."""
        correlation = np.quantile(self.mean_correlation, 0.95)
        if not correlation > _HIGH_CORRELATION:
            return None
        unit, name = distance_unit(fit.training), fit.training.predictor_name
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
    terms, together = terms_at(sites), sites.group[:, None] == sites.group
    main = replace(structure, components=structure.components[:1])
    terms = terms._replace(by_component=terms.by_component[:1])
    matrix = jnp.where(together, matrices.cross(main, terms, terms), 0.0)
    further = [c for c in structure.components if isinstance(c, SummedField) and c.choices]
    return {
        "further": {each.name: each.kernel(params, sites) for each in further},
        "kernel": site_terms.kernel(structure, params, sites),
        "difference": jnp.sqrt(squares.reshape(-1, _PAIRS).mean(axis=1).clip(0)),
        "mean_correlation": matrix.mean() / jnp.diagonal(matrix).mean(),
    }
