"""Figures and the report. Each function gives a matplotlib Figure; docs/figures.md lists them."""

from covreg_jax.plot.comparison import scores
from covreg_jax.plot.composition import shares
from covreg_jax.plot.covariate_effects import effects
from covreg_jax.plot.diagnostics import calibration, errors, leave_one_out, traces, variograms
from covreg_jax.plot.exploration import data_map, empirical_variograms
from covreg_jax.plot.html.report import report
from covreg_jax.plot.maps.answers import answers
from covreg_jax.plot.maps.basemap import Basemap
from covreg_jax.plot.maps.correlations import correlation
from covreg_jax.plot.maps.data import covariates, data, overview, residuals
from covreg_jax.plot.maps.ellipses import cone, ellipses
from covreg_jax.plot.maps.local_parameters import nugget, ranges, smoothness, variance
from covreg_jax.plot.maps.parts import parts
from covreg_jax.plot.maps.predictions import exceedance, mean, suggested_sites, uncertainty
from covreg_jax.plot.priors import prior, prior_simulations
from covreg_jax.plot.registry import FIGURES, suitable
from covreg_jax.plot.style import FORMATS, save
from covreg_jax.plot.time_series import series

__all__ = [
    "FIGURES",
    "FORMATS",
    "Basemap",
    "answers",
    "calibration",
    "cone",
    "correlation",
    "covariates",
    "data",
    "data_map",
    "effects",
    "ellipses",
    "empirical_variograms",
    "errors",
    "exceedance",
    "leave_one_out",
    "mean",
    "nugget",
    "overview",
    "parts",
    "prior",
    "prior_simulations",
    "ranges",
    "report",
    "residuals",
    "save",
    "scores",
    "series",
    "shares",
    "smoothness",
    "suggested_sites",
    "suitable",
    "traces",
    "uncertainty",
    "variance",
    "variograms",
]
