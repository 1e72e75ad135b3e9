"""A model's options: what they may be, and how they are written down."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from covreg_jax.components.function import Function
from covreg_jax.covariances.component import Component
from covreg_jax.covariances.correlations import CORRELATIONS, TAPERS
from covreg_jax.covariances.kernel_forms import KERNEL_FORMS, KernelForm
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.structure import CovarianceStructure
from covreg_jax.design.columns import Columns
from covreg_jax.design.formula.parser import Group, parse_formula
from covreg_jax.errors import CovregError
from covreg_jax.families.family import Family
from covreg_jax.families.stacked import stacked
from covreg_jax.model import responses, terms
from covreg_jax.model.responses import PLAIN, Response, as_option
from covreg_jax.model.terms import Field
from covreg_jax.priors.defaults import NUGGET_FLOOR
from covreg_jax.priors.specification import Priors, is_positive
from covreg_jax.util.config import from_keywords
from covreg_jax.util.part_names import inputs_of, loading, suffix
from covreg_jax.util.public import Public

# `to_dict` leaves these out at their defaults, since a checkpoint must match what it gives.
_OPTIONAL: tuple[str, ...] = ("family", "trials", "censored", "fields", "separable", "response")
_OPTIONAL += ("presence", "gneiting", "time_smoothness")


@dataclass(frozen=True, repr=False)
class Specification(Public):
    formula: str | Sequence[str]
    coords: Sequence[str]
    _: KW_ONLY
    variance: str | Function = "~ 1"
    kernel: str | Function = "~ 1"
    smoothness: float | str | None = None
    nugget: str | Function | Sequence[str | Function | None] | None = None
    priors: str | Priors = "auto"
    lonlat: bool = False
    correlation: str = "matern"
    kernel_form: str = "quadratic"
    rank: int = 1
    taper: str | None = None
    taper_range: float | None = None
    time: str | None = None
    replicate: str | None = None
    period: str | None = None
    error_sd: str | Sequence[str | None] | None = None
    drop_incomplete: bool = False
    missing_codes: Sequence[float] = ()
    family: str | Sequence[str] = "gaussian"
    trials: str | Sequence[str | None] | None = None
    censored: str | bool | Sequence[str | bool | None] | None = None
    presence: str | Sequence[str | None] | None = None
    fields: Mapping[str, Field] | None = dataclasses.field(default=None, hash=False)
    separable: bool = False
    gneiting: bool = False
    time_smoothness: float | str | None = None
    response: str | None = None
    components: Sequence[Component] = ()
    main_field: bool = True

    _public: ClassVar[tuple[str, ...]] = ("replace", "stationary", "to_dict", "from_dict")

    def __post_init__(self) -> None:
        self._settle_sum()
        terms.settle(self)
        for name in ("coords", "missing_codes", "lonlat", "drop_incomplete"):
            object.__setattr__(self, name, getattr(self.columns, name))
        if isinstance(self.priors, dict):
            object.__setattr__(self, "priors", from_keywords(Priors, self.priors, "the priors"))
        for name in responses.OPTIONS:
            object.__setattr__(self, name, as_option([getattr(r, name) for r in self._responses]))
        responses.check_axes(self.fields or {}, self.columns, separable=self.separable)
        responses.check_responses(self.columns_by_response)
        self._check_shrink(self.full_priors.shrink)
        self._check_signs(self.structure.form)
        self._check_anisotropy(self.structure.form)

    def replace(self, **changes: Any) -> Self:
        """The same model with some options changed.

        Args:
            **changes: Any of the model's arguments.

        Returns:
            A new `Model`.

        Example:
            >>> model.replace(smoothness=1.5).smoothness
            1.5
        """
        if self.nugget == self._usual_nugget:  # which no other family inherits
            changes = {"nugget": None} | changes
        return from_keywords(type(self), self._options() | changes, "a model")

    def stationary(self) -> Self:
        """The same mean, correlation and grouping, with one covariance everywhere.

        Returns:
            A new `Model`.

        Example:
            >>> model.stationary().variance
            '~ 1'
        """
        fields = {
            name: dataclasses.replace(each, **self.field_alone(name)._stationary_options())
            for name, each in (self.fields or {}).items()
        }
        nugget = [each.nugget and PLAIN for each in self._responses]
        return self.replace(**self._stationary_options(), nugget=nugget, period=None, fields=fields)

    def to_dict(self) -> dict[str, Any]:
        """The model's options, for a config or a file.

        Returns:
            Plain values, which `from_dict` reads back.

        Example:
            >>> model.to_dict()["coords"]
            ['x', 'y']
        """
        options = terms.as_text(self._options())
        for name in _OPTIONAL:
            if options[name] == getattr(Specification, name):
                del options[name]
        if isinstance(self.priors, Priors):
            options["priors"] = self.priors.to_dict()
        if self.fields:
            options["fields"] = {name: each.to_dict() for name, each in self.fields.items()}
        if not isinstance(self.smoothness, str | None):
            options["smoothness"] = float(self.smoothness)
        options["rank"] = int(self.rank)
        options["taper_range"] = self.taper_range and float(self.taper_range)
        return {name: list(x) if isinstance(x, tuple) else x for name, x in options.items()}

    @classmethod
    def from_dict(cls, options: dict[str, Any]) -> Self:
        """A model from its options.

        Args:
            options: What `to_dict` gives. Those with defaults may be left out.

        Returns:
            The `Model`.

        Example:
            >>> cr.Model.from_dict(model.to_dict()) == model
            True
        """
        return from_keywords(cls, options, "a model")

    def __dir__(self) -> list[str]:
        return sorted([*super().__dir__(), *self._options()])

    def __getstate__(self) -> dict[str, Any]:
        return self._options()  # what is cached holds functions, which are found again by name

    def __repr__(self) -> str:
        usual = {"nugget": self._usual_nugget}
        given = [
            f"{field.name}={value!r}"
            for field in dataclasses.fields(self)[2:]
            if (value := getattr(self, field.name)) != usual.get(field.name, field.default)
        ]
        first = [repr(self.to_dict()["formula"]), f"coords={list(self.coords)}"]
        return f"Model({', '.join([*first, *given])})"

    @property
    def formulas(self) -> tuple[str, ...]:
        """The mean's formula for each response."""
        return self.formula if isinstance(self.formula, tuple) else (self.formula,)  # type: ignore[return-value]

    @cached_property
    def responses(self) -> tuple[str, ...]:
        """Those of the formulas, and then the presence of each that has a delta family."""
        return responses.response_names(self.formulas, list(self.presences))

    @cached_property
    def presences(self) -> dict[int, int]:
        """From the place of each delta response to that of its presence."""
        hurdles = [k for k, each in enumerate(self._responses) if each.distribution.hurdle]
        return {k: len(self.formulas) + j for j, k in enumerate(hurdles)}

    @cached_property
    def parts_apart(self) -> bool:
        """Whether it is a delta model in which nothing joins the amount to the presence."""
        joined = any(
            g.correlated and parse_formula(g.formula, response=False).terms for g in self._groups
        )
        return self.presences == {0: 1} and not (joined or self.components)

    def place_of(self, response: str) -> int:
        return responses.find_response(self.formulas, response, list(self.presences))

    @cached_property
    def focus(self) -> int:
        """The place of the response that results are about."""
        return 0 if self.response is None else self.place_of(self.response)

    @cached_property
    def groupings(self) -> dict[str, bool]:
        """By name, whether each one's coefficients are correlated."""
        groups, joined = self._groups, not self.parts_apart
        return {
            g.name: joined and all(h.correlated for h in groups if h.name == g.name) for g in groups
        }

    @property
    def functions(self) -> dict[str, Function]:
        """By role, those that stand for a formula."""
        return {role: each for role, each in self._by_role.items() if isinstance(each, Function)}

    @property
    def learned_roles(self) -> set[str]:
        """Those with a smooth, a ridge, a surface or a function."""
        formulas = [(r, c.formula(r)) for c in self.columns_by_response for r in c.formulas]
        return {role for role, each in formulas if each.learned or each.surface} | {*self.functions}

    @property
    def with_nugget(self) -> tuple[int, ...]:
        """The places of the responses that have a nugget."""
        return tuple(k for k, each in enumerate(self._responses) if each.nugget is not None)

    @property
    def spans_replicates(self) -> bool:
        """Whether some component makes the replicates depend on each other."""
        shared = [not each.replicate for each in (self.fields or {}).values()]
        shared += [self.replicate not in group.columns for group in self._groups]
        return bool(self.replicate) and any(shared)

    def for_params(self, params: Params | None) -> Self:
        """With the smoothness that a `Params` states, if this model states none."""
        given = getattr(params, "smoothness", None)
        return (
            self if given is None or self.smoothness is not None else self.replace(smoothness=given)
        )

    def field_alone(self, name: str) -> "Specification":
        """A model that has only this field."""
        mean = f"{parse_formula(self.formulas[0], response=True).response} ~ 1"
        try:
            options = (given := (self.fields or {})[name]).covariance_options
            options |= {"kernel_form": "isotropic"} if given.gneiting and self.lonlat else {}
            return Specification(mean, self.coords, lonlat=self.lonlat, **options)
        except CovregError as error:
            raise CovregError(f"In the field {name!r}: {error}") from None

    @property
    def columns(self) -> Columns:
        """Of the response in focus."""
        return self.columns_by_response[self.focus]

    @cached_property
    def columns_by_response(self) -> tuple[Columns, ...]:
        formulas = self._by_role | dict.fromkeys(self.functions, PLAIN)
        for role, function in self.functions.items():
            formulas[inputs_of(role)] = f"{function.inputs} - 1"
        if isinstance(self.smoothness, str):
            formulas["smoothness"] = self.smoothness
        for name, field in (self.fields or {}).items():
            alone = self.field_alone(name).columns.formulas
            formulas |= {r + suffix(name): alone[r] for r in alone if r not in ("mean", "nugget")}
            formulas[loading(name)] = field.loading
        formulas |= terms.formulas(self)
        shared = ("coords", "lonlat", "time", "replicate", "period", "drop_incomplete")
        given = {name: getattr(self, name) for name in (*shared, "missing_codes")}

        def columns(each: Response) -> Columns:
            groups = parse_formula(each.formula, response=True).groups
            roles = {"mean": each.formula} | formulas | {loading(g.name): g.formula for g in groups}
            return Columns(roles, **given, error_sd=each.error_sd, kind=each.kind)

        return tuple(map(columns, self._stacked))

    @property
    def distribution(self) -> Family:
        """The family of the response in focus."""
        return self.structure.family.member(self.focus)

    @cached_property
    def full_priors(self) -> Priors:
        return self.priors if isinstance(self.priors, Priors) else Priors(base=self.priors)

    @cached_property
    def structure(self) -> CovarianceStructure:
        structure = CovarianceStructure(
            terms.all_of(self),
            stacked([each.distribution for each in self._stacked], self.responses),
            CORRELATIONS[self.correlation],
            self._fixed_smoothness(),
            self._form(),
            self._rank(),
            local_floor=NUGGET_FLOOR * bool(self.learned_roles - {"mean"}),
        )
        if self.taper is None and self.taper_range is None:
            return structure
        if self.taper is None or not is_positive(self.taper_range):
            raise CovregError(
                'A taper needs both a name and a positive range, as in taper="wendland", '
                "taper_range=100. The range is in the coordinates' units, or km on the globe."
            )
        assert self.taper_range is not None
        return dataclasses.replace(
            structure, taper=TAPERS[self.taper], taper_range=float(self.taper_range)
        )

    @cached_property
    def _responses(self) -> tuple[Response, ...]:
        return responses.each_response(self.formulas, self._options())

    @cached_property
    def _stacked(self) -> tuple[Response, ...]:
        return (*self._responses, *(self._responses[k].presence_part for k in self.presences))

    @property
    def _by_role(self) -> dict[str, Any]:
        nugget = next((r.nugget for r in self._responses if r.nugget is not None), PLAIN)
        return {"variance": self.variance, "kernel": self.kernel, "nugget": nugget}

    @property
    def _usual_nugget(self) -> Any:
        return as_option([each.usual_nugget for each in self._responses])

    @property
    def _groups(self) -> list[Group]:
        return [g for r in self._stacked for g in parse_formula(r.formula, response=True).groups]

    def _options(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _settle_sum(self) -> None:
        for name in ("separable", "gneiting"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise CovregError(f"{name} must be True or False, not {value!r}.")
            object.__setattr__(self, name, bool(value))
        if isinstance(self.time_smoothness, np.generic):
            object.__setattr__(self, "time_smoothness", self.time_smoothness.item())
        object.__setattr__(self, "formula", responses.as_formulas(self.formula))
        object.__setattr__(self, "fields", responses.as_fields(self.fields))
        object.__setattr__(self, "response", self.responses[self.focus] if self.focus else None)
        responses.check_names(self.fields or {}, self._groups)

    def _stationary_options(self) -> dict[str, Any]:
        return {
            "variance": PLAIN,
            "kernel": PLAIN,
            "smoothness": "~ 1" if isinstance(self.smoothness, str) else self.smoothness,
            "priors": dataclasses.replace(self.full_priors, shrink=None),
            "kernel_form": "quadratic",
            "rank": 1,
        }

    def _fixed_smoothness(self) -> float | None:
        correlation, given = CORRELATIONS[self.correlation], self.smoothness
        if given is None:
            return correlation.default
        if correlation.default is None:
            raise CovregError(
                f"The {self.correlation} correlation has no smoothness. Leave it out."
            )
        if isinstance(given, str):
            if self.columns.formula("smoothness").varies and not (
                correlation.varying or correlation.mixture
            ):
                raise CovregError(
                    "Only the Matérn stays positive definite when its smoothness varies. For the "
                    f'{self.correlation} correlation give a number, or "~ 1" to estimate one.'
                )
            return None
        low, high = correlation.bounds
        if not (is_positive(given) and low <= given <= high):
            raise CovregError(
                f"The smoothness of the {self.correlation} correlation is a formula, or a positive "
                f"number from {low:g} to {high:g}, not {given!r}."
            )
        return float(given)

    def _form(self) -> KernelForm:
        form, order = KERNEL_FORMS[self.kernel_form], len(self.coords)
        if self.gneiting and self.lonlat:  # an ellipse along east and north is no single kernel
            return KERNEL_FORMS["isotropic"]
        if order not in form.dimensions:
            raise CovregError(
                f"The {self.kernel_form} kernel form is positive definite for two coordinates "
                f'only, and there are {order}. kernel_form="logarithm" serves any number.'
            )
        if form.kind == "free":
            eta = jnp.zeros(len(form.labels(self.coords)))
            shape = getattr(jax.eval_shape(form.function, jnp.eye(order), eta), "shape", None)
            if shape != (order, order):
                raise CovregError(
                    f"The kernel form {self.kernel_form!r} must give a {order}×{order} matrix "
                    f"for {order} coordinates, but its result has the shape {shape}."
                )
        if not self.columns.formula("kernel").terms and self.kernel_form != "isotropic":
            return KERNEL_FORMS["quadratic"]  # with no covariates, each of these is just Ψ
        return form

    def _rank(self) -> int:
        if not (isinstance(self.rank, Integral) and 1 <= self.rank <= len(self.coords)):
            raise CovregError(
                f"rank is a whole number from 1 to the {len(self.coords)} coordinates, "
                f"not {self.rank!r}."
            )
        has_gamma = self.kernel_form == "quadratic" and self.columns.formula("kernel").terms
        if self.rank > 1 and not has_gamma:
            raise CovregError(
                "rank counts the terms Γxx'Γ' of the quadratic kernel form, so it needs that form "
                "and a kernel formula with covariates. Leave it out."
            )
        return int(self.rank)

    def _check_signs(self, form: KernelForm) -> None:
        stated = self.full_priors.stated("gamma")
        sign_unidentified = form.kind == "quadratic" and self.columns.formula("kernel").terms
        if sign_unidentified and stated is not None and stated.arguments[-2] != 0:
            raise CovregError(
                "In the quadratic kernel form Γ and −Γ are the same model, so the prior for gamma "
                'must have the mean 0. To favour a sign, use another form, such as "range".'
            )

    def _check_anisotropy(self, form: KernelForm) -> None:
        if self.full_priors.anisotropy is not None and form.kind == "linked":
            raise CovregError(
                f"anisotropy is a prior for Ψ, which the {self.kernel_form} kernel form does not "
                'have. Leave it out, or use the "quadratic" or "range" form.'
            )

    def _check_shrink(self, shrink: float | dict[str, float] | None) -> None:
        roles = {"variance", "kernel", "nugget", "smoothness"} & self.columns.formulas.keys()
        formulas = [self.columns.formula(role) for role in roles]
        known = {name for formula in formulas for name in (*formula.terms, *formula.variables)}
        if isinstance(shrink, dict) and (unknown := sorted(shrink.keys() - known)):
            raise CovregError(
                f"shrink names {', '.join(map(repr, unknown))}, but the covariance's covariates "
                f"and terms are: {', '.join(sorted(known)) or 'none'}."
            )
