"""From a training frame to what is learned from it."""

import numpy as np
import pandas as pd

from covreg_jax.design import extract, response_text
from covreg_jax.design.checks import geography, row_checks, suitability
from covreg_jax.design.checks.collinearity import check_rank
from covreg_jax.design.checks.copies import leave_out_copies
from covreg_jax.design.columns import Columns
from covreg_jax.design.encoder_state import FORMAT, State
from covreg_jax.design.formula import design_matrix
from covreg_jax.design.formula.transforms import Rows, learn_transform
from covreg_jax.errors import CovregError
from covreg_jax.io import coercion
from covreg_jax.util import limits
from covreg_jax.util.lonlat import shortest_arc, wrap_near
from covreg_jax.util.names import rows_text

_LARGEST = 1e150  # whose square is still finite


def learn_state(
    columns: Columns, frame: pd.DataFrame, estimable: bool, review: bool
) -> tuple[State, pd.DataFrame, list[row_checks.LeftOut]]:
    extract.check_frame(frame)
    labels = response_text.learn_labels(frame, columns)
    frame = response_text.as_numbers(frame, columns, labels)
    variables = extract.learn_variables(columns, frame)
    cleaned = extract.read(frame, columns.names, variables, columns.missing_codes)
    usable, left_out = row_checks.usable_rows(cleaned, columns)
    kept = cleaned[usable].copy()
    formulas = {role: columns.formula(role) for role in columns.formulas}
    # The true widths are known only after learning, which itself needs rows and takes memory.
    least = sum(f.intercept + len(f.terms) for f in formulas.values())
    surfaces = sum(f.options["k"] - 1 for f in columns.factors if f.basis == "spatial")
    row_checks.check_row_count(kept, least if estimable else 0, columns)
    limits.check_cells(len(kept), least + surfaces)
    row_checks.check_values(kept, columns)
    geography.check_degrees(kept, columns)
    if estimable:
        row_checks.check_variation(kept, columns)
        geography.check_sites(kept, columns)
    if review:
        kept, copies = leave_out_copies(kept, frame, np.flatnonzero(usable), columns)
        left_out += copies
        suitability.warn_of_strays(kept, columns)

    ranges = {n: (float(x.min()), float(x.max())) for n, x in extract.numbers_of(kept).items()}
    rows = prepare_rows(kept, columns, ranges)
    transforms = {f.label: learn_transform(f, rows, columns.lonlat) for f in columns.factors}
    layouts = {
        role: design_matrix.lay_out(formula, transforms) for role, formula in formulas.items()
    }
    state = State(
        format=FORMAT,
        columns=columns,
        variables=variables,
        transforms=tuple(transforms.values()),
        layouts=layouts,
        replicates=coercion.levels_of(kept[columns.replicate]) if columns.replicate else (),
        periods=coercion.levels_of(kept[columns.period]) if columns.period else (),
        ranges=ranges,
        longitude_arc=shortest_arc(rows.coords[:, 0]) if columns.lonlat else None,
        design_means=_check_designs(rows, columns, layouts, transforms, estimable, review),
        labels=labels,
    )
    return state, kept, left_out


def prepare_rows(
    cleaned: pd.DataFrame, columns: Columns, ranges: dict[str, tuple[float, float]]
) -> Rows:
    numbers = extract.numbers_of(cleaned)
    coords = np.column_stack([numbers[name] for name in columns.coords])
    if columns.lonlat:
        # As a covariate, longitude must be counted as it was in training: from -180 or from 0.
        name = columns.coords[0]
        numbers[name] = wrap_near(numbers[name], sum(ranges[name]) / 2)
    return Rows(cleaned, numbers, coords)


def _check_designs(
    rows: Rows,
    columns: Columns,
    layouts: dict[str, tuple[design_matrix.Block, ...]],
    transforms: design_matrix.Transforms,
    estimable: bool,
    review: bool,
) -> dict[str, tuple[float, ...]]:
    """Check the designs and give their means. spatial() is left out: its prior identifies it."""
    described = {role: design_matrix.describe(role, b, transforms) for role, b in layouts.items()}
    limits.check_cells(len(rows.frame), sum(len(d.columns) for d in described.values()))
    if estimable:
        coefficients = sum(d.smooth.count(False) for d in described.values())
        row_checks.check_row_count(rows.frame, coefficients, columns)
    inputs = {label: transform.inputs(rows) for label, transform in transforms.items()}
    means = {}
    for role, blocks in layouts.items():
        fixed = [block for block in blocks if not design_matrix.is_smooth(block, transforms)]
        matrix = design_matrix.build({role: fixed}, transforms, inputs, len(rows.frame))[role]
        names = described[role].columns[: matrix.shape[1]]
        _check_size(names, matrix, rows.frame.index)
        if estimable:
            check_rank(role, names, matrix)
        if review and role == "mean":
            suitability.warn_of_response(rows.frame, columns, matrix)
        means[role] = tuple(matrix.mean(axis=0).tolist())
    return means


def _check_size(names: tuple[str, ...], matrix: np.ndarray, index: pd.Index) -> None:
    for name, column in zip(names, matrix.T, strict=True):
        if (huge := ~(np.abs(column) < _LARGEST)).any():
            raise CovregError(
                f"{name!r} is too large to compute with in {rows_text(index[huge])}. "
                "Correct those rows, or use larger units."
            )
