"""A field whose variance, kernel and smoothness follow covariates: the main one, or any other."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covreg_jax.components.coregionalisation import Coregionalisation
from covreg_jax.covariances import nonstationary, site_terms
from covreg_jax.covariances.component import Axes, Labels, LowRank, Regression, product
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.site_terms import FieldTerms
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.priors import scales
from covreg_jax.priors.blocks import Block, Positive, Shrinking
from covreg_jax.priors.defaults import PriorInputs
from covreg_jax.priors.joint import RangeOrder, Ties
from covreg_jax.priors.kernel import LOG_SLOPE_SD, coefficient_prior, kernel_blocks, log_range
from covreg_jax.priors.specification import Priors
from covreg_jax.util.part_names import MAIN, SURFACE, inputs_of, suffix, surface_of, weights_of

LOG_VARIANCE_SD = 1.5
_SMOOTHNESS_SD, _SMOOTHNESS_SLOPE_SD = 0.7, 0.25
_LOGIT_SHARE_SD, _LOGIT_SHARE_SLOPE_SD = (
    4.0,
    1.0,
)  # a rough share of 0.1% still shows at close range
_RANGE_RATIO, _LOG_RANGE_RATIO_SD = 0.2, 1.5
_ROLES = ("variance", "kernel", "smoothness")
_PARAMETERS = ("sigma2", "psi", "alpha", "gamma", "delta", "time_range", "range_ratio")
_LEARNED = tuple(of(role) for of in (surface_of, weights_of) for role in _ROLES)
_SHARED_AXES = ("axis", "other_axis")


class Terms(NamedTuple):
    """Those that a field lacks are None or empty."""

    field: FieldTerms  # whose amplitude holds c(s)
    loadings: tuple[Float[Array, " n"], ...]  # of the site's response
    replicate: Float[Array, " n"] | None
    time: Float[Array, " n"] | None  # over its range, where the field is separable


@dataclass(frozen=True)
class NonstationaryField(LowRank):
    """c(s) c(s') C(s, s'), for the C of `covariances/nonstationary.py`, and c 1 or a covariate.

    That is multiplied by the `Coregionalisation` of several responses, by 0 between replicates,
    and, if the field is separable, by exp(−|t − t'|/time_range).
    """

    coregionalised: bool
    separable: bool
    timed: bool = True  # whether it changes in time
    replicated: bool = True  # whether it differs between replicates
    choices: CovarianceStructure | None = None  # the main field's are the model's
    beside: "NonstationaryField | None" = None  # a like field, with which it must not change places
    longer: bool = True  # than that one
    priors: Priors | None = field(default=None, compare=False)

    @property
    def unsigned(self) -> dict[str, int]:
        if self.choices is None or self.choices.form.kind != "quadratic":
            return {}
        return {f"gamma_{self.name}": self.choices.rank}

    def site_terms(self, structure: CovarianceStructure, params: Params, sites: Sites) -> Terms:
        own, alone = self._own_params(params), self._own_sites(sites)
        time = None
        if self.separable and alone.time is not None:
            time, alone = alone.time / own.time_range, alone._replace(time=None)
        terms = site_terms.field_terms(self.choices or structure, own, alone)
        amplitude = jnp.where(sites.mask, terms.amplitude * self._multiplier(sites), 0.0)
        replicate = (sites.labels or {}).get("replicate") if self.replicated else None
        return Terms(
            terms._replace(amplitude=amplitude),
            self._sharing.loadings(params, sites) if self.coregionalised else (),
            None if replicate is None else jnp.asarray(replicate, float),
            time,
        )

    def variance(self, structure: CovarianceStructure, params: Params, sites: Sites) -> jax.Array:
        own = site_terms.variance(self._own_params(params), self._own_sites(sites))
        loadings = self._sharing.loadings(params, sites) if self.coregionalised else (1.0,)
        return own * self._multiplier(sites) ** 2 * product(loadings, loadings)

    def between(
        self, structure: CovarianceStructure, left: Any, right: Any, offset: list[jax.Array]
    ) -> jax.Array:
        own = nonstationary.between(self.choices or structure, left.field, right.field, offset)
        return own * _factor(left.loadings, left.time, left.replicate, right)

    def one_sided_change(
        self,
        structure: CovarianceStructure,
        left: Any,
        right: Any,
        offset: list[jax.Array],
        tangent: Any,
    ) -> jax.Array:
        pair = (self.choices or structure, left.field, right.field, offset)
        factor = _factor(left.loadings, left.time, left.replicate, right)
        total = factor * nonstationary.one_sided_change(*pair, tangent.field)
        if left.loadings:
            by_loadings = _factor(tangent.loadings, left.time, left.replicate, right)
            total += nonstationary.between(*pair) * by_loadings
        if left.time is not None:
            total -= (
                nonstationary.between(*pair)
                * factor
                * jnp.sign(left.time - right.time)
                * tangent.time
            )
        return total

    @property
    def is_shared(self) -> bool:
        return not (self.timed and self.replicated)

    def levels(self, sites: Sites) -> np.ndarray:
        """A lasting field has one at each site."""
        names = ["response"] * self.coregionalised + ["replicate"] * self.replicated
        labels = {name: x for name, x in (sites.labels or {}).items() if name in names}
        alone = self._own_sites(sites)._replace(labels=labels, period=None)
        return alone.as_columns()

    def neighborhood(self, sites: Sites) -> Sites | None:
        if self.is_shared:
            labels = sites.labels if self.replicated else None
            return sites._replace(time=sites.time if self.timed else None, labels=labels)
        if self.coregionalised and self.name == MAIN:
            return sites._replace(group=sites.label("response"))
        return None

    def regressions(self, structure: CovarianceStructure) -> tuple[Regression, ...]:
        end, scaled = suffix(self.name), (self.choices or structure).form.kind == "scaled"
        return (
            Regression(f"variance{end}", f"alpha{end}", f"sigma2{end}"),
            Regression(f"kernel{end}", f"gamma{end}", f"psi{end}" if scaled else None, power=2),
            Regression(f"smoothness{end}", f"delta{end}"),
        )

    def parameters(self, structure: CovarianceStructure, labels: Labels) -> dict[str, Axes]:
        own = labels._replace(
            columns=self._own(labels.columns, _ROLES),
            periods=labels.periods if self.name == MAIN else [],
            has_time=labels.has_time and self.timed,
        )
        end = suffix(self.name)
        found = {
            name + end: {a if a in _SHARED_AXES else a + end: names for a, names in axes.items()}
            for name, axes in _parameters(self.choices or structure, own).items()
        }
        return found | (self._sharing.parameters(labels) if self.coregionalised else {})

    def stated(self, priors: Priors, parameter: str) -> Any:
        return (self.priors or priors).stated(parameter.removesuffix(suffix(self.name)))

    def prior_blocks(self, inputs: PriorInputs) -> dict[str, Block]:
        own = self._own_inputs(inputs)
        blocks = _prior_blocks(own)
        if self.name != MAIN and not own.priors.stated("sigma2"):
            blocks["sigma2"] = Shrinking(np.float64(own.variance))
        named = {name + suffix(self.name): block for name, block in blocks.items()}
        if self.coregionalised:
            named |= self._sharing.prior_blocks(own, blocks["sigma2"])
        return named

    def ties(self, inputs: PriorInputs, blocks: dict[str, Block]) -> Ties:
        own, end = self._own_inputs(inputs), suffix(self.name)
        quadratic = f"gamma{end}" in blocks and own.structure.form.kind == "quadratic"
        ratios = ((self._sharing.ratio, self._sharing.variance),) if self.coregionalised else ()
        orders: tuple[RangeOrder, ...] = ()
        if self.beside is not None:
            mine, other = (each._log_range(inputs, blocks) for each in (self, self.beside))
            if mine and other:
                orders = (RangeOrder(mine[1], other[1], mine[0], other[0], self.longer),)
        return Ties((end,) if quadratic and not own.priors.stated("gamma") else (), ratios, orders)

    def kernel(self, structure: CovarianceStructure, params: Params, sites: Sites) -> jax.Array:
        """Σ(s). A mixture's range is the geometric mean of its two, weighted by their shares."""
        own = (self.choices or structure, self._own_params(params), self._own_sites(sites))
        if not own[0].correlation.mixture:
            return site_terms.kernel(*own)
        factor = own[1].as_dict()["range_ratio"] ** site_terms.smoothness(*own)
        return site_terms.kernel(*own) * factor[..., None, None] ** 2

    def _own_params(self, params: Params) -> Params:
        """Its parameters, under the names that a field alone gives them."""
        return Params.from_dict(self._own(params.as_dict(), _PARAMETERS + _LEARNED))

    def _own_sites(self, sites: Sites) -> Sites:
        time = sites.time if self.timed else None
        read = (SURFACE, *map(inputs_of, _ROLES))
        shared = {name: design for name, design in sites.designs.items() if name in read}
        return sites._replace(designs=shared | self._own(sites.designs, _ROLES), time=time)

    @property
    def _sharing(self) -> Coregionalisation:
        end = suffix(self.name)
        return Coregionalisation(f"variance_ratio{end}", f"correlation{end}", f"sigma2{end}")

    def _multiplier(self, sites: Sites) -> Any:
        return self.design(sites)[..., 0]

    def _own(self, table: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
        end = suffix(self.name)
        return {key: table[key + end] for key in keys if key + end in table}

    def _own_inputs(self, inputs: PriorInputs) -> PriorInputs:
        return inputs._replace(
            priors=self.priors or inputs.priors,
            structure=self.choices or inputs.structure,
            sites=self._own_sites(inputs.sites)._replace(group=inputs.sites.replicate),
            terms=self._own(inputs.terms, _ROLES),
            variances=inputs.variances / np.mean(self._multiplier(inputs.sites) ** 2),
        )

    def _log_range(
        self, inputs: PriorInputs, blocks: dict[str, Block]
    ) -> tuple[str, np.ndarray] | None:
        found = log_range(self._own_inputs(inputs), self._own(blocks, _PARAMETERS))
        return found and (found[0] + suffix(self.name), found[1])


def _factor(loadings: tuple, time: Any, replicate: Any, right: Terms) -> Any:
    factor = product(loadings, right.loadings) if loadings else 1.0
    if time is not None:
        factor *= jnp.exp(-jnp.abs(time - right.time))
    return factor if replicate is None else jnp.where(replicate == right.replicate, factor, 0.0)


def _parameters(structure: CovarianceStructure, labels: Labels) -> dict[str, Axes]:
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
    if structure.correlation.mixture:
        found["range_ratio"] = {}
    if labels.has_time:
        found["time_range"] = {}
    return found


def _prior_blocks(inputs: PriorInputs) -> dict[str, Block]:
    sites, stated = inputs.sites, inputs.priors.stated
    variance = Positive(np.float64(inputs.variance), LOG_VARIANCE_SD, stated("sigma2"))
    blocks: dict[str, Block] = {"sigma2": variance, **kernel_blocks(inputs)}
    if inputs.terms["variance"]:
        blocks["alpha"] = coefficient_prior(inputs, "variance", stated("alpha"), LOG_SLOPE_SD)
    sds = (_SMOOTHNESS_SD, _SMOOTHNESS_SLOPE_SD)
    if inputs.structure.correlation.mixture:
        sds = (_LOGIT_SHARE_SD, _LOGIT_SHARE_SLOPE_SD)
        blocks["range_ratio"] = Positive(np.float64(_RANGE_RATIO), _LOG_RANGE_RATIO_SD, None)
    if "smoothness" in sites.designs:
        intercept = (np.float64(0), np.float64(sds[0]))
        blocks["delta"] = coefficient_prior(
            inputs, "smoothness", stated("delta"), sds[1], intercept
        )
    if sites.time is not None:
        typical, sd = scales.time_scale(sites.time)
        if inputs.version == 1:
            typical, sd = float(np.std(sites.time)) or 1.0, scales.LOG_TIME_RANGE_SD
        blocks["time_range"] = Positive(np.float64(typical), sd, stated("time_range"))
    return blocks
