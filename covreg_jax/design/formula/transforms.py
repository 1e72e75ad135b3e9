"""What a factor learns from the training rows, and its columns on any rows."""

import ast
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from covreg_jax.design.formula import bases, expressions
from covreg_jax.design.formula.factors import Factor, parse_factor
from covreg_jax.design.formula.smooths import Ridge, Smooth
from covreg_jax.design.formula.spatial_basis import Surfaces
from covreg_jax.errors import CovregError
from covreg_jax.io import coercion
from covreg_jax.util import limits
from covreg_jax.util.names import rows_text, values_text


class Rows(NamedTuple):
    """Clean rows, in the forms that factors read."""

    frame: pd.DataFrame
    numbers: dict[str, np.ndarray]
    coords: np.ndarray


@dataclass(frozen=True)
class Transform:
    factor: str
    basis: bases.Basis
    # What each center() or scale() subtracts and divides by, in the order of evaluation.
    standardisers: tuple[tuple[float, float], ...] = ()

    def inputs(self, rows: Rows) -> np.ndarray:
        """What the basis takes. It is not finite in rows that are missing or undefined."""
        factor = parse_factor(self.factor)
        if isinstance(self.basis, Surfaces):
            return rows.coords
        if isinstance(self.basis, bases.Categories):
            codes = coercion.level_codes(rows.frame[factor.variables[0]], self.basis.levels)
            return np.where(codes < 0, np.nan, codes)[:, None]
        learned = iter(self.standardisers)

        def standardise(_: str, x: np.ndarray) -> np.ndarray:
            centre, scale = next(learned)
            return (x - centre) / scale

        return _evaluate(factor, rows, standardise)


def learn_transform(factor: Factor, rows: Rows, lonlat: bool) -> Transform:
    if factor.basis == "spatial":
        return Transform(factor.label, Surfaces.learn(rows.coords, factor.options["k"], lonlat))
    if factor.basis == "C" or (factor.is_column and factor.name not in rows.numbers):
        return Transform(factor.label, _learn_categories(rows.frame[factor.variables[0]]))
    learned = []

    def standardise(function: str, x: np.ndarray) -> np.ndarray:
        require_finite(factor, np.isfinite(x), rows.frame)
        scale = float(x.std(ddof=1)) if function == "scale" and np.ptp(x) > 0 else 1.0
        learned.append((float(x.mean()), scale))
        return (x - learned[-1][0]) / scale

    inputs = _evaluate(factor, rows, standardise)
    require_finite(factor, np.isfinite(inputs).all(axis=1), rows.frame)
    return Transform(factor.label, _learn_basis(factor, inputs), tuple(learned))


def require_finite(factor: Factor, is_finite: np.ndarray, frame: pd.DataFrame) -> None:
    if is_finite.all():
        return
    wrong = frame[~is_finite]
    causes = " and ".join(
        f"{name!r} is {values_text(wrong[name].unique())}" for name in factor.variables
    )
    raise CovregError(
        f"{factor.name} is undefined or infinite in {rows_text(wrong.index)}, where {causes}. "
        f"{_domain(factor)}Correct or remove those rows, or change the formula."
    )


def _domain(factor: Factor) -> str:
    calls = [n for node in factor.inputs for n in ast.walk(node) if isinstance(n, ast.Call)]
    functions = {ast.unparse(call.func) for call in calls}
    if functions & {"log", "log2", "log10"}:
        return "A logarithm needs positive values; sqrt and log1p allow zeros. "
    return "A square root needs values of zero or more. " if "sqrt" in functions else ""


def _evaluate(factor: Factor, rows: Rows, standardise: expressions.Standardise) -> np.ndarray:
    columns = [expressions.evaluate(node, rows.numbers, standardise) for node in factor.inputs]
    return np.column_stack(columns)


def _learn_categories(column: pd.Series) -> bases.Categories:
    count = column.nunique()
    if count > limits.MAX_DESIGN_COLUMNS:
        raise CovregError(
            f"Column {column.name!r} has {count:,} categories, and the limit is "
            f"{limits.MAX_DESIGN_COLUMNS} columns in a design. Merge categories or leave it out."
        )
    levels = coercion.levels_of(column)
    if len(levels) == 1:
        raise CovregError(
            f"Column {column.name!r} is constant: it is {levels[0]!r} in every row that is used. "
            "Remove it from the formula."
        )
    return bases.Categories(levels)


def _learn_basis(factor: Factor, inputs: np.ndarray) -> bases.Basis:
    options, x = factor.options, inputs[:, 0]
    match factor.basis:
        case "s":
            _distinct(factor, x, 2)
            return Smooth.learn(x, options["k"])
        case "ridge":
            names = [each.name for each in factor.arguments]
            if constant := [n for n, each in zip(names, inputs.T, strict=True) if not np.ptp(each)]:
                raise CovregError(f"In {factor.label}, {constant[0]} is constant. Remove it.")
            return Ridge.learn(inputs, names)
        case "direction":
            return bases.Direction(bool(options["axial"]))
        case "wind":
            return bases.Wind()
        case "poly":
            degree = options["degree"]
            _distinct(factor, x, degree)
            return bases.Powers(degree) if options["raw"] else bases.Polynomials.learn(x, degree)
        case "bs":
            df, degree = options["df"], options["degree"]
            knots = bases.spread_knots(_distinct(factor, x, df), df - degree + 2)
            return bases.BSplines(knots, degree)
        case "cr":
            df = options["df"]
            return bases.NaturalSplines(bases.spread_knots(_distinct(factor, x, df), df + 1))
    return bases.Identity()


def _distinct(factor: Factor, x: np.ndarray, width: int) -> np.ndarray:
    distinct = np.unique(x)
    if len(distinct) <= width:
        raise CovregError(
            f"{factor.label} needs more than {width} distinct values, and "
            f"{ast.unparse(factor.inputs[0])} has {len(distinct)}. Use a simpler term."
        )
    return distinct
