"""The parts of the report. Each gives its markup piece by piece."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from covreg_jax.diagnostics import accessors, calibration
from covreg_jax.diagnostics.covariate_effects import covariate_effects
from covreg_jax.errors import CovregError
from covreg_jax.inference.mcmc.convergence import ENOUGH_ESS, LARGEST_R_HAT
from covreg_jax.inference.pareto import LARGEST_K
from covreg_jax.model import methods
from covreg_jax.plot import diagnostics
from covreg_jax.plot.html import text
from covreg_jax.plot.html.markup import Html, bullets, picture, table, tag
from covreg_jax.plot.maps import correlations
from covreg_jax.plot.maps.predictions import predicted
from covreg_jax.plot.registry import FIGURES, suitable
from covreg_jax.plot.style import number
from covreg_jax.util.names import count_text, rows_text

_MOST_NAMED_ROWS, _MOST_SENTENCES = 50, 12


def data(fit: Any, grid: Any) -> Iterator[Html]:
    training = fit.training
    frame, left_out = training.frame, training.left_out
    dropped = sum(len(rows) for _, rows in left_out)
    rest = f"left out {dropped:,}:" if dropped else "left out none."
    yield tag("p", f"The fit used {count_text(len(frame), 'row')}, and {rest}")
    yield bullets(f"{count_text(len(r), 'row')} where {why}: {_rows(r)}." for why, r in left_out)
    columns = ["column", "least", "median", "greatest", "distinct values"]
    yield table(pd.DataFrame([_describe(training, name) for name in frame], columns=columns))
    yield from _figures(fit, grid, None, "overview")


def selection(fit: Any, _: Any) -> Iterator[Html]:
    yield tag("p", tag("strong", fit.verdict))
    yield tag("h3", "Terms")
    yield table(fit.terms.reset_index(drop=not any(fit.terms.index.names)))
    yield tag("h3", "Candidates")
    mixed = np.arange(len(fit.table)) < len(fit.components)
    candidates = fit.table.reset_index(names="row")
    order = dict.fromkeys(["row", "weight", *candidates])  # a narrow page hides the last columns
    yield table(candidates[list(order)].rename(columns=lambda name: name.replace("_", " ")), mixed)
    yield tag(
        "p",
        "Predictions and leave-one-out checks mix the candidates in bold. The model in "
        "words, the effects, the parameters and the maps of the covariance are those of the best "
        "candidate, and their intervals do not allow for its having been chosen.",
    )


def model(fit: Any, _: Any) -> Iterator[Html]:
    yield bullets(text.model_in_words(accessors.single(fit)))


def effects(fit: Any, grid: Any) -> Iterator[Html]:
    found, best = covariate_effects(fit, difference=True), accessors.single(fit)
    model, caveat = best.model, best.range_doubt
    yield tag(
        "p",
        "At a typical site, with 95% intervals. The difference is the root mean square between "
        "two observations that lie the sites' typical spacing apart.",
    )
    yield table(best.ranges().reset_index().rename(columns={"lower": "2.5%", "upper": "97.5%"}))
    if caveat:
        yield bullets([caveat], class_="doubts")
    if accessors.is_stationary(model):
        yield tag("p", "The covariance is the same everywhere: no covariate changes it.")
    formulas = [model.columns.formula(role) for role in model.columns.formulas if role != "mean"]
    if any(factor.basis == "spatial" for formula in formulas for factor in formula.factors):
        yield tag("p", "The covariance varies smoothly with place itself, which the maps show.")
    if found.empty:
        return
    if caveat:
        found["clear"] &= ~found["quantity"].str.startswith(("variance", "range"))
        yield tag("p", "So no change in the variance or the range alone counts as clear here.")
    clear = found[found["clear"]]
    yield tag(
        "p",
        "Each covariate is moved from its median to its 10th and 90th percentile, or from its "
        "commonest level to each other one, while the others stay typical. ",
        f"Clear changes, in bold: {len(clear)} of {len(found)}.",
    )
    yield bullets(map(text.effect_in_words, clear[:_MOST_SENTENCES].itertuples()))
    yield table(text.effects_table(found), found["clear"])
    yield tag(
        "p",
        "The range is the geometric mean of those along the kernel's axes, and the elongation is "
        "the longest over the shortest. A positive turn is anticlockwise. A change is clear if its "
        "95% interval excludes ×1, or for a turn excludes 0° and is under 90° wide.",
        class_="aside",
    )
    yield from _figures(fit, grid, None, "effects")


def maps(fit: Any, grid: Any) -> Iterator[Html]:
    sheet, predictions = predicted(fit, grid, None, None)
    if grid is None and sheet.panels[0].lattice is None and not sheet.plane.is_line:
        yield tag("p", "No grid was given, so these show the fitted sites alone.")
    yield from _figures(fit, sheet.frame, predictions, "mean", "uncertainty")
    if sheet.notes:
        yield tag("p", " ".join(dict.fromkeys(sheet.notes)), class_="aside")
    names = ("variance", "nugget", "smoothness", "ranges", "ellipses")
    yield from _figures(fit, grid, None, *names)
    # Only a selection has the stationary model at hand. The report fits nothing.
    at_hand = any(accessors.is_stationary(each.model) for _, each in fit.components)
    yield _picture(correlations.correlation, fit, grid, stationary=at_hand)


def checking(fit: Any, grid: Any) -> Iterator[Html]:
    try:
        loo = fit.loo()
    except CovregError as error:
        yield bullets([f"There are no leave-one-out checks. {error}"], class_="doubts")
    else:
        yield from _errors(loo, fit.training.encoder.response_name)
        for function in (diagnostics.leave_one_out, diagnostics.errors, diagnostics.calibration):
            yield _picture(function, fit, loo=loo)
    yield from _figures(fit, grid, None, "variograms")


def convergence(fit: Any, grid: Any) -> Iterator[Html]:
    best = accessors.single(fit)
    summary, sizes = best.summary().reset_index(), best.posterior.sizes
    method = f"{methods.label(best.sampler)} with the solver {best.solver!r} and seed {best.seed}"
    poor = None
    if best.mode is None:
        poor = ~((summary["ess"] >= ENOUGH_ESS) & (summary["r_hat"] <= LARGEST_R_HAT))
        ess, r_hat = (best.statistics.get(name, np.nan) for name in ("min_ess", "max_r_hat"))
        converged = ess >= ENOUGH_ESS and r_hat <= LARGEST_R_HAT
        yield tag(
            "p",
            f"{method} gave {count_text(sizes['chain'], 'chain')} of {sizes['draw']:,} draws. ",
            tag("strong", f"They have {'' if converged else 'not '}converged"),
            f": the smallest effective sample size is {ess:,.0f} and the largest R-hat "
            f"{r_hat:.3f}, where at least {ENOUGH_ESS} and at most {LARGEST_R_HAT} are wanted.",
        )
        summary["ess"] = summary["ess"].round()
    else:
        yield tag(
            "p",
            f"{method} gave the mode, and {best.size:,} draws from an approximation around "
            "it. They have no effective sample size or R-hat, and their intervals are approximate.",
        )
        summary = summary.drop(columns=["ess", "r_hat"])
    names = {"lower": "2.5%", "upper": "97.5%", "ess": "ESS", "r_hat": "R-hat"}
    yield table(summary.rename(columns=names), poor)
    yield from _figures(fit, grid, None, "traces")


def _errors(loo: pd.DataFrame, name: str) -> Iterator[Html]:
    found = calibration.summarise_errors(loo)
    yield tag(
        "p",
        "Each row is predicted from the others. On the scale of ",
        tag("code", name),
        f" the root mean squared error is {number(found['rmse'])}, where the values' own standard "
        f"deviation is {number(loo['observed'].std())}, and the mean CRPS is "
        f"{number(found['crps'])}. The 95% intervals hold {found['coverage']:.1%} of the rows; "
        f"chance alone gives from {found['coverage_lower']:.1%} to {found['coverage_upper']:.1%}.",
    )
    if count := int((loo["pareto_k"] > LARGEST_K).sum()):
        yield tag("p", f"Pareto's k is above {LARGEST_K} in {count_text(count, 'row')}.")
    z = calibration.standardised_errors(loo)
    worst = loo[["observed", "mean", "sd"]].assign(z=z).iloc[np.argsort(-np.abs(z))[:5]]
    worst.insert(0, "line" if loo.index.name == "line" else "row", list(map(str, worst.index)))
    yield tag("p", "These rows are the most surprising:")
    yield table(worst.rename(columns={"mean": "predicted", "z": "error ÷ sd"}))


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
    named = ", ".join(map(str, labels[:_MOST_NAMED_ROWS]))
    return f"{noun} {named}" + f" and {more:,} more" * (more > 0)


def _figures(fit: Any, grid: Any, predictions: Any, *names: str) -> Iterator[Html]:
    for name in filter(suitable(fit).__contains__, names):
        yield _picture(FIGURES[name], fit, grid, predictions)


def _picture(function: Callable[..., Figure], *arguments: Any, **options: Any) -> Html:
    try:
        return picture(function(*arguments, **options))
    except CovregError as error:
        return tag("p", f"One figure is left out. {error}", class_="aside")
