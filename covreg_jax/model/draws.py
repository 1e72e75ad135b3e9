"""Posterior draws of one model with its training rows: all that a prediction needs."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from covreg_jax.components.custom import name_of
from covreg_jax.covariances.params import Params
from covreg_jax.covariances.sites import Sites
from covreg_jax.design.formula.parser import INTERCEPT
from covreg_jax.errors import CovregError
from covreg_jax.inference.convergence import representatives
from covreg_jax.inference.problem import Plan, Sampler
from covreg_jax.model.training import Training
from covreg_jax.prediction.conditioning import Conditioning
from covreg_jax.priors.standardisation import Scaling
from covreg_jax.solvers.protocol import Solver
from covreg_jax.util.names import values_text
from covreg_jax.util.part_names import MAIN, loading

_FOR_SURFACES = 32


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


@dataclass(eq=False, repr=False)
class PosteriorDraws:
    training: Training
    scaling: Scaling
    scaled: Params  # by chain and draw, for the standardised covariates; predictions use these
    scaled_mode: Params | None
    sampler: Sampler
    solver: Solver
    seed: Any
    statistics: dict[str, float]
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    group_sizes: np.ndarray | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def plan(self) -> Plan:
        """Every choice that was made by the size of the data."""
        return self.training.plan(self.solver, self.sampler, self.group_sizes)

    @property
    def size(self) -> int:
        """The number of draws, over all chains."""
        return self.scaled.batch_size

    def thinned(self, count: int) -> Params:
        """So many draws for the standardised covariates, along one axis. Too few are repeated."""
        if self.scaled_mode is not None and count == 1:
            return self.scaled_mode.select(None)
        chosen = np.arange(count) % self.size  # Laplace draws come in opposite pairs
        if self.scaled_mode is None:
            chosen = (2 * np.arange(count) + 1) * self.size // (2 * count)
            if count < self.size and count == self.statistics.get("representatives"):
                chosen = self._picked
        return self.scaled.select(np.unravel_index(chosen, self.scaled.batch_shape))

    @cached_property
    def _picked(self) -> np.ndarray:
        """The draws that a default prediction mixes."""
        count = self.prediction_draws
        columns = [x.reshape(self.size, -1) for x in jax.tree.leaves(self.scaled)]
        return representatives(
            np.hstack(columns), (2 * np.arange(count) + 1) * self.size // (2 * count)
        )

    @property
    def prediction_draws(self) -> int:
        return int(self.statistics.get("representatives", self.plan.prediction_draws))

    @property
    def draws_for_surfaces(self) -> int:
        """The most draws of the parameters behind joint draws. A total gains from a few more."""
        usual = self.plan.prediction_draws
        return max(usual, min(2 * usual, _FOR_SURFACES))

    def family_params(self, count: int) -> dict[str, np.ndarray]:
        """The families' parameters in those draws: the focus's also under their plain names."""
        model, params = self.training.model, self.thinned(count)
        return model.structure.family.family_params(params) | model.distribution.family_params(
            params
        )

    def scaled_sites(
        self, frame: pd.DataFrame, *, nugget: bool = False, part: Part | None = None
    ) -> Sites:
        sites = self.scaling.apply(self.training.new_sites(frame, nugget=nugget and not part))
        return part.alone(sites) if part else sites

    @cached_property
    def sites(self) -> Sites:
        """The fitted sites of the response in focus, with standardised covariates."""
        if self.training.is_several:
            return self.scaling.apply(self.training.sites)
        return self.conditioning.sites

    @cached_property
    def conditioning(self) -> Conditioning:
        training, plug_in = self.training, self.scaled_mode
        if plug_in is None:
            plug_in = jax.tree.map(lambda draws: draws.mean(axis=(0, 1)), self.scaled)
        return Conditioning(
            training.model.structure,
            self.scaling.apply(training.observed.sites),
            training.observed.response,
            self.solver,
            plug_in,
            self.plan.joint_rows,
            self.group_sizes,
            self.sampler.samples_field,
        )
