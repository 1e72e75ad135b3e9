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
from covreg_jax.covariances.temporal import Temporal, TimeTerms
from covreg_jax.priors import scales
from covreg_jax.priors.blocks import Block, Bounded, Positive, Shrinking
from covreg_jax.priors.defaults import PriorInputs
from covreg_jax.priors.joint import RangeOrder, Ties
from covreg_jax.priors.kernel import LOG_SLOPE_SD, coefficient_prior, kernel_blocks, log_range
from covreg_jax.priors.specification import Priors
from covreg_jax.util.part_names import (
    MAIN,
    STATION,
    SURFACE,
    by_station,
    inputs_of,
    suffix,
    surface_of,
    weights_of,
)

LOG_VARIANCE_SD = 1.5
_SMOOTHNESS_SD, _SMOOTHNESS_SLOPE_SD = 0.7, 0.25
_LOGIT_SHARE_SDS = (4.0, 1.0)  # a rough share of 0.1% still shows at close range
_RANGE_RATIO, _LOG_RANGE_RATIO_SD = 0.2, 1.5
_ROLES = ("variance", "kernel", "smoothness")
_PARAMETERS = ("sigma2", "psi", "alpha", "gamma", "delta", "time_range", "range_ratio")
_IN_TIME: dict[str, Block] = {
    "time_smoothness": Bounded(0.1, 4.0, 0.8, 1.0),
    "interaction": Bounded(0.0, 1.0, 0.5, 1.5),
    "time_decay": Positive(np.float64(0.5), 1.0, None),
}
_GNEITING_SMOOTHNESS, _LOG_SEASON_SD = Bounded(0.0, 1.0, 0.6, 1.5), 0.7
_LEARNED = tuple(of(role) for of in (surface_of, by_station, weights_of) for role in _ROLES)
_SHARED_AXES = ("axis", "other_axis")


class Terms(NamedTuple):
    """Those that a field lacks are None or empty."""

    field: FieldTerms  # whose amplitude holds c(s)
    loadings: tuple[Float[Array, " n"], ...]  # of the site's response
    replicate: Float[Array, " n"] | None
    time: TimeTerms | None


@dataclass(frozen=True)
class NonstationaryField(LowRank):
    """c(s) c(s') C(s, s'), for the C of `covariances/nonstationary.py`, and c 1 or a covariate.

    That is multiplied by the `Coregionalisation` of several responses, by 0 between replicates,
    and by any factor of `covariances/temporal.py`.
    """

    coregionalised: bool
    temporal: Temporal | None  # None where time is one more axis of distance
    timed: bool = True  # whether it changes in time
    replicated: bool = True  # whether it differs between replicates
    choices: CovarianceStructure | None = None  # the main field's are the model's
    beside: "NonstationaryField | None" = None  # a like field, with which it must not change places
    longer: bool = True  # than that one
    priors: Priors | None = field(default=None, compare=False)
    space: bool = True  # whether it differs between places

    @property
    def spatial(self) -> bool:
        return self.space

    @property
    def unsigned(self) -> dict[str, int]:
        if self.choices is None or self.choices.form.kind != "quadratic":
            return {}
        return {f"gamma_{self.name}": self.choices.rank}

    def site_terms(self, structure: CovarianceStructure, params: Params, sites: Sites) -> Terms:
        own, alone = self._own_params(params), self._own_sites(sites)
        time = None
        if self.temporal:
            time = self.temporal.terms(own.as_dict(), alone.time, sites.position.shape[-1])
            alone = alone._replace(time=None)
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
        in_time, log_scale = self._in_time(left, right)
        pair = (self.choices or structure, left.field, right.field, offset)
        factor = in_time * _factor(left.loadings, left.replicate, right)
        return factor * nonstationary.between(*pair, log_scale)

    def one_sided_change(
        self,
        structure: CovarianceStructure,
        left: Any,
        right: Any,
        offset: list[jax.Array],
        tangent: Any,
    ) -> jax.Array:
        pair = (self.choices or structure, left.field, right.field, offset)
        (in_time, log_scale), by_scale = self._in_time(left, right), None
        factor, changes = _factor(left.loadings, left.replicate, right), []
        if left.loadings:
            changes.append(in_time * _factor(tangent.loadings, left.replicate, right))
        if self.temporal:
            by_time, by_scale = self.temporal.one_sided_change(left.time, right.time, tangent.time)
            changes.append(by_time * factor)
        own = nonstationary.one_sided_change(*pair, tangent.field, log_scale, by_scale)
        total = in_time * factor * own
        return total + nonstationary.between(*pair, log_scale) * sum(changes) if changes else total

    @property
    def is_shared(self) -> bool:
        return not (self.timed and self.replicated and self.space)

    def levels(self, sites: Sites) -> np.ndarray:
        """A lasting field has one at each site, and a field with no space one at each time."""
        names = ["response"] * self.coregionalised + ["replicate"] * self.replicated
        labels = {name: x for name, x in (sites.labels or {}).items() if name in names}
        return self._seen(self._own_sites(sites))._replace(labels=labels, period=None).as_columns()

    def neighborhood(self, sites: Sites) -> Sites | None:
        if self.is_shared or self._season:
            return self._seen(sites)._replace(labels=sites.labels if self.replicated else None)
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
            for name, axes in self._parameters(structure, own).items()
        }
        return found | (self._sharing.parameters(labels) if self.coregionalised else {})

    def stated(self, priors: Priors, parameter: str) -> Any:
        return (self.priors or priors).stated(parameter.removesuffix(suffix(self.name)))

    def prior_blocks(self, inputs: PriorInputs) -> dict[str, Block]:
        own = self._own_inputs(inputs)
        blocks = _prior_blocks(own, space=self.space) | self._blocks_in_time(own)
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

    @property
    def _season(self) -> Temporal | None:
        return self.temporal if self.temporal and self.temporal.kind == "season" else None

    def _seen(self, sites: Sites) -> Sites:
        """With only as much of place and time as tells its values apart."""
        time = sites.time if self.timed else None
        if self._season:  # rounded, so that a phase recurs exactly
            time = self._season.period * (self._season.circle(time) / self._season.period).round(9)
        return sites._replace(position=sites.position * self.space, time=time)

    def _in_time(self, left: Terms, right: Any) -> tuple[Any, Any]:
        return self.temporal.between(left.time, right.time) if self.temporal else (1.0, None)  # type: ignore[arg-type]

    def _parameters(self, structure: CovarianceStructure, labels: Labels) -> dict[str, Axes]:
        found = _parameters(self.choices or structure, labels)
        found |= {name: {} for name in (self.temporal.parameters if self.temporal else ())}
        return {name: axes for name, axes in found.items() if self.space or name != "psi"}

    def _blocks_in_time(self, inputs: PriorInputs) -> dict[str, Block]:
        if self.temporal is None:
            return {}
        if self._season:
            radius, stated = self._season.period / (2 * np.pi), inputs.priors.stated("time_range")
            return {"time_range": Positive(np.float64(radius), _LOG_SEASON_SD, stated)}
        bounded = (
            {"time_smoothness": _GNEITING_SMOOTHNESS} if self.temporal.kind == "gneiting" else {}
        )
        return {name: (_IN_TIME | bounded)[name] for name in self.temporal.parameters}

    def _own_params(self, params: Params) -> Params:
        """Its parameters, under the names that a field alone gives them."""
        return Params.from_dict(self._own(params.as_dict(), (*_PARAMETERS, *_IN_TIME, *_LEARNED)))

    def _own_sites(self, sites: Sites) -> Sites:
        time = sites.time if self.timed else None
        read = (SURFACE, STATION) * self.space + tuple(map(inputs_of, _ROLES)) * (self.name == MAIN)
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
        own: dict[str, Any] = self._own(blocks, _PARAMETERS)
        if self.space:
            found = log_range(self._own_inputs(inputs), own)
        else:
            block = own["time_range"]
            found = None if block.stated else ("time_range", np.array([block.spread]))
        return found and (found[0] + suffix(self.name), found[1])


def _factor(loadings: tuple, replicate: Any, right: Terms) -> Any:
    factor = product(loadings, right.loadings) if loadings else 1.0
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


def _prior_blocks(inputs: PriorInputs, *, space: bool) -> dict[str, Block]:
    sites, stated = inputs.sites, inputs.priors.stated
    variance = Positive(np.float64(inputs.variance), LOG_VARIANCE_SD, stated("sigma2"))
    blocks: dict[str, Block] = {"sigma2": variance, **(kernel_blocks(inputs) if space else {})}
    if inputs.terms["variance"]:
        blocks["alpha"] = coefficient_prior(inputs, "variance", stated("alpha"), LOG_SLOPE_SD)
    sds = (_SMOOTHNESS_SD, _SMOOTHNESS_SLOPE_SD)
    if inputs.structure.correlation.mixture:
        sds = _LOGIT_SHARE_SDS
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
