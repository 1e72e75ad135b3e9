"""`cr.Field`, covariances of one's own, and the sum of components that a model makes of them."""

import dataclasses
from copy import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from covreg_jax.components import custom
from covreg_jax.components.coregionalisation import SharedNugget
from covreg_jax.components.field import NonstationaryField
from covreg_jax.components.function import Function
from covreg_jax.components.grouping import Grouping
from covreg_jax.components.two_parts import TwoParts
from covreg_jax.covariances.component import Component
from covreg_jax.covariances.matern import SMOOTHNESS_RANGE
from covreg_jax.covariances.temporal import Temporal
from covreg_jax.design.formula.parser import parse_formula
from covreg_jax.errors import CovregError
from covreg_jax.priors.specification import Priors, is_positive
from covreg_jax.util.config import from_keywords
from covreg_jax.util.part_names import MAIN, NUGGET

if TYPE_CHECKING:
    from covreg_jax.model.specification import Specification

FUNCTION_ROLES = ("variance", "kernel", "nugget")
_IN_TIME = ("separable", "gneiting", "time_smoothness")
_OWN = ("by", "space", "time", "season", "replicate", "longer", *_IN_TIME)
_MAIN_KIND = (None, True, True, True, None)  # its by, time, replicate, space and season
_IN_SPACE = ("kernel", "kernel_form", "rank", "taper", "taper_range")

_MAIN_PRIORS = ("sigma2", "psi", "alpha", "gamma", "delta", "time_range", "anisotropy")


@dataclass(frozen=True, kw_only=True, repr=False)
class Field:
    """A Gaussian process that adds to the main field, independently. docs/sums.md has the details.

    Its prior lets it vanish if the data do not need it.

    Args:
        by: A covariate, which multiplies the field. The field is then that covariate's coefficient,
            less the constant part that the mean's formula gives.
        space: Whether it differs between places. If not, it is a course in time that all share,
            whose `smoothness` and `correlation` are those in time.
        time: Whether it changes in the model's `time`, with a range of its own. If not, it lasts.
        season: A period after which it repeats, in the units of `time`, or in days for dates.
        replicate: Whether it differs between the model's replicates. If not, they share it.
        separable: As for `cr.Model`. By default the model's.
        gneiting: As for `cr.Model`.
        time_smoothness: As for `cr.Model`.
        longer: Whether its range is longer or shorter than that of an earlier field with the same
            `by`, `time` and `replicate`, such as the main one.
        variance: As for `cr.Model`.
        kernel: As for `cr.Model`.
        smoothness: As for `cr.Model`.
        correlation: As for `cr.Model`.
        kernel_form: As for `cr.Model`.
        rank: As for `cr.Model`.
        taper: As for `cr.Model`.
        taper_range: As for `cr.Model`.
        priors: For this field's parameters: "auto", "paper", or a `cr.Priors`.

    Example:
        >>> model.replace(fields={"slope": cr.Field(by="w")}).fields
        {'slope': Field(by='w')}
    """

    by: str | None = None
    space: bool = True
    time: bool = True
    season: float | None = None
    replicate: bool = True
    separable: bool | None = None
    gneiting: bool = False
    time_smoothness: float | str | None = None
    longer: bool = True
    variance: str = "~ 1"
    kernel: str = "~ 1"
    smoothness: float | str | None = None
    correlation: str = "matern"
    kernel_form: str = "quadratic"
    rank: int = 1
    taper: str | None = None
    taper_range: float | None = None
    priors: str | Priors = "auto"

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.generic):
                object.__setattr__(self, name, value.item())
        for name in ("space", "time", "replicate", "separable", "gneiting", "longer"):
            value = getattr(self, name)
            if not (isinstance(value, bool) or (name == "separable" and value is None)):
                raise CovregError(f"A field's {name} must be True or False, not {value!r}.")
        if isinstance(self.priors, dict):
            object.__setattr__(self, "priors", from_keywords(Priors, self.priors, "the priors"))
        if isinstance(self.variance, Function) or isinstance(self.kernel, Function):
            raise CovregError("A cr.Function serves the main field. Give a cr.Field formulas.")
        self._check_axes()
        if self.by is not None:
            terms = (
                parse_formula(self.loading, response=False) if isinstance(self.by, str) else None
            )
            if not terms or terms.intercept or len(terms.terms) != 1:
                raise CovregError(
                    f'by is one covariate, such as "elevation" or "scale(elevation)", not '
                    f"{self.by!r}. Give each covariate a field of its own."
                )

    def __repr__(self) -> str:
        return f"Field({', '.join(f'{name}={value!r}' for name, value in self._given().items())})"

    @property
    def loading(self) -> str:
        """The formula of what multiplies it."""
        return "~ 1" if self.by is None else f"~ 0 + {self.by}"

    @property
    def covariance_options(self) -> dict[str, Any]:
        """Those that a model takes too, with the same meaning."""
        return {name: value for name, value in vars(self).items() if name not in _OWN}

    def to_dict(self) -> dict[str, Any]:
        options = self._given()
        if isinstance(self.priors, Priors):
            options["priors"] = self.priors.to_dict()
        return options

    def _check_axes(self) -> None:
        if not (self.season is None or is_positive(self.season)):
            raise CovregError(
                f"season is the length of a period, such as 365.25 days, not {self.season!r}."
            )
        if not self.time and (self.season or not self.space):
            raise CovregError(
                "A season, or a field with space=False, changes in time. Leave time=False out."
            )
        unused = _IN_TIME * bool(self.season or not self.space) + _IN_SPACE * (not self.space)
        unused += ("smoothness", "correlation") * bool(self.season and not self.space)
        unused += ("gneiting", "time_smoothness") * (not self.time)
        if stated := [name for name in self._given() if name in unused]:
            raise CovregError(f"{stated[0]} has no meaning in {self!r}. Leave it out.")
        if not self.space and parse_formula(self.variance, response=False).surface:
            raise CovregError("A field with space=False has no surface(). Leave one of them out.")

    def _given(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)
        return {f.name: value for f in fields if (value := getattr(self, f.name)) != f.default}


_MAIN_OPTIONS = {*Field().covariance_options, *_IN_TIME, "period"} - {"priors"}


def settle(model: "Specification") -> None:
    """Check the options that hold code, of a `Specification` that is being made."""
    for role in FUNCTION_ROLES:
        entries = given if isinstance(given := getattr(model, role), list | tuple) else [given]
        if any(isinstance(each, str) and each.startswith("Function(") for each in entries):
            raise CovregError(
                f"The model's {role} is {given}, and text does not hold its code. Give the object "
                "in Python: for a saved fit, as cr.load(path, components=[function])."
            )
    if not isinstance(model.components, list | tuple):
        raise CovregError(f"components is a list, as in [Bump()], not {model.components!r}.")
    object.__setattr__(model, "components", tuple(model.components))
    names = [MAIN, NUGGET, *(model.fields or {}), *model.groupings]
    for each in model.components:
        _check(each)
        if (name := custom.name_of(each)) in names or not str(name).isidentifier():
            raise CovregError(
                f"{custom.describe(each)} cannot be called {name!r}. Give it an attribute `name`: "
                f"a word other than {', '.join(names)}."
            )
        names.append(name)
    if not isinstance(model.main_field, bool):
        raise CovregError(f"main_field must be True or False, not {model.main_field!r}.")
    if not model.main_field:
        _check_alone(model)


def all_of(model: "Specification") -> tuple[Component, ...]:
    """The main field, if there is one, comes first."""
    customs = [
        custom.CustomComponent(
            custom.name_of(each),
            (type(each), *custom.settings_of(each).items()),
            len(model.responses) > 1 and custom.is_pairwise(each),
            copy(each),
        )
        for each in model.components
    ]
    return (*_fields(model), *Grouping.of(model), *SharedNugget.of(model), *customs)


def formulas(model: "Specification") -> dict[str, str]:
    """By role, the covariates that components read."""
    return {
        custom.covariate_role(each, term): f"~ 0 + {term}"
        for each in model.components
        for term in getattr(each, "covariates", ())
    }


def as_text(options: dict[str, Any]) -> dict[str, Any]:
    """A model's options, with each component and function named. Code is never written down."""

    def named(x: Any) -> Any:
        if isinstance(x, tuple):
            return tuple(map(named, x))
        return repr(x) if isinstance(x, Function) else x

    options = options | {role: named(options[role]) for role in FUNCTION_ROLES}
    if not options["components"]:
        return {name: x for name, x in options.items() if name not in ("components", "main_field")}
    return options | {"components": list(map(custom.describe, options["components"]))}


def _fields(model: "Specification") -> list[NonstationaryField]:
    """Like fields are ordered by their ranges, so that they cannot change places."""
    several = len(model.responses) > 1
    field = TwoParts if model.parts_apart else NonstationaryField
    found = [field(MAIN, several, _temporal(model, model))] * model.main_field
    ends: dict[tuple, NonstationaryField] = {_MAIN_KIND: found[0]} if found else {}
    for name, given in (model.fields or {}).items():
        timed, replicated = given.time or not model.time, given.replicate or not model.replicate
        kind = (given.by, timed, replicated, given.space, given.season)
        alone = model.field_alone(name)
        each = field(
            name,
            several,
            _temporal_of_field(model, name, given),
            timed,
            replicated,
            dataclasses.replace(alone.structure, components=()),
            ends.get((*kind, given.longer), ends.get(kind)),
            given.longer,
            alone.full_priors,
            given.space,
        )
        ends[(*kind, given.longer) if kind in ends else kind] = each
        found.append(each)
    return found


def _temporal_of_field(model: "Specification", name: str, given: Field) -> Temporal | None:
    if (given.season or not given.space) and not model.time:
        raise CovregError(
            f"The field {name!r} {'is a season' if given.season else 'has space=False'}, and the "
            "model has no time. Name the column of dates or times with time=."
        )
    if given.season:
        return Temporal("season", period=float(given.season))
    if not (given.time and given.space):
        return None
    if given.separable is None and not given.gneiting:
        given = dataclasses.replace(given, separable=model.separable)
    return _temporal(model, given, model.field_alone(name))


def _temporal(
    model: "Specification", given: "Specification | Field", alone: "Specification | None" = None
) -> Temporal | None:
    """Only a product has two smoothnesses, so stating time's makes the field separable."""
    nu, alone = given.time_smoothness, alone or model
    stated = [name for name in ("separable", "gneiting") if getattr(given, name)]
    if not (stated := stated + ["time_smoothness"] * (nu is not None)):
        return None
    if not model.time:
        raise CovregError(
            f"{stated[0]} is about space and time. Name the column of times with time=."
        )
    low, high = (SMOOTHNESS_RANGE[0], 1.0) if given.gneiting else SMOOTHNESS_RANGE
    estimated = isinstance(nu, str) and "".join(nu.split()) == "~1"
    if not (nu is None or estimated or (is_positive(nu) and low <= float(nu) <= high)):
        raise CovregError(
            f'time_smoothness is a number from {low:g} to {high:g}, or "~ 1" to estimate it, '
            f"not {nu!r}."
        )
    if not given.gneiting:
        return Temporal("separable", None if estimated else float(nu or 0.5))
    if given.separable:
        raise CovregError("A covariance is separable or Gneiting's. Leave one of the two out.")
    roles = {"kernel", "smoothness"} & alone.columns.formulas.keys()
    varying = [r for r in sorted(roles) if alone.columns.formula(r).varies or r in alone.functions]
    if varying or alone.period:
        raise CovregError(
            f"Gneiting's covariance is known to be positive definite only while the "
            f"{(*varying, 'kernel')[0]} is the same everywhere. Let the variance vary, or give "
            "separable=True in its place."
        )
    return Temporal("gneiting", None if estimated or nu is None else float(nu))


def _check(given: Any) -> None:
    if isinstance(given, str):
        raise CovregError(
            f"The model has the component {given}, and text does not hold its code. Give the "
            f'object in Python, as in cr.Model.from_dict(options | {{"components": [{given}]}}).'
        )
    if not isinstance(given, Component):
        raise CovregError(
            f"A component is an instance of a cr.Component subclass, as in Bump(), not {given!r}."
        )
    text, settings = custom.describe(given), custom.settings_of(given)
    try:
        hash((given, *settings.values()))
    except TypeError:
        raise CovregError(
            f"{text} must be hashable, since compiled programs are found by it. Use "
            "@dataclass(frozen=True), and tuples in place of lists and arrays."
        ) from None
    if hidden := [name for name in settings if callable(getattr(custom.Component, name, None))]:
        raise CovregError(f"The setting {hidden[0]} of {text} hides a method. Rename it.")
    terms = getattr(given, "covariates", ())
    if not (isinstance(terms, tuple | list) and all(isinstance(term, str) for term in terms)):
        raise CovregError(f'The covariates of {text} are a tuple, as in ("depth",), not {terms!r}.')


def _check_alone(model: "Specification") -> None:
    if not model.components:
        raise CovregError("main_field=False needs components=[...] to stand in the field's place.")
    defaults = {each.name: each.default for each in dataclasses.fields(model)}
    priors = vars(model.priors) if isinstance(model.priors, Priors) else model.priors
    given = [name for name in sorted(_MAIN_OPTIONS) if getattr(model, name) != defaults[name]]
    given += [
        f"a prior for {n}" for n in _MAIN_PRIORS if isinstance(priors, dict) and priors.get(n)
    ]
    if given:
        raise CovregError(f"With main_field=False, leave out the main field's {', '.join(given)}.")
