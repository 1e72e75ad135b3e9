"""A field in a sum: the main one, a second scale, a lasting field, or a varying coefficient."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from covreg_jax.components.coregionalisation import Coregionalisation
from covreg_jax.components.field import NonstationaryField
from covreg_jax.covariances.component import Axes, Labels, Regression
from covreg_jax.covariances.levels import LowRank, product
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.site_terms import FieldTerms, kernel
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.priors.blocks import Block, Shrinking
from covreg_jax.priors.defaults import PriorInputs
from covreg_jax.priors.joint import RangeOrder, Ties
from covreg_jax.priors.kernel import log_range
from covreg_jax.priors.specification import Priors
from covreg_jax.util.part_names import MAIN, suffix

_FIELD = NonstationaryField()
_PARAMETERS = ("sigma2", "psi", "alpha", "gamma", "delta", "time_range")
_ROLES = ("variance", "kernel", "smoothness")
_SHARED_AXES = ("axis", "other_axis")


class Terms(NamedTuple):
    """Those that a field lacks are None or empty."""

    field: FieldTerms  # whose amplitude holds c(s)
    loadings: tuple[Float[Array, " n"], ...]  # of the site's response
    replicate: Float[Array, " n"] | None
    time: Float[Array, " n"] | None  # over its range, where the field is separable


@dataclass(frozen=True)
class SummedField(LowRank):
    """c(s) c(s') C(s, s'), for a `NonstationaryField`'s C, and a c that is 1 or a covariate.

    That is multiplied by the `Coregionalisation` of several responses, by 0 between replicates,
    and, if the field is separable, by exp(−|t − t'|/time_range).
    """

    coregionalised: bool
    separable: bool
    timed: bool = True  # whether it changes in time
    replicated: bool = True  # whether it differs between replicates
    choices: CovarianceStructure | None = None  # the main field's are the model's
    beside: "SummedField | None" = None  # a like field, with which it must not change places
    longer: bool = True  # than that one
    priors: Priors | None = field(default=None, compare=False)

    @classmethod
    def of(cls, model: Any) -> list["SummedField"]:
        if not model.is_sum:
            return []
        several = len(model.responses) > 1
        found = [cls(MAIN, several, model.separable)]
        ends: dict[tuple, SummedField] = {}  # of the like fields, the longest and the shortest
        for name, given in (model.fields or {}).items():
            timed = given.time or not model.time
            replicated = given.replicate or not model.replicate
            kind, alone = (given.by, timed, replicated), model.field_alone(name)
            first = found[0] if kind == (None, True, True) else ends.get(kind)
            each = cls(
                name,
                several,
                model.separable if given.separable is None else given.separable,
                timed,
                replicated,
                replace(alone.structure, components=(), family=None),
                ends.get((*kind, given.longer), first),
                given.longer,
                alone.full_priors,
            )
            ends[kind if first is None else (*kind, given.longer)] = each
            found.append(each)
        return found

    @property
    def unsigned(self) -> dict[str, int]:
        if self.choices is None or self.choices.form.kind != "quadratic":
            return {}
        return {f"gamma_{self.name}": self.choices.rank}

    def site_terms(self, structure: Any, params: Params, sites: Sites) -> Terms:
        own, alone = self._own_params(params), self._own_sites(sites)
        time = None
        if self.separable and alone.time is not None:
            time, alone = alone.time / own.time_range, alone._replace(time=None)
        terms = _FIELD.site_terms(self.choices or structure, own, alone)
        amplitude = jnp.where(sites.mask, terms.amplitude * self._multiplier(sites), 0.0)
        replicate = (sites.labels or {}).get("replicate") if self.replicated else None
        return Terms(
            terms._replace(amplitude=amplitude),
            self._sharing.loadings(params, sites) if self.coregionalised else (),
            None if replicate is None else jnp.asarray(replicate, float),
            time,
        )

    def variance(self, structure: Any, params: Params, sites: Sites) -> jax.Array:
        own = _FIELD.variance(structure, self._own_params(params), self._own_sites(sites))
        loadings = self._sharing.loadings(params, sites) if self.coregionalised else (1.0,)
        return own * self._multiplier(sites) ** 2 * product(loadings, loadings)

    def between(self, structure: Any, left: Any, right: Any, offset: list[jax.Array]) -> jax.Array:
        own = _FIELD.between(self.choices or structure, left.field, right.field, offset)
        return own * _factor(left.loadings, left.time, left.replicate, right)

    def one_sided_change(
        self, structure: Any, left: Any, right: Any, offset: list[jax.Array], change: Any
    ) -> jax.Array:
        pair = (self.choices or structure, left.field, right.field, offset)
        factor = _factor(left.loadings, left.time, left.replicate, right)
        total = factor * _FIELD.one_sided_change(*pair, change.field)
        if left.loadings:
            by_loadings = _factor(change.loadings, left.time, left.replicate, right)
            total += _FIELD.between(*pair) * by_loadings
        if left.time is not None:
            total -= _FIELD.between(*pair) * factor * jnp.sign(left.time - right.time) * change.time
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

    def regressions(self, structure: Any) -> tuple[Regression, ...]:
        end = suffix(self.name)
        return tuple(
            Regression(role + end, slopes + end, level and level + end, power)
            for role, slopes, level, power in _FIELD.regressions(self.choices or structure)
        )

    def parameters(self, structure: Any, labels: Labels) -> dict[str, Axes]:
        own = labels._replace(
            columns=self._own(labels.columns, _ROLES),
            periods=labels.periods if self.name == MAIN else [],
            has_time=labels.has_time and self.timed,
        )
        end = suffix(self.name)
        found = {
            name + end: {a if a in _SHARED_AXES else a + end: names for a, names in axes.items()}
            for name, axes in _FIELD.parameters(self.choices or structure, own).items()
        }
        return found | (self._sharing.parameters(labels) if self.coregionalised else {})

    def stated(self, priors: Priors, parameter: str) -> Any:
        return (self.priors or priors).stated(parameter.removesuffix(suffix(self.name)))

    def prior_blocks(self, inputs: PriorInputs) -> dict[str, Block]:
        own = self._own_inputs(inputs)
        blocks = _FIELD.prior_blocks(own)
        if self.name != MAIN and not own.priors.stated("sigma2"):
            blocks["sigma2"] = Shrinking(np.float64(own.variance))
        named = {name + suffix(self.name): block for name, block in blocks.items()}
        if self.coregionalised:
            named |= self._sharing.prior_blocks(own, blocks["sigma2"])
        return named

    def ties(self, inputs: PriorInputs, blocks: dict[str, Block]) -> Ties:
        relative = _FIELD.ties(self._own_inputs(inputs), self._own(blocks, _PARAMETERS)).relative
        ratios = ((self._sharing.ratio, self._sharing.variance),) if self.coregionalised else ()
        orders: tuple[RangeOrder, ...] = ()
        if self.beside is not None:
            mine, other = (each._log_range(inputs, blocks) for each in (self, self.beside))
            if mine and other:
                orders = (RangeOrder(mine[1], other[1], mine[0], other[0], self.longer),)
        return Ties((suffix(self.name),) * len(relative), ratios, orders)

    def kernel(self, params: Params, sites: Sites) -> jax.Array:
        """Σ(s) of a further field."""
        assert self.choices is not None
        return kernel(self.choices, self._own_params(params), self._own_sites(sites))

    def _own_params(self, params: Params) -> Params:
        """Its parameters, under the names that a field alone gives them."""
        return Params.from_dict(self._own(params.as_dict(), _PARAMETERS))

    def _own_sites(self, sites: Sites) -> Sites:
        time = sites.time if self.timed else None
        return sites._replace(designs=self._own(sites.designs, _ROLES), time=time)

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
