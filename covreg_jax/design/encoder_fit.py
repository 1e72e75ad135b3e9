"""From a training frame to what is learned from it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from covreg_jax.design import censoring, extract, response_text
from covreg_jax.design.checks import geography, row_checks, suitability
from covreg_jax.design.checks.copies import leave_out_copies
from covreg_jax.design.checks.row_checks import check_rank
from covreg_jax.design.columns import Columns
from covreg_jax.design.encoder_state import FORMAT, State
from covreg_jax.design.formula import design_matrix
from covreg_jax.design.formula.smooths import Box
from covreg_jax.design.formula.transforms import Rows, learn_transform
from covreg_jax.design.levels import Levels, warn_of_spellings
from covreg_jax.errors import CovregError
from covreg_jax.io import coercion
from covreg_jax.util import limits
from covreg_jax.util.lonlat import shortest_arc, wrap_near
from covreg_jax.util.names import rows_text, values_text

_LARGEST = 1e150  # whose square is still finite


def learn_states(
    responses: Sequence[Columns], frame: pd.DataFrame, estimable: bool, review: bool
) -> tuple[list[State], pd.DataFrame, list[row_checks.LeftOut]]:
    """A state for each response. What they share is learned from the rows that any of them uses."""
    extract.check_frame(frame)
    first = responses[0]
    labels = [response_text.learn_labels(frame, columns) for columns in responses]
    detected = [censoring.flags_mean_detected(frame, columns) for columns in responses]
    for reading in zip(responses, labels, detected, strict=True):
        frame = response_text.as_numbers(frame, *reading, training=True)
    variables = extract.learn_variables(responses, frame)
    cleaned = extract.read(frame, variables, variables, first.missing_codes)
    usable, left_out = row_checks.usable_rows(cleaned, responses)
    kept = cleaned[usable].copy()
    for columns in responses:
        _check_rows(row_checks.rows_of(kept, columns), columns, estimable)
    if review:
        kept, copies = leave_out_copies(kept, frame, np.flatnonzero(usable), responses)
        left_out += copies
        suitability.warn_of_strays(kept, first)
        for name in dict.fromkeys(name for columns in responses for name in columns.grouping):
            warn_of_spellings(kept[name])

    numbers = extract.numbers_of(kept).items()
    ranges = {name: (float(np.nanmin(x)), float(np.nanmax(x))) for name, x in numbers}
    pooled = prepare_rows(kept, first, ranges)
    shared = [first.formula(role) for role in first.formulas if role not in first.own_roles]
    factors = dict.fromkeys(factor for formula in shared for factor in formula.factors)
    common = {f.label: learn_transform(f, pooled, first.lonlat) for f in factors}
    groups = {group.name: group for columns in responses for group in columns.groups}
    levels = {name: Levels.learn(group, kept, estimable) for name, group in groups.items()}
    box, states = Box.learn(pooled.coords, first.lonlat) if first.surfaces else None, []
    for k, columns in enumerate(responses):
        rows = prepare_rows(row_checks.rows_of(kept, columns), columns, ranges)
        transforms = {
            f.label: common.get(f.label) or learn_transform(f, rows, columns.lonlat)
            for f in columns.factors
        }
        layouts = {
            r: design_matrix.lay_out(columns.formula(r), transforms) for r in columns.formulas
        }
        state = State(
            format=FORMAT,
            columns=columns,
            variables={name: variables[name] for name in columns.names},
            transforms=tuple(transforms.values()),
            layouts=layouts,
            replicates=coercion.levels_of(kept[columns.replicate]) if columns.replicate else (),
            periods=coercion.levels_of(kept[columns.period]) if columns.period else (),
            ranges={name: ranges[name] for name in rows.numbers},
            longitude_arc=shortest_arc(pooled.coords[:, 0]) if columns.lonlat else None,
            design_means=_check_designs(
                rows, pooled, columns, layouts, transforms, estimable, review
            ),
            labels=labels[k],
            groups={group.name: levels[group.name] for group in columns.groups},
            detected=detected[k],
            box=box,
        )
        states.append(state)
    for state in states:
        kept = censoring.with_signs(kept, state.columns, state.detected)
    return states, kept, left_out


def _check_rows(rows: pd.DataFrame, columns: Columns, estimable: bool) -> None:
    # The true widths are known only after learning, which itself needs rows and takes memory.
    least = sum(
        f.intercept + len(f.terms) - len(f.learned) for f in map(columns.formula, columns.formulas)
    )
    surfaces = sum(f.options["k"] - 1 for f in columns.factors if f.basis == "spatial")
    row_checks.check_row_count(rows, least if estimable else 0, columns)
    limits.check_cells(len(rows), least + surfaces)
    row_checks.check_values(rows, columns)
    geography.check_degrees(rows, columns)
    if estimable:
        row_checks.check_variation(rows, columns)
        geography.check_sites(rows, columns)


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
    pooled: Rows,
    columns: Columns,
    layouts: dict[str, tuple[design_matrix.Block, ...]],
    transforms: design_matrix.Transforms,
    estimable: bool,
    review: bool,
) -> dict[str, tuple[float, ...]]:
    """Check the designs and give their means. A penalised term's prior identifies it."""
    described = {role: design_matrix.describe(role, b, transforms) for role, b in layouts.items()}
    limits.check_cells(len(rows.frame), sum(len(d.columns) for d in described.values()))
    if estimable:
        coefficients = sum(d.smooth.count(False) for d in described.values())
        row_checks.check_row_count(rows.frame, coefficients, columns)
    means = {}
    for role, blocks in layouts.items():
        fixed = [block for block in blocks if not design_matrix.is_smooth(block, transforms)]
        used = rows if role in columns.own_roles else pooled
        inputs = {f: transforms[f].inputs(used) for block in fixed for f in block.factors}
        matrix = design_matrix.build({role: fixed}, transforms, inputs, len(used.frame))[role]
        names = described[role].columns[: matrix.shape[1]]
        _check_size(names, matrix, used.frame.index)
        _check_loading(role, described[role], columns)
        if estimable:
            check_rank(role, names, matrix)
        if review and role == "mean":
            suitability.warn_of_response(rows.frame, columns, matrix)
        means[role] = tuple(matrix.mean(axis=0).tolist())
    return means


def _check_loading(role: str, design: design_matrix.Design, columns: Columns) -> None:
    kind, _, name = role.partition("_")
    count, of_grouping = len(design.columns), role in columns.own_roles
    if kind == "loading" and of_grouping and count > limits.MAX_GROUPING_COLUMNS:
        raise CovregError(
            f"Each level of {name} would have {count} coefficients, and the limit is "
            f"{limits.MAX_GROUPING_COLUMNS}. Put fewer terms before the bar."
        )
    if kind == "loading" and not of_grouping and count > 1:
        raise CovregError(
            f"The field {name!r} is the coefficient of one number, but its `by` gives the columns "
            f"{values_text(design.columns)}. Give each a column of numbers and a field."
        )


def _check_size(names: tuple[str, ...], matrix: np.ndarray, index: pd.Index) -> None:
    for name, column in zip(names, matrix.T, strict=True):
        if (huge := ~(np.abs(column) < _LARGEST)).any():
            raise CovregError(
                f"{name!r} is too large to compute with in {rows_text(index[huge])}. "
                "Correct those rows, or use larger units."
            )
