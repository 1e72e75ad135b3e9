"""The main field: the process whose variance, kernel and smoothness follow covariates."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from covreg_jax.covariances import nonstationary, site_terms
from covreg_jax.covariances.component import Axes, Component, Labels, Regression
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.priors import scales
from covreg_jax.priors.blocks import Block, Positive
from covreg_jax.priors.defaults import PriorInputs
from covreg_jax.priors.joint import Ties
from covreg_jax.priors.kernel import LOG_SLOPE_SD, coefficient_prior, kernel_blocks

LOG_VARIANCE_SD = 1.5
_SMOOTHNESS_SD, _SMOOTHNESS_SLOPE_SD = 0.7, 0.25


@dataclass(frozen=True)
class NonstationaryField(Component):
    """`covariances/nonstationary.py` has its equation."""

    site_terms = staticmethod(site_terms.field_terms)
    between = staticmethod(nonstationary.between)
    one_sided_change = staticmethod(nonstationary.one_sided_change)

    @classmethod
    def of(cls, model: Any) -> list["NonstationaryField"]:
        return [] if model.is_sum else [cls()]

    def variance(self, structure: CovarianceStructure, params: Params, sites: Sites) -> jax.Array:
        return site_terms.variance(params, sites)

    def regressions(self, structure: CovarianceStructure) -> tuple[Regression, ...]:
        level = "psi" if structure.form.kind == "scaled" else None  # where η is a log range
        return (
            Regression("variance", "alpha", "sigma2"),
            Regression("kernel", "gamma", level, power=2),
            Regression("smoothness", "delta"),
        )

    def parameters(self, structure: CovarianceStructure, labels: Labels) -> dict[str, Axes]:
        columns, kind = labels.columns, structure.form.kind
        periods = {"period": labels.periods} if labels.periods else {}
        found: dict[str, Axes] = {"sigma2": {}}
        if kind != "linked":
            found["psi"] = periods | {"axis": labels.coords, "other_axis": labels.coords}
        if len(columns["variance"]) > 1:
            found["alpha"] = {"variance_term": columns["variance"][1:]}
        if len(columns["kernel"]) > 1 or kind == "linked":
            found["gamma"] = periods | {
                "predictor": structure.predictors(labels.coords),
                "kernel_term": columns["kernel"][1 if kind == "scaled" else 0 :],
            }
        if "smoothness" in columns:
            found["delta"] = {"smoothness_term": columns["smoothness"]}
        if labels.has_time:
            found["time_range"] = {}
        return found

    def prior_blocks(self, inputs: PriorInputs) -> dict[str, Block]:
        sites, stated = inputs.sites, inputs.priors.stated
        variance = Positive(np.float64(inputs.variance), LOG_VARIANCE_SD, stated("sigma2"))
        blocks: dict[str, Block] = {"sigma2": variance, **kernel_blocks(inputs)}
        if inputs.terms["variance"]:
            blocks["alpha"] = coefficient_prior(inputs, "variance", stated("alpha"), LOG_SLOPE_SD)
        if "smoothness" in sites.designs:
            intercept = (np.float64(0), np.float64(_SMOOTHNESS_SD))
            blocks["delta"] = coefficient_prior(
                inputs, "smoothness", stated("delta"), _SMOOTHNESS_SLOPE_SD, intercept
            )
        if sites.time is not None:
            typical, sd = scales.time_scale(sites.time)
            if inputs.version == 1:
                typical, sd = float(np.std(sites.time)) or 1.0, scales.LOG_TIME_RANGE_SD
            blocks["time_range"] = Positive(np.float64(typical), sd, stated("time_range"))
        return blocks

    def ties(self, inputs: PriorInputs, blocks: dict[str, Block]) -> Ties:
        quadratic = "gamma" in blocks and inputs.structure.form.kind == "quadratic"
        return Ties(relative=("",) if quadratic and not inputs.priors.stated("gamma") else ())
