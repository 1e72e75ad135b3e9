"""Cokriging with what new rows hold of the other responses, such as a sensor's reading per cell."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from covreg_jax.errors import warn
from covreg_jax.model.training import Training
from covreg_jax.util.codes import row_codes
from covreg_jax.util.names import count_text, find_column, has_column, values_text


def with_secondary(
    training: Training, frame: pd.DataFrame, wanted: Sequence[str | None]
) -> Training:
    """With those values as further rows. One that was fitted already counts once."""
    targets = {training.about(name).model.focus for name in wanted}
    columns = training.model.columns_by_response
    targets |= {k for pair in training.model.presences.items() if targets & {*pair} for k in pair}
    added = {
        k: _new_values(each, frame)
        for k, each in enumerate(training.by_response)
        if k not in targets and all(has_column(frame, n) for n in columns[k].response.variables)
    }
    if not any(map(len, added.values())):
        return training
    rows = pd.concat([each for each in added.values() if len(each)]).groupby(level=0).first()
    table = _joined(training.table, rows)
    encoders = tuple(encoder.with_levels(table) for encoder in training.encoders)
    fitted = training.fitted_rows or len(training.table)
    return replace(training, encoders=encoders, table=table, fitted_rows=fitted)


def _new_values(training: Training, frame: pd.DataFrame) -> pd.DataFrame:
    """The clean rows that observe this response anew, by their position in `frame`."""
    encoder, name = training.encoder, training.encoder.response_name
    if lacking := encoder.lacking(frame):
        if find_column(frame, encoder.columns.response.variables[0]).notna().any():
            needs = values_text(lacking)
            warn(f"The new rows' {name} is not used, since it needs {needs}. Add that.")
        return pd.DataFrame()
    if not (observed := ~np.isnan(encoder.response(frame))).any():
        return pd.DataFrame()
    rows = encoder.like_fitted(frame).reset_index(drop=True)
    usable = rows.notna().all(axis=1).to_numpy() & encoder.encode(frame).complete
    if count := int((observed & ~usable).sum()):
        warn(
            f"The new rows' {name} is not used in {count_text(count, 'row')} with a missing value."
        )
    model, values = training.model, encoder.columns.response.variables
    keys = [*model.coords, *filter(None, (model.time, model.replicate)), *values]
    codes, fitted = row_codes(_joined(training.frame[keys], rows[keys])), len(training.frame)
    return rows[usable & ~np.isin(codes[fitted:], codes[:fitted])]


def _joined(table: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    both = pd.concat([table, rows], ignore_index=True)
    both = both.astype(dict.fromkeys(table.select_dtypes("category"), "category"))
    both.attrs = table.attrs
    return both
