"""`cr.load`: a saved fit or selection, from its file."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from covreg_jax.design.encoder import Encoder, LeftOut
from covreg_jax.errors import CovregError
from covreg_jax.model import methods, parameter_names
from covreg_jax.model.fit import Fit
from covreg_jax.model.model import Model
from covreg_jax.model.saving import encoder_key
from covreg_jax.model.training import Training
from covreg_jax.priors.standardisation import Scaling, Standardiser
from covreg_jax.selection.result import Selection
from covreg_jax.storage.netcdf import read_groups
from covreg_jax.storage.tables import as_table


def load(path: str | Path) -> Any:
    """Open what `save` wrote, with this release or an earlier one.

    Args:
        path: A NetCDF file.

    Returns:
        A `Fit` or a `Selection`.

    Example:
        >>> fit.save("fit.nc")
        >>> cr.load("fit.nc").model == model
        True
    """
    tree = read_groups(Path(path).expanduser())
    try:
        return selection_from(tree) if "selection" in tree.children else fit_from(tree)
    except CovregError as error:
        raise CovregError(f"Cannot load {path}: {error}") from None
    except (LookupError, ValueError, TypeError, AttributeError) as error:
        raise CovregError(
            f"{path} is a damaged fit ({error!r}). Restore it, or fit again."
        ) from None


def training_from(tree: xr.DataTree) -> tuple[Training, dict[str, Any]]:
    record = json.loads(tree.attrs["fit"])
    model = Model.from_dict(record["model"])
    stored = (tree.attrs[encoder_key(k)] for k in range(len(model.responses)))
    encoders = tuple(map(Encoder.from_json, stored))
    if tuple(each.columns for each in encoders) != model.columns_by_response:
        raise ValueError("its formulas are not those that were fitted")
    frame = as_table(tree["constant_data"].to_dataset())
    frame.attrs = {"crs": record["crs"]} if record["crs"] else {}
    left_out = [
        LeftOut(why, pd.Index(rows, name=frame.index.name)) for why, rows in record["left_out"]
    ]
    choices = (record.get("prior_version", 1), record.get("chose_smoothness", False))
    return Training(model, encoders, frame, tuple(left_out), *choices), record


def fit_from(tree: xr.DataTree) -> Fit:
    (training, record), arrays = training_from(tree), tree["scaling"].to_dataset()
    scaling = {
        role: Standardiser(arrays[f"{role}_centre"].values, arrays[f"{role}_matrix"].values)
        for role in (each.role for each in training.model.structure.regressions)
        if role in training.encoder.designs
    }
    scaled, mode = parameter_names.as_params(tree["scaled_posterior"].to_dataset()), None
    parameter_names.as_dataset(training, scaled)  # which fails unless the draws are this model's
    if "scaled_mode" in tree.children:
        mode = parameter_names.as_params(tree["scaled_mode"].to_dataset()).select((0, 0))
    return Fit(
        training,
        Scaling(scaling, training.model.structure.regressions),
        scaled,
        mode,
        methods.stored_sampler(record["sampler"]),
        methods.as_solver(record["solver"]),
        record["seed"],
        record["statistics"],
        tuple(record["notes"]),
        tuple(record["doubts"]),
        None if record["room"] is None else np.array(record["room"]),
    )


def selection_from(tree: xr.DataTree) -> Selection:
    training, record = training_from(branch := tree.children["selection"])
    others = [branch.children[f"component_{k}"] for k in range(1, len(record["weights"]))]
    return Selection(
        training,
        record["method"],
        list(zip(record["weights"], map(fit_from, (tree, *others)), strict=True)),
        pd.DataFrame(record["table"]),
        pd.DataFrame(record["terms"]).astype({"support": float, "selected": bool}),
        record["nonstationary"],
        record["verdict"],
        record["statistics"],
        tuple(record["notes"]),
    )
