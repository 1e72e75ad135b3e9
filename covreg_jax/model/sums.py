"""The options of a model that make it a sum: further fields, groupings and several responses."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from covreg_jax.design.columns import Columns
from covreg_jax.design.formula.groups import Group
from covreg_jax.errors import CovregError
from covreg_jax.model.fields import Field
from covreg_jax.util import limits
from covreg_jax.util.config import from_keywords
from covreg_jax.util.part_names import MAIN, NUGGET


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


def check_names(fields: Mapping[str, Field], groups: Sequence[Group]) -> None:
    distinct = {group.columns: group.name for group in groups}
    names = [MAIN, NUGGET, *fields, *distinct.values()]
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


def check_axes(fields: Mapping[str, Field], columns: Columns, *, separable: bool) -> None:
    if not columns.time and (separable or any(each.separable for each in fields.values())):
        raise CovregError("separable is about space and time. Name the column of times with time=.")
    for name, each in fields.items():
        if columns.replicate and not columns.time and not each.time and each.replicate:
            raise CovregError(
                f"The field {name!r} has time=False, but the model has replicates and no time. "
                "For a field that lasts across them, give replicate=False."
            )


def check_responses(responses: Sequence[Columns]) -> None:
    for columns in responses if len(responses) > 1 else ():
        others = [each for each in responses if each is not columns]
        if columns.flags and any(columns.flags in each.names for each in others):
            raise CovregError(
                f"Column {columns.flags!r} says where {columns.response.name} is censored, so no "
                "other response can use it. Give censored a list, with a column or None for each."
            )
        if not own_columns(columns, others):
            raise CovregError(
                f"The response {columns.response.name} is also in another formula. Each response "
                "needs a column that is used nowhere else: their correlation links them already."
            )


def own_columns(columns: Columns, others: list[Columns]) -> list[str]:
    """Those of a response's columns that nothing else reads, and whose blanks hide it alone."""
    read = {*columns.predictors, *columns.grouping, *(n for each in others for n in each.names)}
    return [name for name in columns.response.variables if name not in read]
