"""Prior predictive plots."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from covreg_jax.diagnostics.accessors import is_stationary, least_squares_residuals
from covreg_jax.diagnostics.prior_predictive import (
    prior_spread,
    simulated_residuals,
    with_shrinkage,
)
from covreg_jax.errors import CovregError
from covreg_jax.model.model import Model
from covreg_jax.model.training import Training
from covreg_jax.plot import style
from covreg_jax.plot.maps.basemap import Basemap
from covreg_jax.plot.maps.facets import At, lay_out
from covreg_jax.plot.maps.figure import side_by_side
from covreg_jax.plot.maps.layers import Layer

_EXAMPLE_SHRINK = 0.25
_LINES = ("-", "--", ":", "-.")


def prior(models: Any, frame: Any, *, draws: int = 500, seed: int = 0) -> Figure:
    """How far from stationary each of several models, by name, is likely to be before the data.

    Args:
        models: Several models by name. One model with automatic priors is drawn with and without
            `cr.Priors(shrink=)`.
        frame: The table that would be fitted.
        draws: The number of draws from the prior.
        seed: For the draws.

    Returns:
        A matplotlib `Figure`.
    """
    named = _named(models)
    tables = {name: prior_spread(model, frame, draws, seed=seed) for name, model in named.items()}
    parts = list(dict.fromkeys(part for table in tables.values() for part in table))
    if not parts:
        raise CovregError(
            "The model is stationary, so its prior has no spread over sites to draw. "
            "cr.plot.prior_simulations shows the data that it expects."
        )
    figure, axes = style.panels(len(parts), 2, (3.1, 2.5), sharey=True)
    looks: list[dict[str, Any]] = [
        {"color": style.colour(k), "ls": _LINES[k % len(_LINES)]} for k in range(len(named))
    ]
    for each, part in zip(axes, parts, strict=True):
        ratios = [np.sort(table.get(part, np.ones(draws))) for table in tables.values()]
        widest = float(np.clip(max(r[int(0.95 * (draws - 1))] for r in ratios), 2, 1e6))
        for values, look in zip(ratios, looks, strict=True):
            chances = 1 - np.arange(draws + 1) / draws
            each.step([1, *values.clip(max=2 * widest)], chances, where="post", **look)
        each.set(xscale="log", xlim=(1, widest), ylim=(0, 1), title=part.capitalize())
        each.set_xlabel("Factor between sites")
        style.log_ticks(each.xaxis, 1, widest)
        each.yaxis.set_major_formatter(PercentFormatter(1))
    for each in axes[::2]:
        each.set_ylabel("Prior chance of more")
    style.legend(figure, {n: Line2D([], [], **k) for n, k in zip(named, looks, strict=True)})
    note = (
        f"The factor is the 95th percentile over the sites, divided by the 5th, in each of "
        f"{draws:,} draws from the prior. A factor of 1 is stationary."
    )
    return style.finish(figure, "How much the prior lets the covariance vary", [note])


def prior_simulations(
    model: Model, frame: Any, *, seed: int = 0, at: At = None, basemap: Basemap | None = None
) -> Figure:
    """The data beside five data sets from the prior, each less its least-squares trend.

    Args:
        model: A `Model`.
        frame: The table that would be fitted.
        seed: For the draws.
        at: The times, replicates, periods or depths to show, as in `{"day": [12, 19]}`.
        basemap: Borders, a mask, a projection and units, as a `Basemap`.

    Returns:
        A matplotlib `Figure`.
    """
    if not isinstance(model, Model):
        raise CovregError(f"This needs a cr.Model, not a {type(model).__name__}.")
    training = Training.learn(model, frame)
    facets, name = (
        lay_out(training, training.frame, at, basemap, panels=1),
        training.predictor_name,
    )
    sets = {"Observed": least_squares_residuals(training)}
    for k in range(5):
        sets[f"Simulation {k + 1}"] = simulated_residuals(model, training, (seed, k))
    look: dict[str, Any] = {"palette": "RdBu_r", "scale": "centred", "observed": True}
    maps = [
        (facets, Layer(values[facets.source_rows], f"Residual of {name}", title=title, **look))
        for title, values in sets.items()
    ]
    note = "Each map shows least-squares residuals, on a colour scale of its own."
    return side_by_side(maps, "Data simulated from the prior", [note])


def _named(models: Any) -> dict[str, Model]:
    if isinstance(models, Model):
        priors = models.full_priors
        if priors.base != "auto" or is_stationary(models) or models.learned_roles - {"mean"}:
            return {"this model": models}
        if priors.shrink is None:
            shrunk = with_shrinkage(models, _EXAMPLE_SHRINK)
            return {"this model": models, f"with shrink={_EXAMPLE_SHRINK}": shrunk}
        return {"this model": models, "without shrink": with_shrinkage(models, None)}
    if not (isinstance(models, Mapping) and models) or not all(
        isinstance(model, Model) for model in models.values()
    ):
        raise CovregError('Give a cr.Model, or several by name: {"wide": one, "tight": other}.')
    return {str(name): model for name, model in models.items()}
