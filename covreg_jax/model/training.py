"""A model with its rows: what was learned from them, their prior, and the problem of a fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from covreg_jax.design.encoder import Encoder, LeftOut
from covreg_jax.design.formula.parser import INTERCEPT
from covreg_jax.errors import collected_warnings, warn
from covreg_jax.inference.problem import Plan, Posterior, Problem
from covreg_jax.io.read import as_frame
from covreg_jax.model.data import Data
from covreg_jax.model.learned import learned_terms
from covreg_jax.model.methods import SamplerLike, SolverLike
from covreg_jax.model.policy import make_plan
from covreg_jax.model.specification import Specification
from covreg_jax.priors.defaults import PRIOR_VERSION, Term, choose_prior
from covreg_jax.priors.joint import Prior
from covreg_jax.priors.penalties import Learned
from covreg_jax.priors.standardisation import Scaling
from covreg_jax.solvers.latent.quadrature import ABOVE, BELOW

_NEAR_POLE = 85.0
_MOST_TIED, _FEW_TIES = 0.15, 10  # a share of the rows, and their number
_PAPER_SCALES = (0.02, 50.0)


@dataclass(frozen=True, eq=False)
class Training(Data):
    left_out: tuple[LeftOut, ...] = ()
    prior_version: int = PRIOR_VERSION  # a stored fit keeps its own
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
        kept = vars(self).keys() & {
            "_prior",
            "learned",
            "observed",
            "sites",
            "response",
            "rows",
            "_extras",
        }
        vars(chosen).update({name: vars(self)[name] for name in kept})
        return chosen

    @cached_property
    def stated_model(self) -> Specification:
        """As the user gave it."""
        return self.model.replace(smoothness=None) if self.chose_smoothness else self.model

    @property
    def predictor_name(self) -> str:
        """Of the scale that predictions are on: the left side, or the linear predictor."""
        family, name = self.model.distribution, self.encoder.response_name
        if family.link.name == "identity" and not family.boxcox:
            return name
        share = f"{name} ÷ {trials}" if (trials := self.model.columns.trials) else name
        return f"boxcox({name})" if family.boxcox else f"{family.link.name}(expected {share})"

    @property
    def field_scale(self) -> str:
        """Of what the mean and the fields add up to, which in a delta model is only one part."""
        if self.model.distribution.hurdle:
            return f"log(expected {self.encoder.response_name} if present)"
        return self.predictor_name

    @property
    def notes(self) -> tuple[str, ...]:
        """How the responses were read, and any smoothness that they chose."""
        notes = []
        for each in self.by_response:
            name = each.encoder.response_name
            if labels := each.encoder.labels:
                notes.append(
                    f"In {name}, {labels[1]!r} counts as a success and {labels[0]!r} does not."
                )
            if each.model.columns.flags:
                flags, which = each.encoder.flags(each.frame), f" of {name}" * self.is_several
                below, above = (int((flags == side).sum()) for side in (BELOW, ABOVE))
                rows = f"{len(flags):,} rows{which}"
                notes.append(f"Of {rows}, {below:,} are below a limit and {above:,} above.")
        notes += [
            f"{share:.0%} of the rows of {name} are equal, where a learned variance would vanish. "
            "So the covariance's learned terms were held at zero. A family, or censoring, can "
            "describe such values."
            for name, share in self.tied.items()
            if self.prior()[1].penalties.keys() - {"beta"}
        ]
        if self.chose_smoothness:
            notes.append(
                f"The data chose the smoothness {self.model.smoothness:g}, from 0.5, 1.5 and 2.5."
            )
        return tuple(notes)

    @property
    def coding(self) -> list[dict[str, Any]]:
        """How labels became numbers, which the table's values alone do not settle."""
        return [encoder.coding for encoder in self.encoders]

    def prior(self) -> tuple[Scaling, Prior]:
        return self._prior

    @cached_property
    def _prior(self) -> tuple[Scaling, Prior]:
        model, periods = self.model, len(self.encoder.periods)
        terms = {role: self.terms(role) for role in self.encoder.designs}
        scaling, prior = choose_prior(
            model.full_priors,
            model.structure,
            self.observed.sites,
            self.observed.response,
            terms,
            [each.terms("mean") for each in self.by_response],
            self.spans,
            periods,
            self.prior_version,
            self.learned,
        )
        return scaling, replace(prior, held=bool(self.tied))

    @cached_property
    def tied(self) -> dict[str, float]:
        """The normal responses of which a large share is one value, if the covariance is learned.

        Their likelihood rises without limit as the variance falls at that value.
        """
        found = {}
        for each in self.by_response if self.model.learned_roles - {"mean"} else ():
            if each.model.distribution.support == "real" and not each.model.columns.flags:
                values = each.response[each.rows < (self.fitted_rows or len(self.table))]
                most = np.unique(values, return_counts=True)[1].max()
                if most > max(_MOST_TIED * len(values), _FEW_TIES):
                    found[each.encoder.response_name] = most / len(values)
        return found

    @cached_property
    def learned(self) -> list[Learned]:
        return learned_terms(self)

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
        if not (for_pilot and (plan.pilot_rows or plan.sampler.prepares)):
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
                learned = label in self.model.columns.formula(role).learned
                terms.append(Term(columns, design.smooth[columns[0]], share, learned))  # type: ignore[arg-type]
        return terms

    def _warn_of_poles(self) -> None:
        model = self.model
        if model.lonlat and model.kernel_form != "isotropic":
            latitudes = self.table[model.coords[1]].to_numpy()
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
