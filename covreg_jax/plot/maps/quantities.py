"""The answers in a table from `fit.average` or `fit.over_time`, and what to call them."""

from typing import Any, NamedTuple

import pandas as pd

from covreg_jax.diagnostics.accessors import response_label
from covreg_jax.errors import CovregError
from covreg_jax.model.training import Training
from covreg_jax.plot.maps.basemap import Basemap
from covreg_jax.plot.style import number
from covreg_jax.util.names import values_text


class Quantity(NamedTuple):
    prefix: str  # of its columns mean, sd, lower and upper
    title: str
    label: str  # for an axis, with any unit
    factor: float = 1.0  # 100 for a percentage

    def of(self, table: pd.DataFrame, end: str = "mean") -> pd.Series:
        return self.factor * table[self.prefix + end].astype(float)


def is_answer(table: Any) -> bool:
    return isinstance(table, pd.DataFrame) and {"mean", "lower", "upper"} <= set(table)


def quantities(training: Training, table: pd.DataFrame, basemap: Basemap) -> dict[str, Quantity]:
    """By name: "mean", "max", and such as "times_above_80", all in the response's own units."""
    about, name = table.attrs.get("answer", {}), response_label(training)
    label, prefix = basemap.label(name), "response_" * ("response_mean" in table)
    if about.get("total"):  # whose unit depends on the weights'
        found = {"mean": Quantity(prefix, f"Total of {name}", f"Total of {name}")}
    else:
        kind = {"average": "Average of ", "over_time": "Mean of "}.get(about.get("kind"), "")
        found = {"mean": Quantity(prefix, kind + name, label)}
    area = f"Area ({unit})" if (unit := about.get("area_unit")) else "Area"
    for key in (str(c).removesuffix("_upper") for c in table if str(c).endswith("_upper")):
        kind, _, limit = key.partition("_above_")
        if key == "max":
            found[key] = Quantity("max_", f"Maximum of {name}", label)
        elif limit:
            above = f"above {number(float(limit), 10)} {basemap.unit(name) or ''}".strip()
            if kind == "times":
                found[key] = Quantity(f"{key}_", f"Times {above}", "Number of times")
            elif kind == "share":
                found[key] = Quantity(f"{key}_", f"Share {above}", "Share (%)", 100.0)
            else:
                found[key] = Quantity(f"{key}_", f"Area {above}", area)
    return found


def chosen(found: dict[str, Quantity], column: str) -> Quantity:
    if column not in found:
        raise CovregError(
            f"The table has no answer {column!r}. Choose from {values_text(list(found), 20)}."
        )
    return found[column]


def flat(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The table with its groups as columns, and their names."""
    levels = [name for name in table.index.names if name is not None and name not in table]
    by = table.attrs.get("answer", {}).get("by", levels)
    rows = table.reset_index(levels) if levels else table
    return rows, [name for name in by if name in rows]
