"""The options that say what a model's responses are, and how they were observed."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import accumulate, zip_longest
from typing import Any, NamedTuple

import numpy as np

from covreg_jax.design.columns import Columns, ResponseKind
from covreg_jax.design.formula.factors import Factor
from covreg_jax.design.formula.parser import Group, parse_formula, summands
from covreg_jax.errors import CovregError
from covreg_jax.families import FAMILIES
from covreg_jax.families.family import Family
from covreg_jax.model.terms import Field
from covreg_jax.util import limits
from covreg_jax.util.config import from_keywords
from covreg_jax.util.names import count_text, name_key, values_text
from covreg_jax.util.part_names import MAIN, NUGGET

PLAIN, PRESENCE = "~ 1", "presence"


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
    responses = [each for each in responses if not each.is_presence]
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
    others = [
        each
        for each in others
        if each.response != columns.response or not (each.is_presence or columns.is_presence)
    ]
    read = {*columns.predictors, *columns.grouping, *(n for each in others for n in each.names)}
    return [name for name in columns.response.variables if name not in read]


class Response(NamedTuple):
    """One response's formula, and its entry in each option that may be a list."""

    formula: str
    family: str
    nugget: str | None
    error_sd: str | None
    trials: str | None
    censored: str | bool | None
    presence: str | None

    @property
    def presence_part(self) -> "Response":
        """By default a delta model's presence has the amount's terms, less any offset."""
        left, terms = summands(self.formula)
        kept = " + ".join(filter(None, map(_without_offset, terms))) or "1"
        right = self.presence.partition("~")[2].strip() if self.presence else kept
        return _Presence(f"{left} ~ {right}", "binomial", None, None, None, None, None)

    @property
    def usual_nugget(self) -> str | None:
        return PLAIN if self.family == "gaussian" else None

    @property
    def distribution(self) -> Family:
        boxcox = parse_formula(self.formula, response=True).boxcox
        return FAMILIES[self.family](
            nugget=self.nugget is not None, boxcox=boxcox, censored=bool(self.censored)
        )

    @property
    def kind(self) -> ResponseKind | None:
        """What the table's checks need to know of a response that is not simply normal."""
        family, formula = self.distribution, parse_formula(self.formula, response=True)
        if self.family == "gaussian" and not (family.boxcox or family.censored):
            return None
        trials = self.trials or formula.trials
        flags = self.censored or False
        return ResponseKind(str(self.family), family.support, trials, flags, self.presence)

    def checked(self) -> "Response":
        """With its defaults, and in Python's own types."""
        formula, trials = parse_formula(self.formula, response=True), self.trials
        censored = self.censored
        if not (isinstance(censored, bool | np.bool_ | None) or _is_name(censored)):
            raise CovregError(
                "censored is the name of a column of flags, or True for text such as <0.5 in the "
                f"response, not {censored!r}."
            )
        censored = str(censored) if _is_name(censored) else bool(censored) or None
        family = self.distribution
        if (formula.boxcox or censored) and not family.additive:
            raise CovregError(
                f'{"boxcox()" if formula.boxcox else "Censoring"} is for the "gaussian" and '
                f'"student_t" families, not {self.family!r}. For positive amounts, fit their log '
                "with either."
            )
        if formula.failures and (family.support != "successes" or trials is not None):
            raise CovregError(
                'cbind(successes, failures) is for family="binomial", and takes the place of '
                "trials=. For several responses, give a list of formulas."
            )
        if trials is not None and family.support != "successes":
            raise CovregError(
                f'trials is for family="binomial", not {self.family!r}. For the exposure of a '
                "count, add offset(log(exposure)) to the formula."
            )
        if trials is not None and not _is_name(trials):
            raise CovregError(f"trials must be the name of a column, not {trials!r}.")
        if censored is True and len(_left(self.formula).variables) > 1:
            raise CovregError(
                "censored=True reads marks in the response's column, but the left side has several "
                "columns. Name a column of flags instead."
            )
        if self.presence is not None and not family.hurdle:
            raise CovregError(
                'presence is a formula for the zeros of "delta_gamma" and "delta_lognormal", not '
                f"of {self.family!r}. Leave it out, or choose one of those."
            )
        if self.presence is not None and not str(self.presence).lstrip().startswith("~"):
            raise CovregError(
                f'presence is a formula with no left side, as in "~ depth", not {self.presence!r}.'
            )
        nugget = self.usual_nugget if self.nugget is None else self.nugget
        return self._replace(nugget=nugget, trials=trials and str(trials), censored=censored)


class _Presence(Response):
    @property
    def kind(self) -> ResponseKind:
        return ResponseKind(self.family, "presence")


OPTIONS = Response._fields[1:]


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


def each_response(formulas: Sequence[str], options: Mapping[str, Any]) -> tuple[Response, ...]:
    """An option that is no list applies to every response."""
    found, by_option = [], [_entries(name, options[name], len(formulas)) for name in OPTIONS]
    for entries in zip(formulas, *by_option, strict=True):
        try:
            found.append(Response(*entries).checked())
        except CovregError as error:
            if len(formulas) == 1:
                raise
            raise CovregError(
                f"For {_left(entries[0]).name}: {error} An option that differs by response is a "
                "list, with None for a response that lacks it."
            ) from None
    nuggets = [each.nugget for each in found if each.nugget is not None]
    if any(each != nuggets[0] for each in nuggets):
        raise CovregError(
            f"The responses that have a nugget share its formula, but they have {nuggets}. "
            "Give each the same. A normal response always has one."
        )
    return tuple(found)


def as_option(entries: Sequence[Any]) -> Any:
    """One value, if every response has it."""
    return entries[0] if all(each == entries[0] for each in entries) else tuple(entries)


def response_names(formulas: Sequence[str], hurdles: Sequence[int] = ()) -> tuple[str, ...]:
    """Each left side's column, or the whole left side if it has several. Any presences follow."""
    names = [x.variables[0] if len(x.variables) == 1 else x.name for x in map(_left, formulas)]
    short = len(hurdles) == 1 and PRESENCE not in map(name_key, names)
    return (*names, *(PRESENCE if short else f"{names[k]}_{PRESENCE}" for k in hurdles))


def find_response(formulas: Sequence[str], wanted: str, hurdles: Sequence[int] = ()) -> int:
    """The place of a response, which is named by its column or by its left side."""
    names = response_names(formulas, hurdles)
    spellings = list(zip_longest(names, (_left(each).name for each in formulas), fillvalue=""))
    for key in (lambda text: text.replace(" ", ""), name_key):
        found = [k for k, both in enumerate(spellings) if key(str(wanted)) in map(key, both)]
        if len(found) == 1:
            return found[0]
    raise CovregError(
        f"The model has no response {wanted!r}. "
        f"Choose from {values_text(names, limits.MAX_RESPONSES)}."
    )


def _entries(name: str, value: Any, count: int) -> list[Any]:
    if not isinstance(value, list | tuple):
        return [value] * count
    if len(value) != count:
        raise CovregError(
            f"{name} is a list of {len(value)}, but the model has {count_text(count, 'response')}. "
            "Give an entry for each formula, or one value for all."
        )
    return [None if isinstance(x, str) and not x else x for x in value]  # TOML has no None


def _without_offset(term: str) -> str:
    """Whatever is taken away after it stays, as in offset(x) - 1."""
    if not re.match(r"offset\s*\(", term):
        return term
    depths = list(accumulate((c == "(") - (c == ")") for c in term))
    rest = term[depths.index(0, term.index("(")) + 1 :].strip()
    return rest and f"1 {rest}"


def _left(formula: str) -> Factor:
    left = parse_formula(formula, response=True).left
    assert left is not None
    return left


def _is_name(value: Any) -> bool:
    return isinstance(value, str) and bool(value)
