"""The options of a model that say what its response is, and how it was observed."""

from typing import Any

import numpy as np

from covreg_jax.design.columns import ResponseKind
from covreg_jax.design.formula.parser import parse_formula
from covreg_jax.errors import CovregError
from covreg_jax.families import FAMILIES
from covreg_jax.families.family import Family

# A model that has these defaults is written down as it was before they were options.
DEFAULTS = {"family": "gaussian", "trials": None, "censored": None}


def family_of(model: Any, formula: str) -> Family:
    boxcox, censored = parse_formula(formula, response=True).boxcox, model.censored
    if not (
        isinstance(censored, bool | np.bool_ | None) or (isinstance(censored, str) and censored)
    ):
        raise CovregError(
            "censored is the name of a column of flags, or True for text such as <0.5 in the "
            f"response, not {censored!r}."
        )
    options = {"nugget": model.nugget is not None, "boxcox": boxcox, "censored": bool(censored)}
    family: Any = FAMILIES[model.family](**options)
    if (boxcox or censored) and not family.additive:
        raise CovregError(
            f'{"boxcox()" if boxcox else "Censoring"} is for the "gaussian" and "student_t" '
            f"families, not {model.family!r}. For positive amounts, fit their log with either."
        )
    if parse_formula(formula, response=True).failures and (
        family.support != "successes" or model.trials is not None
    ):
        raise CovregError(
            'cbind(successes, failures) is for family="binomial", and takes the place of trials=. '
            "For several responses, give a list of formulas."
        )
    if model.trials is not None and family.support != "successes":
        raise CovregError(
            f'trials is for family="binomial", not {model.family!r}. For the exposure of a count, '
            "add offset(log(exposure)) to the formula."
        )
    if model.trials is not None and not (isinstance(model.trials, str) and model.trials):
        raise CovregError(f"trials must be the name of a column, not {model.trials!r}.")
    return family


def kind_of(model: Any, formula: str) -> ResponseKind | None:
    """What the table's checks need to know of the family."""
    if not (family := family_of(model, formula)).latent:
        return None
    censored = str(model.censored) if isinstance(model.censored, str) else bool(model.censored)
    if censored is True and len(parse_formula(formula, response=True).left.variables) > 1:  # type: ignore[union-attr]
        raise CovregError(
            "censored=True reads marks in the response's column, but the left side has several "
            "columns. Name a column of flags instead."
        )
    trials = str(model.trials) if model.trials else parse_formula(formula, response=True).trials
    return ResponseKind(str(model.family), family.support, trials, censored)
