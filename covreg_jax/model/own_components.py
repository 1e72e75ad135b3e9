"""The options `components` and `main_field`, and the sum of components that a model makes."""

import dataclasses
from copy import copy
from typing import TYPE_CHECKING, Any

from covreg_jax.components import custom
from covreg_jax.components.field import NonstationaryField
from covreg_jax.components.grouping import Grouping
from covreg_jax.components.shared_nugget import SharedNugget
from covreg_jax.covariances.component import Component
from covreg_jax.errors import CovregError
from covreg_jax.model.fields import Field
from covreg_jax.priors.specification import Priors
from covreg_jax.util.part_names import MAIN, NUGGET

if TYPE_CHECKING:
    from covreg_jax.model.specification import Specification

_MAIN_OPTIONS = {*Field().covariance_options, "separable", "period"} - {"priors"}
_MAIN_PRIORS = ("sigma2", "psi", "alpha", "gamma", "delta", "time_range", "anisotropy")


def settle(model: "Specification") -> None:
    """Check both options, of a `Specification` that is being made."""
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
    """A model's options, with each component named. Code is never written down."""
    if not options["components"]:
        return {name: x for name, x in options.items() if name not in ("components", "main_field")}
    return options | {"components": list(map(custom.describe, options["components"]))}


def _fields(model: "Specification") -> list[NonstationaryField]:
    """Like fields are ordered by their ranges, so that they cannot change places."""
    several = len(model.responses) > 1
    found = [NonstationaryField(MAIN, several, model.separable)] if model.main_field else []
    ends: dict[tuple, NonstationaryField] = {(None, True, True): found[0]} if found else {}
    for name, given in (model.fields or {}).items():
        timed, replicated = given.time or not model.time, given.replicate or not model.replicate
        kind, alone = (given.by, timed, replicated), model.field_alone(name)
        each = NonstationaryField(
            name,
            several,
            model.separable if given.separable is None else given.separable,
            timed,
            replicated,
            dataclasses.replace(alone.structure, components=()),
            ends.get((*kind, given.longer), ends.get(kind)),
            given.longer,
            alone.full_priors,
        )
        ends[(*kind, given.longer) if kind in ends else kind] = each
        found.append(each)
    return found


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
