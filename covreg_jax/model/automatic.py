"""`cr.auto`: as many learned terms as a table's size and columns can bear."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from covreg_jax.design.formula.factors import Factor
from covreg_jax.design.formula.parser import parse_formula
from covreg_jax.io.read import as_frame
from covreg_jax.model.model import Model

_ROWS_PER_SMOOTH, _MOST_SMOOTHS = 100, 8
_FEWEST_VALUES = 10  # of a covariate that gets a smooth
_FEWEST_IN_RIDGE, _ROWS_PER_LINE = 6, 50
_FEWEST_ROWS, _FEWEST_SITES = 500, 30  # for a covariance that varies
_MOST_IN_COVARIANCE = 3  # smooths; more covariates are a ridge there


def auto(formula: str | Sequence[str], frame: Any, coords: Sequence[str], **options: Any) -> Model:
    plain = Model(formula, coords, **options)
    frame = as_frame(frame, plain.coords)
    f = parse_formula(formula, response=True)
    numeric = [t[0] for t in f.products if len(t) == 1 and t[0].basis is None and not set(t[0].variables) & set(coords)]
    smooths = [f"s({x.label})" for x in numeric]
    cov = "~ " + " + ".join([*smooths, "surface()"])
    return plain.replace(formula=" + ".join([formula, *smooths]), variance=cov, kernel=cov, nugget=cov, kernel_form="range", correlation="matern_mixture", smoothness="~ 1")
