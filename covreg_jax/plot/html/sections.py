"""What each part of the report shows: plain values, for the template of the same name."""

from typing import Any

import numpy as np
import pandas as pd

from covreg_jax.components.custom import describe, name_of
from covreg_jax.diagnostics import accessors, calibration
from covreg_jax.errors import CovregError
from covreg_jax.inference.convergence import ENOUGH_ESS, LARGEST_R_HAT
from covreg_jax.model import methods
from covreg_jax.model.derived import distance_unit
from covreg_jax.model.fit import Fit
from covreg_jax.model.specification import Specification
from covreg_jax.model.training import Training
from covreg_jax.plot.html.rendering import Values
from covreg_jax.plot.html.subject import Subject
from covreg_jax.plot.html.wording import plain
from covreg_jax.plot.html.worries import totals_are_off, verdict
from covreg_jax.plot.maps.predictions import sd_map
from covreg_jax.plot.style import number
from covreg_jax.selection.result import Selection
from covreg_jax.util.names import rows_text

_MOST_NAMED_ROWS = 50


def _variation(fit: Fit) -> dict[str, Any]:
    """The summary's rows on how much the learned terms vary each part of the covariance."""
    rows = fit.summary().to_dict("index").items()
    return {
        str(n)[len("variation[") : -1]: row for n, row in rows if str(n).startswith("variation[")
    }


def data(subject: Subject) -> Values:
    training = subject.fit.training
    columns = ["column", "least", "median", "greatest", "distinct values"]
    return {
        "used": len(training.table),
        "left_out": [
            {"count": len(rows), "why": why, "rows": _rows(rows)} for why, rows in training.left_out
        ],
        "columns": pd.DataFrame([_describe(training, n) for n in training.table], columns=columns),
        "pictures": subject.pictures("overview"),
    }


def selection(subject: Subject) -> Values:
    fit = subject.fit
    assert isinstance(fit, Selection)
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
        "predictor": best.training.field_scale,
        "components": {
            name_of(each): describe(each).replace("=", " ") for each in best.model.components
        },
        "family": best.model.distribution,
        "stationary": accessors.is_stationary(best.model),
        "terms": {role: _terms(best.model, role) for role in columns.formulas},
        "learned": best.model.learned_roles,
        "has_intercept": best.scaled.beta.size > 0,
        "unit": distance_unit(best.training),
        "priors": [
            f"{k}: {v}".replace("=", " ")
            for k, v in priors.items()
            if v is not None and k != "base"
        ],
    }


def _terms(model: Specification, role: str) -> tuple[str, ...]:
    formula, function = model.columns.formula(role), model.functions.get(role)
    return (repr(function),) if function else formula.terms + ("surface()",) * formula.surface


def components(subject: Subject) -> Values:
    shares, correlations = accessors.composition_of(subject.fit)
    ends = {"lower": "2.5%", "upper": "97.5%"}
    return {
        "response": subject.fit.training.encoder.response_name,
        "shares": shares.rename(columns=ends).reset_index(names="component"),
        "correlations": correlations.rename(columns=ends).reset_index(names="responses"),
        "pictures": subject.pictures("shares"),
        "maps": subject.pictures("parts", draws=subject.map_draws),
    }


def covariance(subject: Subject) -> Values:
    fit, found, best = subject.fit, subject.effects, subject.best
    columns, clear = best.model.columns, found[found["clear"].astype(bool)]
    factors = [f for r in columns.formulas if r != "mean" for f in columns.formula(r).factors]
    ranges = best.ranges().rename(columns={"lower": "2.5%", "upper": "97.5%"})
    # Only a selection has the stationary model at hand. The report fits nothing.
    at_hand = any(accessors.is_stationary(each.model) for _, each in fit.components)
    return {
        "predictor": fit.training.field_scale,
        "ranges": best.ranges().to_dict("index"),
        "range_table": ranges.rename(index=lambda name: name.replace("_", " ")).reset_index(),
        "range_doubt": best.range_doubt,
        "has_fields": bool(best.model.fields or best.model.components),
        "stationary": accessors.is_stationary(best.model) and not best.model.components,
        "follows_place": bool(columns.surfaces) or any(f.basis == "spatial" for f in factors),
        "variation": _variation(best),
        "differences": list(clear[clear["quantity"] == "difference"].itertuples()),
        "changes": clear[clear["quantity"] != "difference"]
        .groupby("covariate", sort=False)["quantity"]
        .unique()
        .to_dict(),
        "marked": list(found["clear"]),
        "table": _effects_table(found),
        "pictures": [
            *(subject.pictures("effects", of="covariance") if len(found) else []),
            *subject.pictures("variance", "nugget", "smoothness", "ranges", "ellipses"),
            *subject.pictures("correlation", stationary=at_hand),
        ],
    }


def maps(subject: Subject) -> Values:
    return {"draws": subject.map_draws, "pictures": [subject.shown(sd_map)]}


def checks(subject: Subject) -> Values:
    fit, loo, variograms = subject.fit, subject.loo, subject.pictures("variograms")
    if isinstance(loo, CovregError):
        return {"error": str(loo), "pictures": variograms}
    z = calibration.standardised_errors(loo)
    worst = loo[["observed", "mean", "sd"]].assign(z=z).iloc[np.argsort(-np.abs(z))[:5]]
    worst.insert(0, "line" if loo.index.name == "line" else "row", list(map(str, worst.index)))
    pictures = subject.pictures("leave_one_out", "errors", "calibration", loo=loo)
    return {
        "error": None,
        "response": fit.training.encoder.response_name,
        "verdict": verdict(subject),
        "overall": calibration.summarise_errors(loo),
        "tie": fit.tie,
        "totals_off": totals_are_off(subject),
        "sd": loo["observed"].std(),
        "totals": subject.totals,
        "totalled": getattr(calibration.own_scale(fit), "name", fit.training.encoder.response_name),
        "randomised": "residual" in loo,
        "worst": worst.rename(
            columns={"mean": "predicted", "z": calibration.error_label(loo).lower()}
        ),
        "pictures": [*pictures, *variograms],
    }


def convergence(subject: Subject) -> Values:
    best = accessors.single(subject.fit)
    summary, poor, short = best.summary().reset_index(), None, "stopped_short" in best.statistics
    if best.mode is None:
        poor = ~((summary["ess"] >= ENOUGH_ESS) & (summary["r_hat"] <= LARGEST_R_HAT)).to_numpy()
        summary["ess"] = summary["ess"].round()
    else:
        summary = summary.drop(columns=["ess", "r_hat"])
    names = {"lower": "2.5%", "upper": "97.5%", "ess": "ESS", "r_hat": "R-hat"}
    return {
        "method": plain(
            f"{methods.label(best.sampler)} with cr.{best.solver!r} and seed {best.seed}"
        ),
        "at_mode": best.mode is not None,
        "stopped_short": short,
        "sizes": best.posterior.sizes,
        "ess": best.statistics.get("min_ess", np.nan),
        "r_hat": best.statistics.get("max_r_hat", np.nan),
        "enough_ess": ENOUGH_ESS,
        "largest_r_hat": LARGEST_R_HAT,
        "summary": summary.rename(columns=names),
        "poor": None if short else poor,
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


def _describe(training: Training, name: str) -> tuple:
    column = training.table[name]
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
