"""`cr.load`: a saved fit or selection, from its file."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from covreg_jax.components.custom import describe
from covreg_jax.components.function import Function
from covreg_jax.covariances.component import Component
from covreg_jax.design.encoder import Encoder, LeftOut
from covreg_jax.design.encoder_state import decode_state, encode_state
from covreg_jax.errors import CovregError
from covreg_jax.model import methods, saving
from covreg_jax.model.fit import Fit
from covreg_jax.model.model import Model
from covreg_jax.model.saving import component_values, encoder_key, function_values
from covreg_jax.model.terms import FUNCTION_ROLES
from covreg_jax.model.training import Training
from covreg_jax.priors.standardisation import Scaling, Standardiser
from covreg_jax.selection.result import Selection
from covreg_jax.storage.netcdf import as_table, read_groups
from covreg_jax.util.names import values_text
from covreg_jax.util.part_names import MAIN, loading

_TOLERANCE = 1e-7  # of a component's covariances, between machines and versions of JAX


def load(path: str | Path, *, components: Sequence[Component | Function] = ()) -> Any:
    """Open what `save` wrote, with this release or an earlier one.

    Args:
        path: A NetCDF file.
        components: Each `cr.Component` and `cr.Function` of its model, since a file holds no code.

    Returns:
        A `Fit` or a `Selection`.

    Example:
        >>> fit.save("fit.nc")
        >>> cr.load("fit.nc").model == model
        True
    """
    tree = read_groups(Path(path).expanduser())
    try:
        return (selection_from if "selection" in tree.children else fit_from)(tree, components)
    except CovregError as error:
        raise CovregError(f"Cannot load {path}: {error}") from None
    except (LookupError, ValueError, TypeError, AttributeError) as error:
        raise CovregError(
            f"{path} is a damaged fit ({error!r}). Restore it, or fit again."
        ) from None


def training_from(
    tree: xr.DataTree, components: Sequence[Component | Function]
) -> tuple[Training, dict[str, Any]]:
    record = json.loads(tree.attrs["fit"])
    model = _model(record, components)
    stored = [tree.attrs[encoder_key(k)] for k in range(len(model.responses))]
    encoders = tuple(Encoder.from_json(_without_main_loading(text)) for text in stored)
    if tuple(each.columns for each in encoders) != model.columns_by_response:
        raise ValueError("its formulas are not those that were fitted")
    frame = as_table(tree["constant_data"].to_dataset())
    frame.attrs = {"crs": record["crs"]} if record["crs"] else {}
    left_out = [
        LeftOut(why, pd.Index(rows, name=frame.index.name)) for why, rows in record["left_out"]
    ]
    choices = (record.get("prior_version", 1), record.get("chose_smoothness", False))
    return Training(model, encoders, frame, tuple(left_out), *choices), record


def fit_from(tree: xr.DataTree, components: Sequence[Component | Function]) -> Fit:
    (training, record), arrays = training_from(tree, components), tree["scaling"].to_dataset()
    scaling = {
        role: Standardiser(arrays[f"{role}_centre"].values, arrays[f"{role}_matrix"].values)
        for role in (each.role for each in training.model.structure.regressions)
        if role in training.encoder.designs
    }
    scaled, mode = saving.as_params(tree["scaled_posterior"].to_dataset()), None
    _check_parameters(list(scaled.as_dict()), list(saving.dimensions(training)))
    saving.as_dataset(training, scaled)  # which fails unless the draws are this model's
    if "scaled_mode" in tree.children:
        mode = saving.as_params(tree["scaled_mode"].to_dataset()).select((0, 0))
    fit = Fit(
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
    own = [*map(describe, fit.model.components), *map(repr, fit.model.functions.values())]
    stored = [*record.get("component_values", ()), *record.get("function_values", {}).values()]
    found = [*component_values(fit), *function_values(fit).values()] if stored else []
    for each, was, now in zip(own, stored, found, strict=bool(stored)):
        if np.shape(now) != np.shape(was) or not (
            np.abs(np.subtract(now, was)).max() <= _TOLERANCE * np.abs(was).max()
        ):
            raise CovregError(
                f"{each} gives other covariances than the one that was fitted. Restore its code, "
                "or fit again."
            )
    return fit


def selection_from(tree: xr.DataTree, components: Sequence[Component | Function]) -> Selection:
    training, record = training_from(branch := tree.children["selection"], components)
    others = [branch.children[f"component_{k}"] for k in range(1, len(record["weights"]))]
    fits = [fit_from(each, components) for each in (tree, *others)]
    return Selection(
        training,
        record["method"],
        list(zip(record["weights"], fits, strict=True)),
        pd.DataFrame(record["table"]),
        pd.DataFrame(record["terms"]).astype({"support": float, "selected": bool}),
        record["nonstationary"],
        record["verdict"],
        record["statistics"],
        tuple(record["notes"]),
    )


def _model(record: dict[str, Any], components: Sequence[Component | Function]) -> Model:
    """With the components that were given, in the order in which they were fitted."""
    functions = {repr(each): each for each in components if isinstance(each, Function)}
    components = [each for each in components if not isinstance(each, Function)]

    def restored(x: Any) -> Any:
        return list(map(restored, x)) if isinstance(x, list) else functions.get(x, x)

    options = record["model"] | {role: restored(record["model"][role]) for role in FUNCTION_ROLES}
    given = Model.from_dict(options | {"components": components, "main_field": True}).components
    if "components" not in options and "component_values" not in record:
        return Model.from_dict(options | {"components": given})  # earlier releases recorded none
    wanted, by_text = options.get("components", []), {describe(each): each for each in given}
    if sorted(wanted) != sorted(by_text):
        argument = f", components=[{', '.join(wanted)}]" if wanted else ""
        raise CovregError(
            f"Its model has {', '.join(wanted) or 'no component'} of your own, but "
            f"{', '.join(by_text) or 'none'} was given. Open it with cr.load(path{argument})."
        )
    return Model.from_dict(options | {"components": [by_text[text] for text in wanted]})


def _without_main_loading(text: str) -> str:
    """Format 1 may hold the main field's constant multiplier as a formula."""

    def less(by_role: dict) -> dict:
        return {role: each for role, each in by_role.items() if role != loading(MAIN)}

    state = decode_state(text)
    columns = replace(state.columns, formulas=less(state.columns.formulas))
    layouts, means = less(state.layouts), less(state.design_means)
    return encode_state(replace(state, columns=columns, layouts=layouts, design_means=means))


def _check_parameters(stored: list[str], wanted: list[str]) -> None:
    if spare := [name for name in stored if name not in wanted]:
        raise CovregError(
            f"It has draws of {values_text(spare)}, which its model lacks, so it was fitted with a "
            "component of your own. Open it with cr.load(path, components=[...])."
        )
    if lacking := [name for name in wanted if name not in stored]:
        raise CovregError(
            f"It has no draws of {values_text(lacking)}. Give only the components that were "
            "fitted. If those are given, the file is damaged: restore it, or fit again."
        )
