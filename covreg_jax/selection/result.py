"""`cr.Selection`: a weighted mixture of fits, with the evidence for its terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd
import xarray as xr

from covreg_jax.model.fit import Fit
from covreg_jax.model.predictive import Predictive
from covreg_jax.model.saving import groups_of, training_groups
from covreg_jax.model.training import Training
from covreg_jax.storage.netcdf import write_groups


@dataclass(eq=False, repr=False)
class Selection(Predictive):
    """What `Select.fit` gives. It predicts, simulates and leaves rows out as a `Fit` does.

    Attributes:
        table: A row for each candidate that was tried, those of the mixture first and in its order.
        terms: Each term's `support`: its posterior inclusion probability.
        nonstationary: Whether the data call for a nonstationary model.
        verdict: The same in words.
        components: The weights and fits of the mixture, the most probable first.
        best: The first fit. Its intervals take no account of its having been chosen.
        model: The model whose terms were the candidates.
        data: The rows and columns that were fitted.
        method: That of `Select`.
    """

    training: Training
    method: str
    mixture: list[tuple[float, Fit]]  # the most probable first
    table: pd.DataFrame
    terms: pd.DataFrame
    nonstationary: bool
    verdict: str
    statistics: dict[str, float]
    notes: tuple[str, ...] = ()

    _public: ClassVar[tuple[str, ...]] = (
        "table",
        "terms",
        "nonstationary",
        "verdict",
        "best",
        "model",
        "data",
        "method",
        "summary",
        "ranges",
        "save",
    )

    @property
    def components(self) -> Sequence[tuple[float, Fit]]:
        return self.mixture

    @property
    def best(self) -> Fit:
        """The most probable fit. Its intervals take no account of its having been chosen."""
        return self.mixture[0][1]

    @property
    def model(self) -> Any:
        """The model whose terms were the candidates."""
        return self.training.model

    @property
    def data(self) -> pd.DataFrame:
        return self.training.frame

    @property
    def doubts(self) -> tuple[str, ...]:
        return tuple(
            f"In row {row} of the selection's table, with weight {weight:.2f}: {doubt}"
            for row, (weight, fit) in enumerate(self.mixture)
            for doubt in fit.doubts
        )

    def summary(self) -> pd.DataFrame:
        """`Fit.summary` of `best`."""
        return self.best.summary()

    def ranges(self, *, level: float = 0.95) -> pd.DataFrame:
        """`Fit.ranges` of `best`."""
        return self.best.ranges(level=level)

    @property
    def range_doubt(self) -> str | None:
        return self.best.range_doubt

    def check_result(self) -> None:
        self.best.check_result()
        self.notes = (*filter(None, [self.range_doubt]), *self.notes)

    def save(self, path: str | Path) -> None:
        """`Fit.save`, for the whole mixture. To ArviZ the file is the posterior of `best`."""
        record: dict[str, Any] = {
            name: getattr(self, name)
            for name in ("method", "nonstationary", "verdict", "statistics", "notes")
        }
        record["weights"] = [weight for weight, _ in self.mixture]
        record |= {name: getattr(self, name).to_dict("list") for name in ("table", "terms")}
        groups = groups_of(self.best)
        groups |= _under("selection", training_groups(self.training, record))
        for number, (_, fit) in enumerate(self.mixture[1:], start=1):
            groups |= _under(f"selection/component_{number}", groups_of(fit))
        write_groups(groups, path)

    def shares(self, draws: int) -> list[tuple[float, Any, int]]:
        """More draws for more weight, in a few sizes so that folds share their programs."""
        shares = []
        for weight, fit in self.mixture:
            count = -(-draws // (1 if weight >= 0.5 else 2 if weight >= 0.2 else 8))
            shares.append((weight, fit, min(count if draws == 1 else count + count % 2, fit.size)))
        return shares

    def _tables(self) -> list[Any]:
        return [self.terms, self.table.head(len(self.mixture)), "The first:", *self.best._tables()]

    def __repr__(self) -> str:
        counts = f"{len(self.mixture)} of {len(self.table)} models"
        return f"<Selection of {counts} for {len(self.data):,} rows. {self.verdict}>"


def _under(parent: str, groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    return {f"{parent}/{name}".rstrip("/"): group for name, group in groups.items()}
