"""`cr.Component`: a covariance of the user's own, from its priors and its function of a pair."""

import dataclasses
import math
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from covreg_jax.components.coregionalisation import Coregionalisation
from covreg_jax.covariances import component
from covreg_jax.covariances.component import Axes, Labels, Regression, product
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.errors import CovregError
from covreg_jax.numerics.elementwise import distance
from covreg_jax.priors import scales
from covreg_jax.priors.blocks import Positive
from covreg_jax.priors.defaults import PriorInputs
from covreg_jax.priors.joint import Ties
from covreg_jax.runtime.machine import float64
from covreg_jax.util.part_names import loading

_CHECKED_SITES = 32
_RESERVED = {*vars(Params()), "nu", "chain", "draw"}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Parameter:
    """A parameter of a `cr.Component`, with its prior. By default it is positive and log-normal.

    The prior is normal on the log of the distance to one bound, or on the logit between two.

    Args:
        median: Of the prior: a number, or a vector of them.
        sd: Of that normal.
        low: The lower bound, or None.
        high: The upper bound, or None.

    Example:
        >>> cr.Parameter(0.0, sd=2.0, low=None).size
        1
    """

    median: Any
    sd: Any = 1.5
    low: float | None = field(default=0.0, metadata={"static": True})
    high: float | None = field(default=None, metadata={"static": True})

    @property
    def size(self) -> int:
        return math.prod(np.shape(self.median))

    def value(self, u: jax.Array) -> jax.Array:
        x = self._link(self.median) + self.sd * u.reshape(np.shape(self.median))
        if self.high is None:
            return x if self.low is None else self.low + jnp.exp(x)
        if self.low is None:
            return self.high - jnp.exp(-x)
        return self.low + (self.high - self.low) * jax.nn.sigmoid(x)

    def locate(self, value: jax.Array) -> jax.Array:
        return ((self._link(value) - self._link(self.median)) / self.sd).ravel()

    def log_density(self, u: jax.Array) -> jax.Array:
        return jax.scipy.stats.norm.logpdf(u).sum()

    def sample(self, key: jax.Array) -> jax.Array:
        return jax.random.normal(key, (self.size,))

    def _link(self, value: jax.Array) -> jax.Array:
        if self.high is None:
            return value if self.low is None else jnp.log(value - self.low)
        return (0 if self.low is None else jnp.log(value - self.low)) - jnp.log(self.high - value)


class Scales(NamedTuple):
    """The sizes of the fitted rows, from which the automatic priors start too."""

    variance: float = 1.0  # of what the mean's formula leaves
    distance: float = 1.0
    time: float = 1.0


class Site(NamedTuple):
    """One row. Planar coordinates and time are measured from the middle of the fitted rows."""

    coords: Float[Array, " d"]  # on the globe, three in km from its centre
    time: Float[Array, ""] | None
    covariates: dict[str, Array]  # as given; a category has an indicator for each level

    def distance(self, other: "Site", lengths: ArrayLike = 1.0) -> Float[Array, ""]:
        """|(s − s')/lengths|, whose gradient is finite where the sites coincide."""
        return distance(sum(h * h for h in (self.coords - other.coords) / lengths))


class Component(component.Component):
    """A covariance of one's own, for `cr.Model(components=...)`. docs/research.md has an example.

    A subclass gives `priors` and `covariance`. Its instances' attributes are settings, which must
    be hashable. An attribute `name` labels it among a fit's parts, in place of its class's name.

    Attributes:
        covariates: The columns that it reads, or terms of a formula such as "log(depth)".

    Example:
        >>> class Cauchy(cr.Component):
        ...     def priors(self, scales):
        ...         return {"height": cr.Parameter(scales.variance)}
        ...
        ...     def covariance(self, params, a, b):
        ...         return params["height"] / (1 + a.distance(b) ** 2)
        >>> model.replace(components=[Cauchy()]).components
        (Cauchy(),)
    """

    covariates: tuple[str, ...] = ()

    def priors(self, scales: Scales) -> dict[str, Parameter]:
        """A `cr.Parameter` by name, given the `variance`, `distance` and `time` of the data."""
        return {}

    def covariance(self, params: dict[str, jax.Array], a: Site, b: Site) -> Float[Array, ""]:
        """C(a, b) for one pair of sites, in JAX. Each has `coords`, `time` and `covariates`."""
        raise CovregError(f"{self!r} needs a method covariance(self, params, a, b).")

    def __repr__(self) -> str:
        return describe(self)

    def parameters(self, structure: CovarianceStructure, labels: Labels) -> dict[str, Axes]:
        return {
            name: {f"{name}_index": list(map(str, range(each.size)))} if each.median.ndim else {}
            for name, each in self._priors(Scales()).items()
        }

    def prior_blocks(self, inputs: PriorInputs) -> dict[str, Any]:
        sites = inputs.sites
        reach = scales.range_scale(sites.position, scales.dimension_of(sites)).typical
        span = 1.0 if sites.time is None else scales.time_scale(sites.time).typical
        return self._priors(Scales(inputs.variance, reach, span))

    def site_terms(self, structure: CovarianceStructure, params: Params, sites: Sites) -> Any:
        """Solvers take scalars and arrays by site, so vectors are given element by element."""
        values = {name: params.as_dict()[name] for name in self._priors(Scales())}
        designs = {term: sites.designs[covariate_role(self, term)] for term in self.covariates}
        covariates = {t: tuple(x.T) if x.shape[1] > 1 else x[:, 0] for t, x in designs.items()}
        return (
            {name: tuple(x) if jnp.ndim(x) else x for name, x in values.items()},
            Site(tuple(sites.position.T), sites.time, covariates),  # type: ignore[arg-type]
        )

    def between(
        self, structure: CovarianceStructure, left: Any, right: Any, offset: list[jax.Array]
    ) -> jax.Array:
        leaves, tree = jax.tree.flatten((left[1], right[1]))

        def of_pair(*numbers: jax.Array) -> jax.Array:
            value = self.covariance(*_stacked((left[0], *jax.tree.unflatten(tree, numbers))))
            if value is None or jnp.shape(value) != ():
                raise CovregError(
                    f"{self!r}.covariance is for one pair of sites and must return one number, not "
                    f"{value if value is None else f'the shape {jnp.shape(value)}'}."
                )
            return jnp.asarray(value, float)

        return jnp.vectorize(of_pair)(*leaves)

    def variance(self, structure: CovarianceStructure, params: Params, sites: Sites) -> jax.Array:
        terms = self.site_terms(structure, params, sites)
        return self.between(structure, terms, terms, list(jnp.zeros_like(sites.position).T))

    def _priors(self, scales: Scales) -> dict[str, Parameter]:
        given = self.priors(scales)
        if not isinstance(given, dict):
            raise CovregError(f"{self!r}.priors must return a cr.Parameter by name, not {given!r}.")
        return {name: _as_arrays(each, f"{name} of {self!r}") for name, each in given.items()}


class _Terms(NamedTuple):
    loadings: tuple[Float[Array, " n"], ...]  # 0 for padding, and where another part is predicted
    replicate: Float[Array, " n"] | None
    custom: Any


@dataclass(frozen=True)
class CustomComponent(component.Component):
    """A user's component as a model holds it: checked, and with what every field of a sum has."""

    name: str
    identity: tuple  # its class and settings, by which compiled programs are found again
    coregionalised: bool
    given: component.Component = field(compare=False)

    def regressions(self, structure: CovarianceStructure) -> tuple[Regression, ...]:
        return self.given.regressions(structure)

    def parameters(self, structure: CovarianceStructure, labels: Labels) -> dict[str, Axes]:
        found, taken = self.given.parameters(structure, labels), set(_RESERVED)
        sharing = self._sharing.parameters(labels) if self.coregionalised else {}
        others = [p.given if isinstance(p, CustomComponent) else p for p in structure.parts]
        for each in (p.parameters(structure, labels) for p in others if p is not self.given):
            taken.update(each, *each.values())
        if wrong := [n for n in found if n in taken | set(sharing) or not str(n).isidentifier()]:
            raise CovregError(
                f"{describe(self.given)} cannot call a parameter {wrong[0]!r}: a name must be a "
                f"word that the model does not use, such as '{self.name}_scale'. Rename it."
            )
        return found | sharing

    def prior_blocks(self, inputs: PriorInputs) -> dict[str, Any]:
        blocks, sites = self.given.prior_blocks(inputs), inputs.sites
        blocks |= {n: _as_arrays(b, n) for n, b in blocks.items() if isinstance(b, Parameter)}
        if self.coregionalised:
            blocks |= self._sharing.prior_blocks(inputs, Positive(np.float64(1), 1.5, None))
        columns = {role: [""] * design.shape[1] for role, design in sites.designs.items()}
        axes, responses = [""] * scales.dimension_of(sites), [""] * len(inputs.variances)
        labels = Labels(axes, columns, [], sites.time is not None, responses)
        if (names := self.parameters(inputs.structure, labels)).keys() != blocks.keys():
            raise CovregError(
                f"{describe(self.given)} has the parameters {list(names)}, but priors for "
                f"{list(blocks)}. Give one prior for each."
            )
        if is_pairwise(self.given):
            self._check(blocks, sites.take(scales.some_rows(len(sites.mask), _CHECKED_SITES)))
        return blocks

    def ties(self, inputs: PriorInputs, blocks: dict[str, Any]) -> Ties | None:
        return self.given.ties(inputs, blocks)

    def neighborhood(self, sites: Sites) -> Sites | None:
        return self.given.neighborhood(sites)

    def site_terms(self, structure: CovarianceStructure, params: Params, sites: Sites) -> _Terms:
        terms = self.given.site_terms(structure, params, sites)
        terms = jax.tree.map(lambda x: self._shaped("site_terms", x, sites.mask.shape), terms)
        replicate = (sites.labels or {}).get("replicate")
        replicate = None if replicate is None else jnp.asarray(replicate, float)
        return _Terms(self._loadings(params, sites), replicate, terms)

    def variance(self, structure: CovarianceStructure, params: Params, sites: Sites) -> jax.Array:
        value, loadings = (
            self.given.variance(structure, params, sites),
            self._loadings(params, sites),
        )
        return self._shaped("variance", value, sites.mask.shape) * product(loadings, loadings)

    def between(
        self, structure: CovarianceStructure, left: _Terms, right: _Terms, offset: list[jax.Array]
    ) -> jax.Array:
        value = self.given.between(structure, left.custom, right.custom, offset)
        factor = product(left.loadings, right.loadings)
        if left.replicate is not None:
            factor = jnp.where(left.replicate == right.replicate, factor, 0.0)
        return factor * self._shaped("between", value, factor.shape)

    def one_sided_change(
        self,
        structure: CovarianceStructure,
        left: _Terms,
        right: _Terms,
        offset: list[jax.Array],
        tangent: _Terms,
    ) -> jax.Array:
        if is_pairwise(self.given):  # its last terms are data, in which it may have no derivative
            tangent = tangent._replace(custom=tangent.custom[0])
        return super().one_sided_change(structure, left, right, offset, tangent)

    @property
    def _sharing(self) -> Coregionalisation:
        return Coregionalisation(f"variance_ratio_{self.name}", f"correlation_{self.name}", "")

    def _loadings(self, params: Params, sites: Sites) -> tuple[jax.Array, ...]:
        present = jnp.where(sites.mask, sites.designs[loading(self.name)][..., 0], 0.0)
        loadings = self._sharing.loadings(params, sites) if self.coregionalised else (1.0,)
        return tuple(present * each for each in loadings)

    def _shaped(self, method: str, value: ArrayLike, shape: tuple[int, ...]) -> jax.Array:
        array = jnp.asarray(value, float)
        pairs = zip(array.shape[::-1], shape[::-1], strict=False)
        if array.ndim > len(shape) or not all(a in (b, method == "between") for a, b in pairs):
            raise CovregError(
                f"{describe(self.given)}.{method} must give scalars or arrays of the shape {shape} "
                f"here, not {array.shape}. Work elementwise, with a term for each column."
            )
        return array

    def _check(self, blocks: dict[str, Any], sites: Sites) -> None:
        """At the priors' medians, since a sampler could only say that nothing is finite."""
        with float64():
            matrix, gradient = jax.device_get(_at_medians(self, blocks, sites))
        rounding, fault = 1e-9 * np.abs(matrix).max(), None
        if not np.isfinite(matrix).all():
            fault = "is not finite at some pairs of sites. Check a site with itself"
        elif np.abs(matrix - matrix.T).max() > rounding:
            fault = "differs between (a, b) and (b, a). Make it symmetric"
        elif np.linalg.eigvalsh(matrix)[0] < -rounding:
            fault = "is not positive semidefinite. Choose one that is valid for these coordinates"
        elif lost := [name for name, x in gradient.items() if not np.isfinite(x).all()]:
            fault = (
                f"has no finite gradient in {lost[0]}. A square root has none at 0: use "
                "a.distance(b, lengths)"
            )
        if fault:
            raise CovregError(f"The covariance of {describe(self.given)} {fault}.")


@partial(jax.jit, static_argnums=0)
def _at_medians(custom: CustomComponent, blocks: dict[str, Any], sites: Sites) -> tuple:
    def matrix(values: dict[str, jax.Array]) -> jax.Array:
        unused: Any = None
        terms = custom.given.site_terms(unused, Params.from_dict(values), sites)
        rows = jax.tree.map(lambda x: x[:, None] if x.ndim else x, terms)
        return custom.given.between(unused, rows, terms, unused)

    value, vjp = jax.vjp(matrix, {n: b.value(jnp.zeros(b.size)) for n, b in blocks.items()})
    return value, vjp(jnp.ones_like(value))[0]


def is_pairwise(given: component.Component) -> bool:
    """Whether it is written as `covariance`, and not as the terms of a site and `between`."""
    return type(given).between is Component.between


def name_of(given: component.Component) -> str:
    return getattr(given, "name", type(given).__name__.lower())


def covariate_role(given: component.Component, term: str) -> str:
    return f"covariate_{name_of(given)}[{term}]"


def settings_of(given: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(given):
        return {each.name: getattr(given, each.name) for each in dataclasses.fields(given)}
    return vars(given)


def describe(value: Any) -> str:
    """As it would be typed. It is the same in every process, and for equal numbers."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool):
        return repr(float(value)).removesuffix(".0")
    if isinstance(value, tuple):
        return f"({', '.join(map(describe, value))}{',' * (len(value) == 1)})"
    if isinstance(value, component.Component) or dataclasses.is_dataclass(type(value)):
        settings = (f"{name}={describe(x)}" for name, x in settings_of(value).items())
        return f"{type(value).__name__}({', '.join(settings)})"
    return getattr(value, "__name__", None) or repr(value).partition(" at 0x")[0]


def _stacked(tree: Any) -> Any:
    def is_vector(node: Any) -> bool:
        return type(node) is tuple and node is not tree

    return jax.tree.map(jnp.asarray, tree, is_leaf=is_vector)


def _as_arrays(given: Parameter, what: str) -> Parameter:
    try:
        median, sd = np.asarray(given.median, float), np.asarray(given.sd, float)
        low = -np.inf if given.low is None else given.low
        high = np.inf if given.high is None else given.high
        within = (low < median) & (median < high) & (sd > 0) & (sd < np.inf)
        valid = within.all() and within.size and within.shape == median.shape and median.ndim < 2
    except (AttributeError, TypeError, ValueError):
        valid = False
    if not valid:
        raise CovregError(
            f"The prior for {what} must be a cr.Parameter with a positive sd, and a median that is "
            f"a number or a vector between its bounds, not {given!r}."
        )
    return Parameter(median, sd, *(None if math.isinf(x) else float(x) for x in (low, high)))
