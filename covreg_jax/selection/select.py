"""`cr.Select`: a model whose formulas are only candidates."""

from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from covreg_jax.errors import CovregError
from covreg_jax.model.fit import Fit
from covreg_jax.model.fitting import FitOptions, fitting, run_fit
from covreg_jax.model.methods import SamplerLike, SolverLike
from covreg_jax.model.model import Model
from covreg_jax.model.refusals import check_selection
from covreg_jax.model.training import Training
from covreg_jax.priors.defaults import PRIOR_VERSION
from covreg_jax.runtime.jobs import Job, Progress
from covreg_jax.selection import verdicts
from covreg_jax.selection.candidates import Candidate, Space, Term
from covreg_jax.selection.model_averaging import average
from covreg_jax.selection.result import Selection
from covreg_jax.util.public import Public

_LEVEL = 0.95

_METHODS = ("evidence", "intervals")
_FLOOR = 0.3  # insures against a wrong choice; beyond this the average score suffers


def drop_by_intervals(space: Space, training: Training, options: FitOptions) -> Job[Selection]:
    model = space.model
    fit = full = yield from fitting(training, options)
    terms = verdicts.term_table(space, [_support(full, term) for term in space.terms], _LEVEL)
    smoothness = full.training.model.structure.smoothness
    whole = Candidate(tuple(range(len(terms))), model.kernel_form, smoothness)
    (kept,) = space.with_terms(whole, np.flatnonzero(terms["selected"]).tolist())[:1]
    weights = {kept: 1.0}
    if kept.terms != whole.terms:
        rank = model.rank if space.labels(kept, "kernel") else 1
        fit = yield from fitting(training.for_model(space.model_of(kept, rank)), options)
        weights[whole] = 0.0
    rows = [space.describe(c) | {"terms": len(c.terms), "weight": w} for c, w in weights.items()]
    return Selection(
        training,
        "intervals",
        [(1.0, fit)],
        pd.DataFrame(rows),
        terms,
        *verdicts.by_intervals(terms),
        {"candidates": len(rows)},
        tuple(f"In the fit of every term: {doubt}" for doubt in full.doubts if fit is not full),
    )


def _support(fit: Fit, term: Term) -> float:
    """The level of the widest central interval that leaves out zero, among its coefficients."""
    name = next(each.slopes for each in fit.scaling.regressions if each.role == term.role)
    design = fit.training.encoder.designs[term.role]
    columns = [c for c, t in zip(design.columns, design.terms, strict=True) if t == term.label]
    draws = fit.posterior[name].sel({f"{term.role}_term": columns})
    return float(abs(2 * (draws > 0).mean(["chain", "draw"]) - 1).max())


@dataclass(frozen=True)
class Select(Public):
    """Lets the data choose among a model's covariance terms. docs/selection.md has the details.

    Args:
        model: Its formulas are the candidates.
        method: "evidence" searches the terms, the kernel form and the smoothness, and mixes the
            most probable models with the stationary one. "intervals" is the paper's rule: it drops
            the terms whose 95% intervals cover zero.
        stationary_floor: The stationary model's least weight in the mixture. A lower one predicts
            better where nonstationarity is strong, and risks more where it is not.

    Example:
        >>> cr.Select(model).method
        'evidence'
    """

    model: Model
    _: KW_ONLY
    method: str = "evidence"
    stationary_floor: float = _FLOOR

    _public: ClassVar[tuple[str, ...]] = ("model", "method", "stationary_floor", "fit")

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise CovregError(
                f"Select takes a cr.Model, not a {type(self.model).__name__}. The model's "
                "formulas are the candidates."
            )
        check_selection(self.model)
        if not (isinstance(self.method, str) and self.method in _METHODS):
            raise CovregError(f"{self.method!r} is no method. Choose from {', '.join(_METHODS)}.")
        floor = self.stationary_floor
        if isinstance(floor, bool) or not (isinstance(floor, Real) and 0 <= floor < 1):
            raise CovregError(
                f"stationary_floor must be a weight from 0 to below 1, such as {_FLOOR}, not "
                f"{floor!r}."
            )
        if self.method == "intervals" and floor != _FLOOR:
            raise CovregError(
                "The method 'intervals' predicts from one model, so it has no stationary_floor. "
                "Leave that out, or use the method 'evidence'."
            )
        object.__setattr__(self, "stationary_floor", float(floor))

    def to_dict(self) -> dict[str, Any]:
        own = {"select": self.method, "stationary_floor": self.stationary_floor}
        return own | self.model.to_dict()

    def fit(
        self,
        frame: Any,
        *,
        seed: int = 0,
        sampler: SamplerLike = None,
        solver: SolverLike = None,
        checkpoint: str | Path | None = None,
        progress: Progress | None = None,
    ) -> Selection:
        """`Model.fit`, giving a `Selection`. The sampler and solver are the chosen models'."""
        options = FitOptions(seed=seed, sampler=sampler, solver=solver)
        training = Training.learn(self.model, frame, review=True)
        return run_fit(self._selecting, training, options, self.to_dict(), checkpoint, progress)

    def fit_job(
        self, frame: pd.DataFrame, prior_version: int = PRIOR_VERSION, **options: Any
    ) -> Job[Selection]:
        """`fit` as a job, as for `Model.fit_job`."""
        training = Training.learn(self.model, frame, prior_version=prior_version)
        return (yield from self._selecting(training, FitOptions(**options)))

    def _selecting(self, training: Training, options: FitOptions) -> Job[Selection]:
        training.warn_of_paper_priors()
        options = replace(options, draws_needed=None, start=None)  # which are about one model
        space = Space(self.model)
        if self.method == "intervals":
            result = yield from drop_by_intervals(space, training, options)
        else:
            result = yield from average(space, training, options, floor=self.stationary_floor)
        for name, worst in (("min_ess", np.min), ("max_r_hat", np.max)):
            if name in result.best.statistics:
                values = [fit.statistics[name] for _, fit in result.components]
                result.statistics[name] = float(worst(values))
        return result
