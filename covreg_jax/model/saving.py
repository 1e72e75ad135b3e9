"""A fit as named arrays: its parameters' dimensions, and the groups of its NetCDF file."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from covreg_jax.covariances.component import Axes, Labels
from covreg_jax.covariances.params import Params
from covreg_jax.model import methods
from covreg_jax.model.derived import process_covariance
from covreg_jax.model.draws import PosteriorDraws
from covreg_jax.model.learned import learned_axes
from covreg_jax.model.local_parameters import over_draws
from covreg_jax.model.training import Training
from covreg_jax.priors.penalties import smoothing
from covreg_jax.runtime.machine import float64
from covreg_jax.storage.netcdf import from_table
from covreg_jax.util.part_names import MAIN, inputs_of, suffix, weights_of

_ORDER = ("beta", "sigma2", "tau2", "psi", "alpha", "gamma", "zeta", "delta", "nu", "time_range")

_LINKED = ("nu", "smooth_share")  # what one δ gives: the second in a mixture
_ROWS = 8  # from one site to the farthest, in growing steps


def dimensions(training: Training) -> dict[str, Axes]:
    """For each parameter that the model has, the labels along each of its axes."""
    model, structure = training.model, training.model.structure
    columns = training.design_columns
    periods = list(training.encoder.periods) if model.period else []
    labels = Labels(list(model.coords), columns, periods, bool(model.time), list(model.responses))
    found = {"beta": {"mean_term": columns["mean"]}}
    for part in structure.parts:
        found |= part.parameters(structure, labels)
    found |= learned_axes(training.learned)
    return {name: found[name] for name in _in_order(found)}


def is_symmetric(axes: Iterable[Any]) -> bool:
    """Whether a parameter with these axes is a symmetric matrix, as Ψ is."""
    return any(str(axis).startswith("other_") for axis in axes)


def _in_order(names: Iterable[Any]) -> list[str]:
    return sorted(names, key=lambda name: _ORDER.index(name) if name in _ORDER else len(_ORDER))


def as_dataset(training: Training, params: Params) -> xr.Dataset:
    """Parameters by chain and draw, with `nu` where one smoothness is estimated."""
    found, (chains, draws) = dimensions(training), params.batch_shape
    values = params.as_dict()
    variables = {n: (("chain", "draw", *axes), values[n]) for n, axes in found.items()}
    model = training.model
    for name in (MAIN, *(model.fields or {})):
        delta = values.get(f"delta{suffix(name)}")
        if delta is not None and delta.shape[-1] == 1:
            correlation = (model if name == MAIN else model.field_alone(name)).structure.correlation
            with float64():
                nu = np.asarray(correlation.link(delta[..., 0]))
            variables[_LINKED[correlation.mixture] + suffix(name)] = (("chain", "draw"), nu)
    labels = {name: names for axes in found.values() for name, names in axes.items()}
    return xr.Dataset(variables, {"chain": np.arange(chains), "draw": np.arange(draws), **labels})


def as_params(dataset: xr.Dataset) -> Params:
    ends = [str(n).removeprefix("delta") for n in dataset if str(n).startswith("delta")]
    derived = {name + end for name in _LINKED for end in ends}
    return Params.from_dict({str(n): v.to_numpy() for n, v in dataset.items() if n not in derived})


def listed(training: Training, dataset: xr.Dataset) -> xr.Dataset:
    """Without the coefficients of learned terms, which mean little one by one."""
    for each in training.learned:
        dataset = dataset.drop_vars(smoothing(each.name), errors="ignore")
        if each.axes is None:
            dataset = dataset.isel({dataset[each.name].dims[-1]: each.which < 0})
        else:
            dataset = dataset.drop_vars(each.name)
    return dataset


def scalars(dataset: xr.Dataset) -> Iterator[tuple[str, np.ndarray]]:
    """Each distinct number, as a name such as "psi[x,y]" and its draws by chain."""
    for name in _in_order(dataset.data_vars):
        variable = dataset[name]
        values, axes = variable.to_numpy(), [dataset[dim].to_numpy() for dim in variable.dims[2:]]
        places = list(np.ndindex(values.shape[2:]))
        if is_symmetric(variable.dims):  # the diagonal, and then what is above it
            places = [place for place in places if place[-2] <= place[-1]]
            places.sort(key=lambda place: (place[:-2], place[-2] != place[-1]))
        for place in places:
            labels = ",".join(str(axis[k]) for axis, k in zip(axes, place, strict=True))
            yield f"{name}[{labels}]" if place else name, values[(..., *place)]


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
        "constant_data": from_table(training.table),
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
        "function_values": function_values(fit),
        "room": None if fit.group_sizes is None else fit.group_sizes.tolist(),
    }
    scaling: dict[str, Any] = {}
    for role, (centre, matrix) in fit.scaling.standardisers.items():
        scaling[f"{role}_centre"] = (f"{role}_column", centre)
        scaling[f"{role}_matrix"] = ((f"{role}_column", f"{role}_scaled"), matrix)
    groups = training_groups(training, record) | {
        "posterior": as_dataset(training, fit.scaling.report(fit.scaled)),
        "observed_data": xr.Dataset({"response": ("row", training.observed.response)}),
        "scaling": xr.Dataset(scaling),
        "scaled_posterior": as_dataset(training, fit.scaled),
    }
    if fit.scaled_mode is not None:
        groups["scaled_mode"] = as_dataset(training, fit.scaled_mode.select((None, None)))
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


def function_values(fit: PosteriorDraws) -> dict[str, list]:
    """The same for each function in place of a formula."""
    if not fit.training.model.functions:
        return {}
    designs, draw = fit.training.sites.designs, fit.scaled.select((0, 0)).as_dict()
    with float64():
        return {
            role: np.asarray(
                each(draw[weights_of(role)], designs[inputs_of(role)][:_ROWS])
            ).tolist()
            for role, each in fit.training.model.functions.items()
        }


def _plain(rows: pd.Index) -> list:
    return rows.tolist() if pd.api.types.is_integer_dtype(rows) else [str(row) for row in rows]
