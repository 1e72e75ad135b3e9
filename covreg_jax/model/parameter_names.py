"""Names for parameters: the dimensions of the posterior, and the rows of a summary."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from covreg_jax.covariances.component import Axes, Labels
from covreg_jax.covariances.params import Params
from covreg_jax.model.training import Training
from covreg_jax.runtime.machine import float64
from covreg_jax.util.part_names import MAIN, suffix

_ORDER = ("beta", "sigma2", "tau2", "psi", "alpha", "gamma", "zeta", "delta", "nu", "time_range")


def dimensions(training: Training) -> dict[str, Axes]:
    """For each parameter that the model has, the labels along each of its axes."""
    model, structure = training.model, training.model.structure
    columns = training.design_columns
    periods = list(training.encoder.periods) if model.period else []
    labels = Labels(list(model.coords), columns, periods, bool(model.time), list(model.responses))
    found = {"beta": {"mean_term": columns["mean"]}}
    for part in structure.parts:
        found |= part.parameters(structure, labels)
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
            link = (model if name == MAIN else model.field_alone(name)).structure.correlation.link
            with float64():
                nu = np.asarray(link(delta[..., 0]))
            variables[f"nu{suffix(name)}"] = (("chain", "draw"), nu)
    labels = {name: names for axes in found.values() for name, names in axes.items()}
    return xr.Dataset(variables, {"chain": np.arange(chains), "draw": np.arange(draws), **labels})


def as_params(dataset: xr.Dataset) -> Params:
    derived = {str(n).replace("delta", "nu", 1) for n in dataset if str(n).startswith("delta")}
    return Params.from_dict({str(n): v.to_numpy() for n, v in dataset.items() if n not in derived})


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
