"""Names for parameters: the dimensions of the posterior, and the rows of a summary."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from covreg_jax.covariances.params import Params
from covreg_jax.model.training import Training
from covreg_jax.runtime.machine import float64

_ORDER = ("beta", "sigma2", "tau2", "psi", "alpha", "gamma", "zeta", "delta", "nu", "time_range")


def dimensions(training: Training) -> dict[str, dict[str, list[str]]]:
    """For each parameter that the model has, the labels along each of its axes."""
    model, structure = training.model, training.model.structure
    columns = {role: list(design.columns) for role, design in training.encoder.designs.items()}
    axes = list(model.coords)
    periods = {"period": list(training.encoder.periods)} if model.period else {}
    found: dict[str, dict[str, list[str]]] = {
        "beta": {"mean_term": columns["mean"]},
        "sigma2": {},
        "tau2": {},
    }
    if structure.form.kind != "linked":
        found["psi"] = periods | {"axis": axes, "other_axis": axes}
    if len(columns["variance"]) > 1:
        found["alpha"] = {"variance_term": columns["variance"][1:]}
    if len(columns["kernel"]) > 1 or structure.form.kind == "linked":
        terms = columns["kernel"][structure.form.kind == "scaled" :]
        found["gamma"] = periods | {"predictor": structure.predictors(axes), "kernel_term": terms}
    if len(columns["nugget"]) > 1:
        found["zeta"] = {"nugget_term": columns["nugget"][1:]}
    if "smoothness" in columns:
        found["delta"] = {"smoothness_term": columns["smoothness"]}
    if model.time:
        found["time_range"] = {}
    return found


def as_dataset(training: Training, params: Params) -> xr.Dataset:
    """Parameters by chain and draw, with `nu` where one smoothness is estimated."""
    found, (chains, draws) = dimensions(training), np.shape(params.sigma2)
    variables = {n: (("chain", "draw", *axes), getattr(params, n)) for n, axes in found.items()}
    if "delta" in found and params.delta.shape[-1] == 1:
        link = training.model.structure.correlation.link
        with float64():
            variables["nu"] = (("chain", "draw"), np.asarray(link(params.delta[..., 0])))
    labels = {name: values for axes in found.values() for name, values in axes.items()}
    return xr.Dataset(variables, {"chain": np.arange(chains), "draw": np.arange(draws), **labels})


def as_params(dataset: xr.Dataset) -> Params:
    return Params(**{str(n): v.to_numpy() for n, v in dataset.data_vars.items() if n != "nu"})


def scalars(dataset: xr.Dataset) -> Iterator[tuple[str, np.ndarray]]:
    """Each distinct number, as a name such as "psi[x,y]" and its draws by chain."""
    for name in filter(dataset.__contains__, _ORDER):
        variable = dataset[name]
        values, axes = variable.to_numpy(), [dataset[dim].to_numpy() for dim in variable.dims[2:]]
        places = list(np.ndindex(values.shape[2:]))
        if name == "psi":  # symmetric: the diagonal, and then what is above it
            places = [place for place in places if place[-2] <= place[-1]]
            places.sort(key=lambda place: (place[:-2], place[-2] != place[-1]))
        for place in places:
            labels = ",".join(str(axis[k]) for axis, k in zip(axes, place, strict=True))
            yield f"{name}[{labels}]" if place else name, values[(..., *place)]
