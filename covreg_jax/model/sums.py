"""The options of a model that make it a sum: further fields, groupings and several responses."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from covreg_jax.design.columns import Columns
from covreg_jax.design.formula.parser import parse_formula
from covreg_jax.errors import CovregError
from covreg_jax.model.fields import Field
from covreg_jax.util import limits
from covreg_jax.util.config import from_keywords
from covreg_jax.util.names import name_key, values_text
from covreg_jax.util.part_names import MAIN, NUGGET, loading, suffix

# A model that has these defaults is written down as it was before they were options.
DEFAULTS = {"fields": None, "separable": False, "response": None}


def as_formulas(formula: Any) -> Any:
    """One formula, or a tuple of two or more."""
    if not isinstance(formula, list | tuple):
        return formula
    if not 1 <= len(formula) <= limits.MAX_RESPONSES:
        raise CovregError(
            f"Give a formula for each response, from 1 to the limit of {limits.MAX_RESPONSES}, "
            f"not {len(formula)}."
        )
    texts = tuple(str(parse_formula(each, response=True).text) for each in formula)
    return texts if len(texts) > 1 else texts[0]


def as_fields(fields: Any) -> dict[str, Field] | None:
    if fields is None:
        return None
    if not isinstance(fields, Mapping):
        raise CovregError(
            f'fields has each field by name, as in {{"slope": cr.Field(by="x")}}, not {fields!r}.'
        )
    for name in fields:
        if not (isinstance(name, str) and name.isidentifier()):
            raise CovregError(f"A field's name is a word, such as 'lasting', not {name!r}.")
    return {
        str(name): each
        if isinstance(each, Field)
        else from_keywords(Field, each, f"the field {name!r}")
        for name, each in fields.items()
    } or None


def response_names(formulas: tuple[str, ...]) -> tuple[str, ...]:
    """Each left side's column, or the whole left side if it has several."""
    lefts: list[Any] = [parse_formula(each, response=True).left for each in formulas]
    return tuple(left.variables[0] if len(left.variables) == 1 else left.name for left in lefts)


def find_response(formulas: tuple[str, ...], wanted: Any) -> int:
    """The place of a response, which is named by its column or by its left side."""
    lefts: list[Any] = [parse_formula(each, response=True).left for each in formulas]
    spellings = [
        (name, left.name) for name, left in zip(response_names(formulas), lefts, strict=True)
    ]
    for key in (lambda text: text.replace(" ", ""), name_key):
        found = [k for k, own in enumerate(spellings) if key(str(wanted)) in map(key, own)]
        if len(found) == 1:
            return found[0]
    raise CovregError(
        f"The model has no response {wanted!r}. "
        f"Choose from {values_text(response_names(formulas), limits.MAX_RESPONSES)}."
    )


def formulas_of(model: Any, mean: str) -> dict[str, str]:
    """By role, those that a sum adds to the formulas of one response."""
    if not model.is_sum:
        return {}
    found = {loading(MAIN): "~ 1"}
    for name, each in (model.fields or {}).items():
        own = model.field_alone(name).columns.formulas
        roles = [role for role in own if role not in ("mean", "nugget")]
        found |= {role + suffix(name): own[role] for role in roles} | {loading(name): each.loading}
    return found | {loading(g.name): g.formula for g in parse_formula(mean, response=True).groups}


def groupings(formulas: tuple[str, ...]) -> dict[str, bool]:
    """By name, whether each one's coefficients are correlated."""
    groups = [group for each in formulas for group in parse_formula(each, response=True).groups]
    return {g.name: all(h.correlated for h in groups if h.name == g.name) for g in groups}


def spans_replicates(model: Any) -> bool:
    """Whether some component makes the replicates depend on each other."""
    groups = [group for columns in model.columns_by_response for group in columns.groups]
    shared = any(not each.replicate for each in (model.fields or {}).values())
    return bool(model.replicate) and (
        shared or any(model.replicate not in g.columns for g in groups)
    )


def check_components(model: Any) -> None:
    groups = [g for each in model.formulas for g in parse_formula(each, response=True).groups]
    distinct = {group.columns: group.name for group in groups}
    names = [MAIN, NUGGET, *(model.fields or {}), *distinct.values()]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise CovregError(
            f"Two components are called {twice[0]!r}. The main field is {MAIN!r}, the noise is "
            f"{NUGGET!r}, and a grouping has its column's name. Rename the field or the column."
        )
    if len(names) - 1 > limits.MAX_COMPONENTS:
        raise CovregError(
            f"There are {len(names) - 1} fields and groupings, and the limit is "
            f"{limits.MAX_COMPONENTS}. Use fewer."
        )
    fields = model.fields or {}
    if not model.time and (model.separable or any(each.separable for each in fields.values())):
        raise CovregError("separable is about space and time. Name the column of times with time=.")
    for name, each in fields.items():
        if model.replicate and not model.time and not each.time and each.replicate:
            raise CovregError(
                f"The field {name!r} has time=False, but the model has replicates and no time. "
                "For a field that lasts across them, give replicate=False."
            )


def check_responses(model: Any, responses: tuple[Columns, ...]) -> None:
    if len(responses) == 1:
        return
    if model.error_sd or any(columns.kind for columns in responses):
        raise CovregError(
            "Several responses must all be normal, with no family, boxcox(), censoring or "
            "error_sd. Each may have a transform, such as log(). Otherwise fit them one by one."
        )
    for columns in responses:
        others = [each for each in responses if each is not columns]
        if not own_columns(columns, others):
            raise CovregError(
                f"The response {columns.response.name} is also in another formula. Each response "
                "needs a column that is used nowhere else: their correlation links them already."
            )


def own_columns(columns: Columns, others: list[Columns]) -> list[str]:
    """Those of a response's columns that nothing else reads, and whose blanks hide it alone."""
    read = {*columns.predictors, *columns.grouping, *(n for each in others for n in each.names)}
    return [name for name in columns.response.variables if name not in read]
