"""The levels of a grouping: those that were fitted, and the one to which any row belongs."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from covreg_jax.design.formula.parser import Group
from covreg_jax.errors import CovregError, warn
from covreg_jax.io import coercion
from covreg_jax.util.codes import row_codes
from covreg_jax.util.names import values_text


@dataclass(frozen=True)
class Levels:
    labels: tuple[tuple[str, ...], ...]  # of each column
    combinations: tuple[tuple[int, ...], ...]  # for each column, its label in each level

    @classmethod
    def learn(cls, group: Group, rows: pd.DataFrame, estimable: bool) -> "Levels":
        labels = tuple(coercion.levels_of(rows[name]) for name in group.columns)
        distinct = np.unique(_by_column(group, labels, rows), axis=1)
        if estimable and distinct.shape[1] == 1:
            raise CovregError(
                f"The grouping {group.name} has one level in the rows that are used, so it has no "
                "variance to estimate. Remove its term from the formula."
            )
        return cls(labels, tuple(map(tuple, distinct.tolist())))

    def codes(self, group: Group, rows: pd.DataFrame) -> np.ndarray:
        """New levels follow the fitted ones. A row that has none gets a negative one to itself."""
        alone = -1 - np.arange(len(rows), dtype=np.int32)
        if not set(group.columns) <= set(rows):
            return alone
        found, known = _by_column(group, self.labels, rows), np.array(self.combinations)
        codes = row_codes(pd.DataFrame(np.hstack([known, found]).T))[known.shape[1] :]
        return np.where((found < 0).any(axis=0), alone, codes)


def warn_of_spellings(column: pd.Series) -> None:
    """A slip in a label makes a level of its own, which no table of coefficients would show."""
    labels = pd.Series(coercion.levels_of(column))
    keys = labels.map(coercion.without_case)
    if len(alike := labels[keys.duplicated(keep=False)]):
        warn(
            f"Column {column.name!r} has labels that differ only in case or a full stop, and each "
            f"is a level: {values_text(sorted(alike, key=str.casefold))}. If they are one, spell "
            "them alike."
        )


def warn_of_near_levels(column: pd.Series, fitted: tuple[str, ...]) -> None:
    """New labels that match no fitted one, because several differ from them only in case."""
    keys = set(map(coercion.without_case, fitted))
    is_new = coercion.level_codes(column, fitted, allow_new=True) >= len(fitted)
    new = coercion.levels_of(column[is_new])
    if near := [label for label in new if coercion.without_case(label) in keys]:
        warn(
            f"Column {column.name!r} has {values_text(near)}, which could be any of several fitted "
            "levels, and so counts as a new one with no effect. Spell it as it was fitted."
        )


def _by_column(group: Group, labels: tuple[tuple[str, ...], ...], rows: pd.DataFrame) -> np.ndarray:
    pairs = zip(group.columns, labels, strict=True)
    return np.array([coercion.level_codes(rows[name], own, allow_new=True) for name, own in pairs])
