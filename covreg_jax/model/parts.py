"""One component of a sum by itself: a field's own value, or a grouping's effects."""

from typing import NamedTuple

import numpy as np

from covreg_jax.components.custom import name_of
from covreg_jax.covariances.sites import Sites
from covreg_jax.design.formula.parser import INTERCEPT
from covreg_jax.errors import CovregError
from covreg_jax.model.training import Training
from covreg_jax.util.names import values_text
from covreg_jax.util.part_names import MAIN, loading


class Part(NamedTuple):
    component: str
    column: int | None  # of its design, which is then 1; None leaves a grouping's design as it is
    coefficient: int | None = None  # the element of β to which it adds, if it is a slope

    def alone(self, sites: Sites) -> Sites:
        """Sites at which all else is zero, so that kriging them gives this part."""
        role, designs = loading(self.component), dict(sites.designs)
        for name, design in sites.designs.items():
            if name == "mean" or name.startswith(loading("")):
                designs[name] = np.zeros_like(design)
        if self.column is None:
            designs[role] = sites.designs[role]
        else:
            designs[role][:, self.column] = 1.0
        extras = sites.extras and {n: x * (n != "offset") for n, x in sites.extras.items()}
        return sites._replace(designs=designs, extras=extras)


def parts_of(training: Training) -> dict[str, Part]:
    """Those of the response in focus, by name. A grouping with slopes has one for each term too."""
    model, designs, focus = training.model, training.encoder.designs, training.model.focus
    first = training.spans["mean"][focus].start
    slopes = {n: first + k for k, n in enumerate(designs["mean"].columns) if n != INTERCEPT}
    parts = {MAIN: Part(MAIN, 0)} if model.main_field else {}
    for name in model.fields or {}:
        parts[name] = Part(name, 0, slopes.get(designs[loading(name)].columns[0]))
    for name in (group.name for group in model.columns.groups):
        terms, start = designs[loading(name)].columns, training.spans[loading(name)][focus].start
        parts[name] = Part(name, None)
        if terms != (INTERCEPT,):
            for k, term in enumerate(terms):
                parts[f"{name}[{term}]"] = Part(name, start + k, slopes.get(term))
    return parts | {name: Part(name, 0) for name in map(name_of, model.components)}


def find_part(training: Training, name: str | None) -> Part | None:
    if name is None:
        return None
    if not (isinstance(name, str) and name in (parts := parts_of(training))):
        known = values_text(list(parts_of(training)), 20)
        raise CovregError(f"The model has no part {name!r}. Choose from {known}.")
    return parts[name]
