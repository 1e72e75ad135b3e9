"""Warning of new rows that lie far from the training rows."""

import numpy as np

from covreg_jax.design.encoder_state import State
from covreg_jax.design.formula.transforms import Rows
from covreg_jax.errors import warn
from covreg_jax.util.lonlat import wrap_near
from covreg_jax.util.names import count_text, rows_text

_FAR = 0.5  # beyond either end of the training range, as a share of that range


def warn_of_extrapolation(state: State, rows: Rows) -> None:
    columns = state.columns
    # Angles go round, and a category is either known or refused.
    bounded = [factor for factor in columns.factors if factor.basis not in ("direction", "C")]
    covariates = {name for factor in bounded for name in factor.variables}
    for name, column in rows.numbers.items():
        if name not in {*covariates, *columns.coords, columns.time}:
            continue
        low, high = state.ranges[name]
        if state.longitude_arc and name == columns.coords[0]:
            low, high = state.longitude_arc
            column = wrap_near(column, (low + high) / 2)
        margin = _FAR * (high - low) + 1e-12 * abs(high)
        far = np.isfinite(column) & ((column < low - margin) | (column > high + margin))
        if far.any():
            is_date = state.variables[name].kind == "date"
            consequence = (
                "Its effects are extrapolated there, and a kernel grows quadratically with it."
                if name in covariates
                else "The data say little about the surface there."
            )
            warn(
                f"Column {name!r} is far outside its training range, {_span(low, high, is_date)},"
                f" in {count_text(far.sum(), 'row')} ({rows_text(rows.frame.index[far])}), where "
                f"it runs from {_span(column[far].min(), column[far].max(), is_date)}. "
                f"{consequence} Check that both tables use the same units."
            )


def _span(low: float, high: float, is_date: bool) -> str:
    ends = [np.datetime64(int(end // 1), "D") if is_date else f"{end:.7g}" for end in (low, high)]
    return f"{ends[0]} to {ends[1]}"
