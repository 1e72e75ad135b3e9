"""What was asked for, by flags or in the config: thresholds, regions, totals and periods."""

import dataclasses
from typing import Any

import pandas as pd

from covreg_jax.cli.config import Config, given, items, listed, typed
from covreg_jax.cli.flags import AnswerFlags
from covreg_jax.util.names import has_column

KEYS = tuple(option.name for option in dataclasses.fields(AnswerFlags))


def options(
    config: Config, flags: AnswerFlags, frame: pd.DataFrame | None = None
) -> dict[str, Any]:
    """Keywords of `fit.average`, `fit.over_time` and the report. A column's name stays whole."""
    found: dict[str, Any] = {}
    for source in (config, flags):
        found |= given({key: getattr(source, key) for key in KEYS})
    for key, parse in {"by": lambda text: items([text]), "weights": typed}.items():
        if isinstance(text := found.get(key), str) and (
            frame is None or not has_column(frame, text)
        ):
            found[key] = parse(text)
    return found | ({"exceed": listed(found["exceed"])} if "exceed" in found else {})
