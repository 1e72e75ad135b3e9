"""The paper's rule: fit every term, drop those whose 95% intervals all cover zero, and refit."""

import numpy as np
import pandas as pd

from covreg_jax.model.fit import Fit
from covreg_jax.model.fitting import FitOptions, fitting
from covreg_jax.model.training import Training
from covreg_jax.runtime.jobs import Job
from covreg_jax.selection import verdicts
from covreg_jax.selection.candidates import Candidate, Space, Term
from covreg_jax.selection.result import Selection

_LEVEL = 0.95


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
