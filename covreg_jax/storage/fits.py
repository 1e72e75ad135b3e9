"""Fits as NetCDF files of arrays and JSON, never code. docs/storage.md has the format."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from covreg_jax import __version__
from covreg_jax.design.encoder import Encoder, LeftOut
from covreg_jax.errors import CovregError
from covreg_jax.model import methods, parameter_names
from covreg_jax.model.fit import Fit
from covreg_jax.model.model import Model
from covreg_jax.model.training import Training
from covreg_jax.priors.standardisation import Scaling, Standardiser
from covreg_jax.storage.tables import as_dataset, as_table
from covreg_jax.util.atomic import replacing

FORMAT = 1


def save(fit: Fit, path: str | Path) -> None:
    write_groups(groups_of(fit), path)


def load(path: str | Path) -> Any:
    """Open what `save` wrote."""
    from covreg_jax.selection.storage import selection_from  # which needs this module

    tree = _read(Path(path).expanduser())
    try:
        return selection_from(tree) if "selection" in tree.children else fit_from(tree)
    except CovregError as error:
        raise CovregError(f"Cannot load {path}: {error}") from None
    except (LookupError, ValueError, TypeError, AttributeError) as error:
        raise CovregError(
            f"{path} is a damaged fit ({error!r}). Restore it, or fit again."
        ) from None


def write_groups(groups: dict[str, xr.Dataset], path: str | Path) -> None:
    tree = xr.DataTree.from_dict(groups)
    tree.attrs |= {"covreg_format": FORMAT, "inference_library": "covreg-jax"}
    tree.attrs["inference_library_version"] = __version__
    # Checksums, so that a changed byte is an error and not a different answer.
    encoding = {
        node.path: {
            n: {"fletcher32": True}
            for n, v in node.data_vars.items()
            if v.dtype.kind in "fi" and v.size
        }
        for node in tree.subtree
    }
    # HDF5 can crash the process when a disk fills under it, so it writes to memory.
    content = tree.to_netcdf(engine="h5netcdf", encoding=encoding)
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def training_groups(training: Training, record: dict[str, Any]) -> dict[str, xr.Dataset]:
    """The model and its rows, with `record` added to what the root says of them."""
    record = record | {
        "model": training.model.to_dict(),
        "crs": training.frame.attrs.get("crs"),
        "left_out": [[reason, _plain(rows)] for reason, rows in training.left_out],
    }
    return {
        "/": xr.Dataset(attrs={"fit": json.dumps(record), "encoder": training.encoder.to_json()}),
        "constant_data": as_dataset(training.frame),
    }


def groups_of(fit: Fit) -> dict[str, xr.Dataset]:
    training = fit.training
    record = {
        "sampler": methods.describe(fit.sampler),
        "solver": methods.describe(fit.solver),
        "seed": np.asarray(fit.seed).tolist(),
        "statistics": fit.statistics,
        "notes": fit.notes,
        "doubts": fit.doubts,
        "room": None if fit.group_sizes is None else fit.group_sizes.tolist(),
    }
    scaling: dict[str, Any] = {}
    for role, (centre, matrix) in fit.scaling.standardisers.items():
        scaling[f"{role}_centre"] = (f"{role}_column", centre)
        scaling[f"{role}_matrix"] = ((f"{role}_column", f"{role}_scaled"), matrix)
    groups = training_groups(training, record) | {
        "posterior": fit.posterior,
        "observed_data": xr.Dataset({"response": ("row", training.response)}),
        "scaling": xr.Dataset(scaling),
        "scaled_posterior": parameter_names.as_dataset(training, fit.scaled),
    }
    if fit.scaled_mode is not None:
        groups["scaled_mode"] = parameter_names.as_dataset(
            training, fit.scaled_mode.select((None, None))
        )
    return groups


def training_from(tree: xr.DataTree) -> tuple[Training, dict[str, Any]]:
    record = json.loads(tree.attrs["fit"])
    model, encoder = Model.from_dict(record["model"]), Encoder.from_json(tree.attrs["encoder"])
    if encoder.columns != model.columns:
        raise ValueError("its formulas are not those that were fitted")
    frame = as_table(tree["constant_data"].to_dataset())
    frame.attrs = {"crs": record["crs"]} if record["crs"] else {}
    left_out = [
        LeftOut(why, pd.Index(rows, name=frame.index.name)) for why, rows in record["left_out"]
    ]
    return Training(model, encoder, frame, tuple(left_out)), record


def fit_from(tree: xr.DataTree) -> Fit:
    (training, record), arrays = training_from(tree), tree["scaling"].to_dataset()
    scaling = {
        role: Standardiser(arrays[f"{role}_centre"].values, arrays[f"{role}_matrix"].values)
        for role in training.encoder.designs
    }
    scaled, mode = parameter_names.as_params(tree["scaled_posterior"].to_dataset()), None
    parameter_names.as_dataset(training, scaled)  # which fails unless the draws are this model's
    if "scaled_mode" in tree.children:
        mode = parameter_names.as_params(tree["scaled_mode"].to_dataset()).select((0, 0))
    return Fit(
        training,
        Scaling(scaling),
        scaled,
        mode,
        methods.resolve(record["sampler"], methods.SAMPLERS, "sampler"),
        methods.resolve(record["solver"], methods.SOLVERS, "solver"),
        record["seed"],
        record["statistics"],
        tuple(record["notes"]),
        tuple(record["doubts"]),
        None if record["room"] is None else np.array(record["room"]),
    )


def _plain(rows: pd.Index) -> list:
    return rows.tolist() if pd.api.types.is_integer_dtype(rows) else [str(row) for row in rows]


def _read(path: Path) -> xr.DataTree:
    if not path.is_file():
        raise CovregError(f"There is no file {path}. Give the path of a saved fit.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", phony_dims="sort") as tree:
            version = tree.attrs.get("covreg_format")
            loaded = tree.load() if isinstance(version, np.integer) and version == FORMAT else None
    except PermissionError:
        raise CovregError(f"Cannot read {path}: permission denied.") from None
    except Exception:  # HDF5 and xarray raise nearly every kind for a bad file
        raise CovregError(
            f"{path} is not a saved fit, or it is cut short or damaged. Restore it, or fit again."
        ) from None
    if version is None:
        raise CovregError(f"{path} is a NetCDF file, but not a fit that covreg-jax saved.")
    if loaded is None:
        raise CovregError(
            f"{path} has format {version}, and this release reads {FORMAT}. Upgrade covreg-jax."
        )
    return loaded
