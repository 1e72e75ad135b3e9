"""A selection as a NetCDF file: its best fit at the root, and the rest under `selection`."""

from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from covreg_jax.selection.result import Selection
from covreg_jax.storage import fits


def save(selection: Selection, path: str | Path) -> None:
    record: dict[str, Any] = {
        name: getattr(selection, name)
        for name in ("method", "nonstationary", "verdict", "statistics", "notes")
    }
    record["weights"] = [weight for weight, _ in selection.mixture]
    record |= {name: getattr(selection, name).to_dict("list") for name in ("table", "terms")}
    groups = fits.groups_of(selection.best)
    groups |= _under("selection", fits.training_groups(selection.training, record))
    for number, (_, fit) in enumerate(selection.mixture[1:], start=1):
        groups |= _under(f"selection/component_{number}", fits.groups_of(fit))
    fits.write_groups(groups, path)


def selection_from(tree: xr.DataTree) -> Selection:
    training, record = fits.training_from(branch := tree.children["selection"])
    others = [branch.children[f"component_{k}"] for k in range(1, len(record["weights"]))]
    return Selection(
        training,
        record["method"],
        list(zip(record["weights"], map(fits.fit_from, (tree, *others)), strict=True)),
        pd.DataFrame(record["table"]),
        pd.DataFrame(record["terms"]).astype({"support": float, "selected": bool}),
        record["nonstationary"],
        record["verdict"],
        record["statistics"],
        tuple(record["notes"]),
    )


def _under(parent: str, groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    return {f"{parent}/{name}".rstrip("/"): group for name, group in groups.items()}
