"""All the variograms of a first look at the data, and what they suggest."""

from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd

from covreg_jax.diagnostics import roughness
from covreg_jax.diagnostics.variogram import residual_points, splits_of, variogram_table
from covreg_jax.model.training import Training

_MOST_SPLITS = 7


@dataclass(frozen=True)
class Exploration:
    training: Training
    table: pd.DataFrame  # by, level, distance, semivariance, pairs
    findings: list[str]
    notes: list[str]

    ALL: ClassVar[str] = "(all)"

    @classmethod
    def of(
        cls,
        training: Training,
        frame: pd.DataFrame,
        edges: Any,
        by: Any,
        directions: int,
        seed: int,
    ) -> "Exploration":
        every = splits_of(training, frame, by)
        groups = dict(list(every.items())[:_MOST_SPLITS])
        tables = [variogram_table(training, edges, None, None, seed).assign(by=cls.ALL, level="")]
        if len(training.model.coords) > 1:
            turned = variogram_table(training, edges, None, directions, seed)
            name = "direction of the pair" if "direction" in groups else "direction"
            level = turned["direction"].map("{:g}°".format)
            level = level.where(turned["direction"].notna(), f"along {training.model.coords[-1]}")
            tables.append(turned.assign(by=name, level=level))
        tables.append(variogram_table(training, edges, groups, None, seed))
        notes = list(dict.fromkeys(note for table in tables for note in table.attrs["notes"]))
        if len(every) > len(groups):
            notes.append(f"These are the first {len(groups)} of {len(every)} splits.")
        contrasts = roughness.contrasts(residual_points(training), groups)
        table = pd.concat(tables, ignore_index=True)
        return cls(
            training,
            table[["by", "level", "distance", "semivariance", "pairs"]],
            [roughness.verdict(contrasts), *map(str, contrasts)],
            notes,
        )
