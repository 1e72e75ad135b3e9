"""A fit as the groups of a NetCDF file."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from covreg_jax.model import methods, parameter_names
from covreg_jax.model.derived import process_covariance
from covreg_jax.model.draws import PosteriorDraws
from covreg_jax.model.local_parameters import over_draws
from covreg_jax.model.training import Training
from covreg_jax.storage.tables import as_dataset

_ROWS = 8  # from one site to the farthest, in growing steps


def training_groups(training: Training, record: dict[str, Any]) -> dict[str, xr.Dataset]:
    """The model and its rows, with `record` added to what the root says of them."""
    record = record | {
        "model": training.model.to_dict(),
        "prior_version": training.prior_version,
        "chose_smoothness": training.chose_smoothness,
        "crs": training.frame.attrs.get("crs"),
        "left_out": [[reason, _plain(rows)] for reason, rows in training.left_out],
    }
    encoders = {encoder_key(k): each.to_json() for k, each in enumerate(training.encoders)}
    return {
        "/": xr.Dataset(attrs={"fit": json.dumps(record), **encoders}),
        "constant_data": as_dataset(training.table),
    }


def encoder_key(response: int) -> str:
    return f"encoder_{response}" if response else "encoder"


def groups_of(fit: PosteriorDraws) -> dict[str, xr.Dataset]:
    training = fit.training
    record = {
        "sampler": methods.describe_sampler(fit.sampler),
        "solver": methods.describe_solver(fit.solver),
        "seed": np.asarray(fit.seed).tolist(),
        "statistics": fit.statistics,
        "notes": fit.notes,
        "doubts": fit.doubts,
        "component_values": component_values(fit).tolist(),
        "room": None if fit.group_sizes is None else fit.group_sizes.tolist(),
    }
    scaling: dict[str, Any] = {}
    for role, (centre, matrix) in fit.scaling.standardisers.items():
        scaling[f"{role}_centre"] = (f"{role}_column", centre)
        scaling[f"{role}_matrix"] = ((f"{role}_column", f"{role}_scaled"), matrix)
    groups = training_groups(training, record) | {
        "posterior": parameter_names.as_dataset(training, fit.scaling.report(fit.scaled)),
        "observed_data": xr.Dataset({"response": ("row", training.observed.response)}),
        "scaling": xr.Dataset(scaling),
        "scaled_posterior": parameter_names.as_dataset(training, fit.scaled),
    }
    if fit.scaled_mode is not None:
        groups["scaled_mode"] = parameter_names.as_dataset(
            training, fit.scaled_mode.select((None, None))
        )
    return groups


def component_values(fit: PosteriorDraws) -> np.ndarray:
    """Each of the user's covariances among a few rows, by which changed code is told."""
    if not (count := len(fit.training.model.components)):
        return np.empty(0)
    sites = fit.scaling.apply(fit.training.observed.sites)
    rows = np.argsort(np.abs(sites.position - sites.position[0]).sum(axis=1), kind="stable")
    sites = sites.take(rows[np.geomspace(1, len(rows), _ROWS).astype(int) - 1])
    structure, draw = fit.training.model.structure, fit.scaled.select((0, slice(1)))
    alone = [replace(structure, components=(each,)) for each in structure.components[-count:]]
    return np.concatenate([over_draws(process_covariance, each, draw, sites) for each in alone])


def _plain(rows: pd.Index) -> list:
    return rows.tolist() if pd.api.types.is_integer_dtype(rows) else [str(row) for row in rows]
