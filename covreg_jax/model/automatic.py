"""`cr.auto`: as many learned terms as a table's size and columns can bear."""

from collections.abc import Sequence
from keyword import iskeyword
from typing import Any

import numpy as np
import pandas as pd

from covreg_jax.design import extract
from covreg_jax.design.formula.expressions import evaluate
from covreg_jax.design.formula.factors import LEARNED, Factor
from covreg_jax.design.formula.parser import parse_formula, summands
from covreg_jax.design.formula.smooths import recur
from covreg_jax.errors import collected_warnings
from covreg_jax.io.coercion import as_numbers
from covreg_jax.io.read import as_frame
from covreg_jax.model.model import Model
from covreg_jax.model.terms import Field
from covreg_jax.util.config import from_keywords

_FEWEST_VALUES = 10  # of a covariate that gets a smooth
_FEWEST_ROWS, _ROWS_PER_SMOOTH, _MOST_SMOOTHS = 100, 50, 12  # in the mean
_FEWEST_IN_RIDGE = 6
_LONG_TAIL = 6.0  # sds
_ROWS_TO_VARY, _SITES_FOR_SURFACES, _SITES_FOR_TWO_FIELDS = 500, 30, 40_000
_MOST_IN_COVARIANCE = 3  # smooths; more covariates are one ridge there
_ROWS_PER_LEVEL, _MOST_LEVELS = 200, 8  # of a category in the variance and the nugget
_FEWEST_TIMES, _ROWS_PER_TIME, _MOST_EFFECTS = 3, 3, 2048
# In days, with the cycles that the dates must span, and the parts of a cycle that they must touch.
_SEASONS = {"yearly": (365.25, 1.5), "weekly": (7.0, 8), "daily": (1.0, 4)}
_PHASES, _FEWEST_PHASES = 12, {"yearly": 3, "weekly": 7, "daily": 4}


def auto(formula: str | Sequence[str], frame: Any, coords: Sequence[str], **options: Any) -> Model:
    """A model that learns how the mean and the covariance vary. docs/learned.md has its rules.

    It reads the table's size, sites and covariates, and never the response's values, so the model
    is safe in cross-validation.

    Args:
        formula: The response and the covariates, as for `cr.Model`.
        frame: A table like the one to be fitted.
        coords: One to three columns.
        **options: Any other of `cr.Model`. What is stated is kept.

    Returns:
        An ordinary `Model`, with its formulas spelled out.

    Example:
        >>> table = pd.DataFrame(np.random.default_rng(0).random((600, 3)), columns=["x", "y", "w"])
        >>> found = cr.auto("z ~ w", table, ["x", "y"])
        >>> found.formula, found.variance
        ('z ~ s(w)', '~ s(w) + surface()')
    """
    plain = from_keywords(Model, {"formula": formula, "coords": coords} | options, "a model")
    table = _predictors(plain, frame)
    formulas = [_with_smooths(each, plain, table) for each in plain.formulas]
    found = _covariance(plain, table)
    if plain.time and plain.main_field:
        fields, stations = _in_time(plain, table)
        formulas = [each + stations for each in formulas]
        found["fields"] = fields | found.get("fields", {}) or None
    stated = {name for name, x in options.items() if x is not None}
    stated |= {"kernel_form"} if "kernel" in stated else set()
    stated |= {"correlation", "smoothness"} if stated & {"correlation", "smoothness"} else set()
    return plain.replace(formula=formulas, **{n: x for n, x in found.items() if n not in stated})


def _predictors(model: Model, data: Any) -> pd.DataFrame:
    """The complete rows of the columns that place and describe a site. A fit warns of the rest."""
    frame, responses = as_frame(data, model.coords), model.columns_by_response
    names = list(
        dict.fromkeys(name for each in responses for name in (*each.predictors, *each.grouping))
    )
    with collected_warnings():
        variables = extract.learn_variables(responses, frame, names)
        return extract.read(frame, names, variables, model.missing_codes).dropna()


def _covariates(formula: str, model: Model, table: pd.DataFrame) -> list[Factor]:
    """One factor for each number with many values. Place and time are the field's to describe."""
    found: dict[tuple[str, ...], Factor] = {}
    for factor in parse_formula(formula, response=True).factors:
        inputs = factor.arguments if factor.basis in (*LEARNED, "poly", "bs", "cr") else [factor]
        for each in inputs:
            names = each.variables
            if each.basis or {*names} & {*model.coords, model.time, model.replicate}:
                continue
            if not any(_is_category(table[n]) for n in names) and (
                len(table[list(names)].drop_duplicates()) >= _FEWEST_VALUES
            ):
                found.setdefault(names, each)
    return list(found.values())


def _is_category(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def _with_smooths(formula: str, model: Model, table: pd.DataFrame) -> str:
    parsed, (left, terms) = parse_formula(formula, response=True), summands(formula)
    curved = {name for factor in parsed.factors if factor.basis for name in factor.variables}
    lines = [f for f in _covariates(formula, model, table) if not curved & {*f.variables}]
    lines = [f for f in lines if (f,) in parsed.products]
    alone = {f: k for f in lines for k, term in enumerate(terms) if _is_just(term, f)}
    if len(table) >= _FEWEST_ROWS and len(lines) <= min(
        len(table) / _ROWS_PER_SMOOTH, _MOST_SMOOTHS
    ):
        lines = [f for f in lines if not _has_long_tail(f, table)]
        smooths = {alone[f]: f"s({f.label})" for f in lines if f in alone}
        added = [f"s({f.label})" for f in lines if f not in alone]
        terms = [smooths.get(k, term) for k, term in enumerate(terms)] + added
    elif len(alone) >= _FEWEST_IN_RIDGE:
        terms = [term for k, term in enumerate(terms) if k not in alone.values()]
        terms.append(f"ridge({', '.join(each.label for each in alone)})")
    return f"{left} ~ {' + '.join(terms)}"


def _is_just(term: str, factor: Factor) -> bool:
    return "".join(term.split()) == "".join(factor.label.split())


def _has_long_tail(factor: Factor, table: pd.DataFrame) -> bool:
    """Whose few rows cannot hold a curve, and would overflow a log variance."""
    columns = {name: as_numbers(table[name]) for name in factor.variables}
    values = pd.Series(evaluate(factor.inputs[0], columns, lambda _, x: x))
    values = values[np.isfinite(values)]
    return bool((values - values.mean()).abs().max() > _LONG_TAIL * values.std())


def _covariance(model: Model, table: pd.DataFrame) -> dict[str, Any]:
    """Nothing for a family, where each step would take all rows."""
    if not model.main_field or len(table) < _ROWS_TO_VARY or model.structure.family.latent:
        return {}
    first, *others = (_covariates(each, model, table) for each in model.formulas)
    numbers = [factor for factor in first if all(factor in each for each in others)]
    labels = [f"asinh(scale({f.label}))" if _has_long_tail(f, table) else f.label for f in numbers]
    terms = [f"s({each})" for each in labels]
    terms = terms if len(numbers) <= _MOST_IN_COVARIANCE else [f"ridge({', '.join(labels)})"]
    sites = len(np.unique(table[list(model.coords)].to_numpy(float), axis=0))
    terms += ["surface()"] * (sites >= _SITES_FOR_SURFACES)
    own = ["surface()"] * (sites < _SITES_FOR_SURFACES and recur(sites, len(table)))  # by station
    spread = "~ " + (" + ".join([*_categories(model, table), *terms, *own]) or "1")
    found: dict[str, Any] = {"variance": spread, "nugget": spread}
    if terms and not model.gneiting:
        found |= {"kernel": "~ " + " + ".join(terms)} | (
            {"kernel_form": "range"} if numbers else {}
        )
    if terms or own:
        found |= {"correlation": "matern_mixture", "smoothness": "~ 1"}
    if sites >= _SITES_FOR_TWO_FIELDS:  # whose fine detail would set the range that bridges gaps
        found["fields"] = {"broad": Field()}
    return found


def _in_time(model: Model, table: pd.DataFrame) -> tuple[dict[str, Field], str]:
    """The fields that monitoring data need, and any term for the stations' own levels.

    Effects are given while all of them together can be integrated out exactly.
    """
    time = table[model.time]
    times, sites = np.unique(as_numbers(time)), len(table[list(model.coords)].drop_duplicates())
    if len(table) < _FEWEST_ROWS or len(times) < _FEWEST_TIMES:
        return {}, ""
    fields, stations, room = {}, "", _MOST_EFFECTS // len(model.formulas)
    if 1 < sites <= room:
        fields["lasting"], room = Field(time=False, replicate=not model.replicate), room - sites
    if recur(sites, len(table)) and sites <= room and not _has_stations(model, table, sites):
        names = (n if n.isidentifier() and not iskeyword(n) else f"`{n}`" for n in model.coords)
        stations, room = f" + (1 | {':'.join(names)})", room - sites
    if sites > 1 and _ROWS_PER_TIME * len(times) <= len(table) and len(times) <= room:
        fields["course"] = Field(space=False)
    for name, (period, cycles) in _SEASONS.items() if time.dtype.kind == "M" else ():
        phases = np.unique((times % period / period * _PHASES).astype(int))
        resolved = np.median(np.diff(times)) <= period / 3 and len(phases) >= _FEWEST_PHASES[name]
        if resolved and np.ptp(times) >= cycles * period:
            fields[name] = Field(
                season=period, space=name != "weekly", replicate=not model.replicate
            )
    return {name: each for name, each in fields.items() if name not in model.groupings}, stations


def _has_stations(model: Model, table: pd.DataFrame, sites: int) -> bool:
    """Whether the formula gives each station a level already."""
    groups = [group.columns for group in model.columns.groups]
    groups += [
        f.variables
        for f, *rest in model.columns.formula("mean").products
        if not rest and _is_level(f, table)
    ]
    return any(
        len(table[list(names)].drop_duplicates()) == sites
        and len(table[list({*names, *model.coords})].drop_duplicates()) == sites
        for names in groups
    )


def _is_level(factor: Factor, table: pd.DataFrame) -> bool:
    return factor.basis == "C" or (factor.is_column and _is_category(table[factor.variables[0]]))


def _categories(model: Model, table: pd.DataFrame) -> list[str]:
    """Those with a few levels, each of which has rows enough for a variance."""
    found = []
    for factor, *rest in model.columns.formula("mean").products if len(model.formulas) == 1 else ():
        if not rest and _is_level(factor, table):
            counts = table[factor.variables[0]].astype(object).value_counts()
            if 1 < len(counts) <= _MOST_LEVELS and counts.min() >= _ROWS_PER_LEVEL:
                found.append(factor.label)
    return found
