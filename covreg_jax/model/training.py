"""A model with its rows: what was learned from them, and their arrays."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from covreg_jax.covariances.sites import Sites, on_globe
from covreg_jax.design.checks.row_checks import has_response, rows_of
from covreg_jax.design.encoder import Encoder, LeftOut, Table
from covreg_jax.design.formula.parser import INTERCEPT
from covreg_jax.errors import collected_warnings, warn
from covreg_jax.inference.plan import Plan
from covreg_jax.inference.posterior import Posterior
from covreg_jax.inference.problem import Problem
from covreg_jax.io.read import as_frame
from covreg_jax.model import stacking, sums
from covreg_jax.model.methods import SamplerLike, SolverLike
from covreg_jax.model.policy import make_plan
from covreg_jax.model.specification import Specification
from covreg_jax.model.stacking import Observed
from covreg_jax.priors.defaults import PRIOR_VERSION, Term, choose_prior
from covreg_jax.priors.joint import Prior
from covreg_jax.priors.standardisation import Scaling
from covreg_jax.runtime.jobs import concatenated
from covreg_jax.solvers.latent.quadrature import ABOVE, BELOW
from covreg_jax.util import part_names

_NEAR_POLE = 85.0
_PAPER_SCALES = (0.02, 50.0)


@dataclass(frozen=True, eq=False)
class Training:
    """`encoder`, `frame`, `response` and `sites` are those of the model's response in focus."""

    model: Specification
    encoders: tuple[Encoder, ...]  # by response
    table: pd.DataFrame  # the rows and columns that are used
    left_out: tuple[LeftOut, ...] = ()
    prior_version: int = PRIOR_VERSION  # earlier in what an earlier release stored
    chose_smoothness: bool = False  # whether the model's is the data's choice, and not the user's

    @classmethod
    def learn(
        cls,
        model: Specification,
        data: Any,
        *,
        estimable: bool = True,
        review: bool = False,
        prior_version: int = PRIOR_VERSION,
    ) -> "Training":
        frame = as_frame(data, model.coords)
        encoders, kept, left_out = Encoder.learn_several(
            model.columns_by_response, frame, estimable, review
        )
        kept.attrs = {"crs": frame.attrs["crs"]} if frame.attrs.get("crs") else {}
        training = cls(model, encoders, kept, tuple(left_out), prior_version)
        training._warn_of_poles()
        return training

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def for_model(self, model: Specification) -> "Training":
        """Another model of the same rows, whose warnings have been given already."""
        with collected_warnings():
            return Training.learn(model, self.table, prior_version=self.prior_version)

    @property
    def smoothness_is_open(self) -> bool:
        model = self.model
        unstated = model.smoothness is None and model.correlation == "matern" and model.main_field
        return unstated and model.full_priors.base != "paper" and self.prior_version > 2

    def with_smoothness(self, smoothness: float) -> "Training":
        """The same, with the data's choice, on which nothing that was learned depends."""
        model = self.model.replace(smoothness=smoothness)
        chosen = replace(self, model=model, chose_smoothness=True)
        kept = vars(self).keys() & {"_prior", "observed", "sites", "response", "rows", "_table"}
        vars(chosen).update({name: vars(self)[name] for name in kept})
        return chosen

    @cached_property
    def stated_model(self) -> Specification:
        """As the user gave it."""
        return self.model.replace(smoothness=None) if self.chose_smoothness else self.model

    def about(self, response: Any) -> "Training":
        """The same, with another response in focus."""
        if response is None:
            return self
        return self.by_response[sums.find_response(self.model.formulas, response)]

    @cached_property
    def by_response(self) -> list["Training"]:
        return [
            self if k == self.model.focus else replace(self, model=self.model.replace(response=n))
            for k, n in enumerate(self.model.responses)
        ]

    @property
    def is_several(self) -> bool:
        return len(self.encoders) > 1

    @property
    def encoder(self) -> Encoder:
        return self.encoders[self.model.focus]

    @cached_property
    def frame(self) -> pd.DataFrame:
        return rows_of(self.table, self.encoder.columns) if self.is_several else self.table

    @cached_property
    def rows(self) -> np.ndarray:
        """The places of the frame's rows in the table."""
        return np.flatnonzero(has_response(self.table, self.encoder.columns))

    @cached_property
    def observed(self) -> Observed:
        if not self.is_several:
            return Observed(self.sites, self.response, self.rows)
        parts = self.by_response
        row, sites = np.concatenate([t.rows for t in parts]), [t.sites for t in parts]
        response = np.concatenate([t.response for t in parts])
        return Observed(stacking.sampled(concatenated(sites), row), response, row)

    @cached_property
    def spans(self) -> dict[str, list[slice]]:
        return stacking.spans_of(self.encoders)

    @cached_property
    def design_columns(self) -> dict[str, list[str]]:
        """By role. Where several responses have their own, each begins with its response."""
        found = {role: list(design.columns) for role, design in self.encoder.designs.items()}
        for role in self.spans if self.is_several else ():
            own = zip(self.model.responses, self.encoders, strict=True)
            found[role] = [
                f"{name}:{column}"
                for name, encoder in own
                if role in encoder.designs
                for column in encoder.designs[role].columns
            ]
        return found

    @cached_property
    def response(self) -> np.ndarray:
        return self.encoder.response(self.frame)

    @cached_property
    def sites(self) -> Sites:
        """With the covariates as given."""
        return self._censored(self._sites_of(self._table), self.frame)

    def new_sites(self, frame: pd.DataFrame, *, nugget: bool = False) -> Sites:
        """A site for every row. Those that lack a value are masked out.

        With `nugget` they are observations, whose noise may be correlated with other responses'.
        """
        sites = self._sites_of(self.encoder.encode(frame))
        if nugget and self.is_several:
            return stacking.as_new_values(sites, self.observed.sites, self.model.focus)
        return sites

    def new_samples(self, frame: pd.DataFrame, *, nugget: bool) -> Sites:
        """The sites of each response in turn. With `nugget`, a row's responses share theirs."""
        sites = concatenated(each.new_sites(frame) for each in self.by_response)
        if nugget and self.is_several:
            return stacking.sampled(sites, np.arange(len(sites.mask)) % len(frame))
        return sites

    def observed_sites(self, frame: pd.DataFrame) -> Sites:
        """The same for rows that have a response, with how it was censored."""
        return self._censored(self.new_sites(frame, nugget=True), frame)

    @property
    def predictor_name(self) -> str:
        """Of what the mean and the field add up to: the left side, or the linear predictor."""
        family: Any = self.model.structure.family
        name = self.encoder.response_name
        if not family.linked or (family.link.name == "identity" and not family.boxcox):
            return name
        share = f"{name} ÷ {trials}" if (trials := self.model.columns.trials) else name
        return f"boxcox({name})" if family.boxcox else f"{family.link.name}(expected {share})"

    @property
    def notes(self) -> tuple[str, ...]:
        """How the response was read, and any smoothness that it chose."""
        notes, name = [], self.encoder.response_name
        if labels := self.encoder.labels:
            notes.append(
                f"In {name}, {labels[1]!r} counts as a success and {labels[0]!r} does not."
            )
        if self.model.censored:
            flags = self.encoder.flags(self.frame)
            below, above = (int((flags == side).sum()) for side in (BELOW, ABOVE))
            notes.append(
                f"Of {len(flags):,} rows, {below:,} are below a limit and {above:,} above."
            )
        if self.chose_smoothness:
            notes.append(
                f"The data chose the smoothness {self.model.smoothness:g}, from 0.5, 1.5 and 2.5."
            )
        return tuple(notes)

    @property
    def coding(self) -> list[dict[str, Any]]:
        """How labels became numbers, which the table's values alone do not settle."""
        return [encoder.coding for encoder in self.encoders]

    @property
    def group_sizes(self) -> np.ndarray:
        """The number of rows in each independent group."""
        return np.bincount(self.observed.sites.group)

    def prior(self) -> tuple[Scaling, Prior]:
        return self._prior

    @cached_property
    def _prior(self) -> tuple[Scaling, Prior]:
        model, periods = self.model, len(self.encoder.periods)
        terms = {role: self.terms(role) for role in self.encoder.designs}
        return choose_prior(
            model.full_priors,
            model.structure,
            self.observed.sites,
            self.observed.response,
            terms,
            [each.terms("mean") for each in self.by_response],
            self.spans,
            periods,
            self.prior_version,
        )

    def plan(
        self, solver: SolverLike, sampler: SamplerLike, group_sizes: np.ndarray | None = None
    ) -> Plan:
        sizes = self.group_sizes if group_sizes is None else group_sizes
        prior, rows = self.prior()[1], len(self.observed.row)
        return make_plan(self.model, prior, sizes, solver, sampler, rows)

    def problem(
        self,
        solver: SolverLike = None,
        sampler: SamplerLike = None,
        group_sizes: np.ndarray | None = None,
        *,
        for_pilot: bool = False,
    ) -> Problem:
        """`for_pilot` leaves the system out, where the pilot will prepare one of its own."""
        self.warn_of_paper_priors()
        (scaling, prior), structure = self.prior(), self.model.structure
        plan, sites = self.plan(solver, sampler, group_sizes), scaling.apply(self.observed.sites)
        system: Any = None
        response = self.observed.response
        if not (for_pilot and plan.pilot_rows):
            system = plan.solver.prepare(structure, sites, response, group_sizes)
        posterior = Posterior(prior, system)
        return Problem(posterior, plan, structure, sites, response, scaling, group_sizes)

    def terms(self, role: str) -> list[Term]:
        name = role.partition("_")[2]
        owner = self.model.field_alone(name) if name in (self.model.fields or {}) else self.model
        design, shrink = self.encoder.designs[role], owner.full_priors.shrink
        terms = []
        for label, variables in self.model.columns.formula(role).term_variables.items():
            columns = tuple(k for k, term in enumerate(design.terms) if term == label != INTERCEPT)
            share = shrink
            if isinstance(shrink, dict):
                named = [shrink[name] for name in variables if name in shrink]
                share = shrink.get(label, min(named, default=None))
            if columns:
                terms.append(Term(columns, design.smooth[columns[0]], share))  # type: ignore[arg-type]
        return terms

    @cached_property
    def _table(self) -> Table:
        return self.encoder.encode(self.frame)

    def _sites_of(self, table: Table) -> Sites:
        # Coordinates in the millions would otherwise lose their last digits when they are scaled.
        if self.model.lonlat:
            position, east = on_globe(table.coords)
        else:
            position, east = table.coords - self._middle(self.model.coords), None
        time = None if table.time is None else table.time - self._middle([self.model.time])
        rest = (table.group, table.period, table.error_variance, table.complete, table.designs)
        constants = self._constants | ({"censoring": 0.0} if self.model.censored else {})
        extras = table.extras | {name: np.full(len(position), x) for name, x in constants.items()}
        sites = self._labelled(Sites(position, east, time, *rest, extras or None), table)
        return (
            stacking.as_response(sites, self.model.focus, self.spans) if self.is_several else sites
        )

    def _labelled(self, sites: Sites, table: Table) -> Sites:
        none = np.full(len(sites.mask), -1, np.int32)
        labels = {part_names.level(n): table.levels.get(n, none) for n in self.model.groupings}
        if sums.spans_replicates(self.model):
            labels["replicate"], sites = sites.group, sites._replace(group=0 * sites.group)
        return sites._replace(labels=labels or None)

    def _middle(self, names: Any) -> np.ndarray:
        return np.array([sum(self.encoder.ranges[name]) / 2 for name in names])

    @cached_property
    def _constants(self) -> dict[str, float]:
        return self.model.structure.family.constants(self.response)

    def _censored(self, sites: Sites, frame: pd.DataFrame) -> Sites:
        if not self.model.censored:
            return sites
        flags = {"censoring": self.encoder.censoring(frame)}
        return sites._replace(extras=(sites.extras or {}) | flags)

    def _warn_of_poles(self) -> None:
        model = self.model
        if model.lonlat and model.kernel_form != "isotropic":
            latitudes = self._table.coords[:, 1]
            if count := int((np.abs(latitudes) > _NEAR_POLE).sum()):
                warn(
                    f"{count:,} sites lie within {90 - _NEAR_POLE:g} degrees of a pole, where east "
                    "and north turn quickly, and an anisotropic kernel turns with them. "
                    'kernel_form="isotropic" has no direction.'
                )

    def warn_of_paper_priors(self) -> None:
        if self.model.full_priors.base != "paper":
            return
        designs = self.sites.designs
        covariates = np.hstack([designs["variance"][:, 1:], designs["kernel"][:, 1:]])
        scales = {
            "coordinates": np.std(self.sites.position, axis=0).max(keepdims=True),
            "covariates": np.sqrt(np.mean(covariates**2, axis=0)),
            "response": np.std(self.response, keepdims=True),
        }
        low, high = _PAPER_SCALES
        if odd := [
            name for name, sizes in scales.items() if ((sizes < low) | (sizes > high)).any()
        ]:
            warn(
                "The paper's priors suit degrees, standardised covariates and a logged response, "
                f'and not the scale of your {" or ".join(odd)}. priors="auto" adapts to the data.'
            )
