"""What each part of the report shows: plain values, for the template of the same name."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from covreg_jax.diagnostics import accessors, calibration
from covreg_jax.diagnostics.covariate_effects import covariate_effects
from covreg_jax.errors import CovregError
from covreg_jax.inference.mcmc.convergence import ENOUGH_ESS, LARGEST_R_HAT
from covreg_jax.model import methods
from covreg_jax.model.units import distance_unit
from covreg_jax.plot import diagnostics
from covreg_jax.plot.html.rendering import Picture, picture
from covreg_jax.plot.maps import correlations
from covreg_jax.plot.maps.predictions import predicted
from covreg_jax.plot.registry import FIGURES, suitable
from covreg_jax.plot.style import number
from covreg_jax.util.names import rows_text

_MOST_NAMED_ROWS = 50
_LIKELIHOOD_SECONDS, _FEWEST_DRAWS = 1.5, 8  # each draw costs a few likelihoods

Values = dict[str, Any]


class Subject(NamedTuple):
    """What the report is about."""

    fit: Any
    grid: pd.DataFrame | None
    map_draws: int
    loo_draws: int

    @classmethod
    def of(cls, fit: Any, grid: Any, draws: int | None) -> "Subject":
        grid = None if grid is None else fit.new_rows(grid, check=False)
        if draws is not None:
            return cls(fit, grid, fit.draws_to_mix(draws), draws)
        plan = accessors.single(fit).plan
        most = max(2 * int(_LIKELIHOOD_SECONDS / plan.likelihood_seconds / 2), _FEWEST_DRAWS)
        return cls(fit, grid, min(fit.draws_to_mix(None), most), min(plan.loo_draws, most))

    def pictures(self, *names: str, predictions: pd.DataFrame | None = None) -> list[Picture]:
        """Those of these figures that suit the fit."""
        names = tuple(name for name in names if name in suitable(self.fit))
        return [picture(FIGURES[name], self.fit, self.grid, predictions) for name in names]


def data(subject: Subject) -> Values:
    training = subject.fit.training
    columns = ["column", "least", "median", "greatest", "distinct values"]
    return {
        "used": len(training.frame),
        "left_out": [
            {"count": len(rows), "why": why, "rows": _rows(rows)} for why, rows in training.left_out
        ],
        "columns": pd.DataFrame([_describe(training, n) for n in training.frame], columns=columns),
        "pictures": subject.pictures("overview"),
    }


def selection(subject: Subject) -> Values:
    fit = subject.fit
    candidates = fit.table.reset_index(names="row")
    order = dict.fromkeys(["row", "weight", *candidates])  # a narrow page hides the last columns
    return {
        "verdict": fit.verdict,
        "terms": fit.terms.reset_index(drop=not any(fit.terms.index.names)),
        "candidates": candidates[list(order)].rename(columns=lambda name: name.replace("_", " ")),
        "mixed": np.arange(len(fit.table)) < len(fit.components),
    }


def model(subject: Subject) -> Values:
    best = accessors.single(subject.fit)
    columns, priors = best.model.columns, vars(best.model.full_priors)
    return {
        "model": best.model,
        "response": best.training.encoder.response_name,
        "stationary": accessors.is_stationary(best.model),
        "terms": {role: columns.formula(role).terms for role in columns.formulas},
        "has_intercept": best.scaled.beta.size > 0,
        "unit": distance_unit(best.training),
        "priors": [f"{k} = {v}" for k, v in priors.items() if v is not None and k != "base"],
    }


def effects(subject: Subject) -> Values:
    found, best = covariate_effects(subject.fit, difference=True), accessors.single(subject.fit)
    if best.range_doubt and len(found):
        found["clear"] &= ~found["quantity"].str.startswith(("variance", "range"))
    columns = best.model.columns
    factors = [f for r in columns.formulas if r != "mean" for f in columns.formula(r).factors]
    return {
        "ranges": best.ranges().reset_index().rename(columns={"lower": "2.5%", "upper": "97.5%"}),
        "range_doubt": best.range_doubt,
        "stationary": accessors.is_stationary(best.model),
        "follows_place": any(factor.basis == "spatial" for factor in factors),
        "effects": list(found.itertuples()),
        "table": _effects_table(found),
        "pictures": subject.pictures("effects") if len(found) else [],
    }


def maps(subject: Subject) -> Values:
    fit, grid = subject.fit, subject.grid
    facets, predictions = predicted(fit, grid, None, None, draws=subject.map_draws)
    shown = subject._replace(grid=facets.frame)
    # Only a selection has the stationary model at hand. The report fits nothing.
    at_hand = any(accessors.is_stationary(each.model) for _, each in fit.components)
    return {
        "no_grid": grid is None and facets.panels[0].lattice is None and not facets.plane.is_line,
        "draws": subject.map_draws,
        "predictions": shown.pictures("mean", "uncertainty", predictions=predictions),
        "notes": list(dict.fromkeys(facets.notes)),
        "covariance": [
            *subject.pictures("variance", "nugget", "smoothness", "ranges", "ellipses"),
            picture(correlations.correlation, fit, grid, stationary=at_hand),
        ],
    }


def checks(subject: Subject) -> Values:
    fit, variograms = subject.fit, subject.pictures("variograms")
    try:
        loo = fit.loo(draws=subject.loo_draws)
    except CovregError as error:
        return {"error": str(error), "pictures": variograms}
    z = calibration.standardised_errors(loo)
    worst = loo[["observed", "mean", "sd"]].assign(z=z).iloc[np.argsort(-np.abs(z))[:5]]
    worst.insert(0, "line" if loo.index.name == "line" else "row", list(map(str, worst.index)))
    figures = (diagnostics.leave_one_out, diagnostics.errors, diagnostics.calibration)
    return {
        "error": None,
        "response": fit.training.encoder.response_name,
        "overall": calibration.summarise_errors(loo),
        "sd": loo["observed"].std(),
        "worst": worst.rename(columns={"mean": "predicted", "z": "error ÷ sd"}),
        "pictures": [*(picture(function, fit, loo=loo) for function in figures), *variograms],
    }


def convergence(subject: Subject) -> Values:
    best = accessors.single(subject.fit)
    summary, poor = best.summary().reset_index(), None
    if best.mode is None:
        poor = ~((summary["ess"] >= ENOUGH_ESS) & (summary["r_hat"] <= LARGEST_R_HAT)).to_numpy()
        summary["ess"] = summary["ess"].round()
    else:
        summary = summary.drop(columns=["ess", "r_hat"])
    names = {"lower": "2.5%", "upper": "97.5%", "ess": "ESS", "r_hat": "R-hat"}
    return {
        "method": f"{methods.label(best.sampler)} with the solver {best.solver!r} and seed "
        f"{best.seed}",
        "at_mode": best.mode is not None,
        "sizes": best.posterior.sizes,
        "ess": best.statistics.get("min_ess", np.nan),
        "r_hat": best.statistics.get("max_r_hat", np.nan),
        "enough_ess": ENOUGH_ESS,
        "largest_r_hat": LARGEST_R_HAT,
        "summary": summary.rename(columns=names),
        "poor": poor,
        "pictures": subject.pictures("traces"),
    }


def _effects_table(effects: pd.DataFrame) -> pd.DataFrame:
    def shown(value: float, quantity: str) -> str:
        if pd.isna(value):
            return "undefined"
        if quantity == "direction":
            return f"{value:+.0f}°".replace("-", "−")
        return f"×{number(value)}"

    rows = [
        (
            e.covariate,
            f"{number(e.reference, 4)} → {number(e.value, 4)}",
            e.quantity,
            shown(e.median, e.quantity),
            f"{shown(e.lower, e.quantity)} to {shown(e.upper, e.quantity)}",
        )
        for e in effects.itertuples()
    ]
    columns = ["covariate", "from → to", "quantity", "change", "95% interval"]
    return pd.DataFrame(rows, columns=columns)


def _describe(training: Any, name: str) -> tuple:
    column = training.frame[name]
    if accessors.is_category(training, name):
        return name, "", "categories", "", column.nunique()
    ends = column.quantile([0, 0.5, 1], interpolation="nearest")
    return name, *(number(value, 5) for value in ends), column.nunique()


def _rows(labels: pd.Index) -> str:
    if len(labels) == 1:
        return rows_text(labels)
    noun, more = rows_text(labels).partition(" ")[0], len(labels) - _MOST_NAMED_ROWS
    named = f"{noun} {', '.join(map(str, labels[:_MOST_NAMED_ROWS]))}"
    return f"{named} and {more:,} more" if more > 0 else named
