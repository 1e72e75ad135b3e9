"""Checks of fit: leave-one-out errors, their calibration by group, and residual variograms."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter

from covreg_jax.diagnostics import calibration as numbers
from covreg_jax.diagnostics.accessors import Fitted, single
from covreg_jax.diagnostics.residual_variogram import residual_variogram
from covreg_jax.errors import CovregError
from covreg_jax.inference.pareto import LARGEST_K
from covreg_jax.model.derived import distance_unit
from covreg_jax.model.saving import listed, scalars
from covreg_jax.plot import style
from covreg_jax.plot.maps.basemap import Basemap
from covreg_jax.plot.maps.facets import At, lay_out
from covreg_jax.plot.maps.figure import one_quantity
from covreg_jax.plot.maps.layers import Layer
from covreg_jax.util.names import values_text

_MOST_DOTS, _MOST_SPLITS = 5000, 6

_MOST_PANELS, _MOST_DRAWS = 18, 2000
_POSITIVE = ("sigma2", "tau2", "psi", "nu", "time_range", "dispersion", "scale", "df")

_BAND: dict[str, Any] = {"color": style.GREY, "alpha": 0.22, "lw": 0}
_MEASURES = {
    "coverage": ("Share within the 95% interval", 0.95),
    "spread": ("Size of the errors\n(above 1: too confident)", 1.0),
    "bias": ("Mean error\n(above 0: predicted too low)", 0.0),
}


def leave_one_out(fit: Fitted, *, loo: pd.DataFrame | None = None) -> Figure:
    """Each row as the others predict it: against the observation, the normal law and Pareto's k.

    Args:
        fit: A `Fit` or a `Selection`.
        loo: What `fit.loo()` gave, which saves computing it again.

    Returns:
        A matplotlib `Figure`.
    """
    loo = numbers.checked_loo(fit, loo)
    name, notes = fit.training.encoder.response_name, ["Grey bands hold 95% by chance."]
    shown = loo.sample(_MOST_DOTS, random_state=0) if len(loo) > _MOST_DOTS else loo
    if len(shown) < len(loo):
        notes.append(f"Clouds of dots show a random {len(shown):,} of {len(loo):,} rows.")
    figure, (against, scaled, quantiles, pareto) = style.panels(4, 2, (3.2, 2.6))
    dots: dict[str, Any] = {"ms": 4 if len(shown) < 1000 else 1.5, "mew": 0, "alpha": 0.7}
    dots |= {"color": style.BLUE, "rasterized": len(shown) > 1000}
    predicted, error = style.brief(f"Predicted {name}"), numbers.error_label(loo)

    against.plot(shown["mean"], shown["observed"], "o", **dots)
    against.axline((loo["mean"].mean(),) * 2, slope=1, color=style.INK, lw=0.7)
    against.set(xlabel=predicted, ylabel=style.brief(f"Observed {name}"), title="Predictions")

    scaled.axhspan(-1.96, 1.96, **_BAND)
    scaled.plot(shown["sd"], numbers.standardised_errors(shown), "o", **dots)
    scaled.set(xlabel=style.brief(f"Predictive sd of {name}"), ylabel=error, title="Errors")
    style.few_ticks(scaled.xaxis, 4)

    table = numbers.normal_quantiles(loo)
    quantiles.fill_between(table["expected"], table["lower"], table["upper"], **_BAND)
    quantiles.axline((0, 0), slope=1, color=style.INK, lw=0.7)
    quantiles.plot(table["expected"], table["observed"], "o", **dots)
    quantiles.set(xlabel="Normal quantile", ylabel="Normal score of the PIT", title="Tails")

    if np.isfinite(loo["pareto_k"]).any():
        pareto.plot(numbers.standardised_errors(shown), shown["pareto_k"], "o", **dots)
        pareto.axhline(LARGEST_K, color=style.RED, lw=0.8, ls="--")
        title = f"Influence (doubtful above {LARGEST_K})"
        pareto.set(xlabel=error, ylabel="Pareto's k", title=title)
        notes.append("A large k counts only where the draws' weights are uneven too.")
    else:
        pareto.hist(
            loo["pit"], 20, range=(0, 1), density=True, color=style.BLUE, ec="white", lw=0.5
        )
        pareto.axhline(1, color=style.INK, lw=0.7)
        pareto.set(xlabel="PIT", ylabel="Density", title="Uniformity")
    return style.finish(figure, "Leave-one-out checks", [*notes, *loo.attrs.get("notes", ())])


def errors(
    fit: Fitted, *, loo: pd.DataFrame | None = None, at: At = None, basemap: Basemap | None = None
) -> Figure:
    """A map of the leave-one-out errors in standard deviations, which should show no pattern.

    Args:
        fit: A `Fit` or a `Selection`.
        loo: What `fit.loo()` gave, which saves computing it again.
        at: The times, replicates, periods or depths to show, as in `{"day": [12, 19]}`.
        basemap: Borders, a mask, a projection and units, as a `Basemap`.

    Returns:
        A matplotlib `Figure`.
    """
    loo = numbers.checked_loo(fit, loo)
    facets = lay_out(fit.training, fit.training.frame, at, basemap)
    values = numbers.standardised_errors(loo)[facets.source_rows]
    label = "Randomised quantile residual" if "residual" in loo else "(Observed − predicted) ÷ sd"
    layer = Layer(values, label, "RdBu_r", "centred", observed=True)
    return one_quantity(facets, layer, "Leave-one-out errors", loo.attrs.get("notes", ()))


def calibration(fit: Fitted, by: Any = None, *, loo: pd.DataFrame | None = None) -> Figure:
    """Coverage, size and mean of the leave-one-out errors, by region and by covariate level.

    Args:
        fit: A `Fit` or a `Selection`.
        by: "region", a column that the model reads, a Series on the data's index, or a list of
            these. By default the region and each covariate.
        loo: What `fit.loo()` gave, which saves computing it again.

    Returns:
        A matplotlib `Figure`.
    """
    table, note = _first_splits(numbers.calibration(fit, by, loo=loo))
    # Each split has a heading's line above its levels.
    split = pd.factorize(table["by"])[0]
    places = np.arange(len(table)) + 1.4 * split + 1
    longest = min(max(table[name].str.len().max() for name in ("by", "level")), 30)
    size = (2.4 + 0.03 * longest, 0.21 * places[-1] + 0.7)
    figure, axes = style.panels(3, 3, size, sharey=True)
    for each, (measure, (title, ideal)) in zip(axes, _MEASURES.items(), strict=True):
        value, lower, upper = (table[measure + end] for end in ("", "_lower", "_upper"))
        each.barh(places, upper - lower, 0.7, lower, **_BAND)
        each.axvline(ideal, color=style.INK, lw=0.7)
        inside = ~numbers.is_outside(table, measure).to_numpy()
        each.plot(value[inside], places[inside], "o", color=style.BLUE, ms=4.5)
        each.plot(value[~inside], places[~inside], "D", color=style.RED, ms=4.5)
        each.set(title=title, ylim=(places[-1] + 0.8, -0.6))
        each.use_sticky_edges = False
        style.few_ticks(each.xaxis, 4)
    axes[0].xaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    for each in axes[1:]:
        each.set_xlabel("In predictive standard deviations")
    heads = ~table["by"].duplicated().to_numpy()
    labels = [f"{row.level[:30]} ({row.rows:,})" for row in table.itertuples()]
    axes[0].set_yticks([*(places[heads] - 1), *places], [*table["by"][heads].str[:30], *labels])
    for label in axes[0].get_yticklabels()[: heads.sum()]:
        label.set_fontweight("bold")
    for each in axes:
        each.tick_params(axis="y", left=False)
    how = (
        "Brackets count the rows. Under a right model each grey bar holds 95% by chance, so about "
        "one mark in 20 is a diamond, outside its bar."
    )
    return style.finish(figure, "Calibration of leave-one-out predictions", [how, note])


def variograms(fit: Fitted, by: Any = None) -> Figure:
    """The residuals' variogram in each region and covariate level, and what the model expects.

    Args:
        fit: A `Fit` or a `Selection`.
        by: "region", a column that the model reads, a Series on the data's index, or a list of
            these. By default the region and each covariate.

    Returns:
        A matplotlib `Figure`.
    """
    table, note = _first_splits(residual_variogram(fit, by))
    if table.empty:
        raise CovregError(
            "No group has the ten pairs of rows at like distances that a variogram needs. "
            "Fit more rows, or choose larger groups."
        )
    splits = [
        list(part.groupby("level", sort=False)) for _, part in table.groupby("by", sort=False)
    ]
    across = max(map(len, splits))
    size = (max(2.15, 4.5 / across), 1.8)
    figure, axes = style.panels(len(splits) * across, across, size, sharex="row", sharey="row")
    for row, levels in enumerate(splits):
        here = axes[row * across : (row + 1) * across]
        for each, (_, part) in zip(here, levels, strict=False):
            _variogram(each, part)
            each.set_xlabel(style.brief(f"Distance ({distance_unit(fit.training)})", 26))
        for each in here[len(levels) :]:
            each.remove()
        here[0].set(ylabel="Semivariance", xlim=(0, None), ylim=(0, None))
    notes = [
        f"Dots are of the residuals of {fit.training.encoder.response_name}"
        f"{', where above zero,' * fit.model.distribution.hurdle} from the mean's "
        "formula. The line is what the model expects of the same pairs, and the band holds 95% of "
        "data sets simulated from it. Brackets count the rows used, a sample if they are many.",
        note,
        style.selection_note(fit),
    ]
    return style.finish(figure, "Residual variograms", notes)


def _variogram(axes: Axes, part: pd.DataFrame) -> None:
    axes.fill_between(part["distance"], part["lower"], part["upper"], **_BAND)
    axes.plot(part["distance"], part["expected"], color=style.INK, lw=1)
    axes.plot(part["distance"], part["observed"], "o", color=style.BLUE, ms=4)
    if len(part) == 1:  # a band needs two distances
        axes.vlines(part["distance"], part["lower"], part["upper"], style.GREY, alpha=0.22, lw=8)
        axes.plot(part["distance"], part["expected"], "_", color=style.INK, ms=8)
    first = part.iloc[0]
    axes.set_title(
        f"{style.brief(first['by'], 24)}\n{style.brief(first['level'], 24)} ({first['rows']:,})"
    )
    style.few_ticks(axes.xaxis, 4)


def _first_splits(table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    names = table["by"].unique()
    note = style.shown_note(_MOST_SPLITS, len(names), "splits")
    return table[table["by"].isin(names[:_MOST_SPLITS])], note


def traces(fit: Fitted, parameters: Sequence[str] | None = None) -> Figure:
    """Each chain's path. MAP's draws have no path, so their histograms are drawn.

    Args:
        fit: A `Fit` or a `Selection`.
        parameters: Names such as "sigma2", "gamma" or "beta[Intercept]". By default all.

    Returns:
        A matplotlib `Figure`.
    """
    best = single(fit)
    summary, draws = best.summary(), dict(scalars(listed(best.training, best.posterior)))
    names, notes = _chosen(list(draws), parameters), [style.selection_note(fit)]
    if len(names) > _MOST_PANELS:
        worst = summary.loc[names, "ess"].sort_values(na_position="first", kind="stable").index
        which = "with the smallest ESS" if best.mode is None else "that come first"
        notes.append(f"These are the {_MOST_PANELS} of {len(names)} parameters {which}.")
        names = [name for name in names if name in worst[:_MOST_PANELS]]
    figure, axes = style.panels(len(names), 3, (2.7, 1.5), sharex=best.mode is None)
    for each, name in zip(axes, names, strict=True):
        each.set_title(style.brief(name, 32))
        low, high = draws[name].min(), draws[name].max()
        wide = name.startswith(_POSITIVE) and 0 < 30 * low < high < np.inf
        if best.mode is None:
            notes.append(_trace(each, draws[name], wide))
            ess, r_hat = summary.loc[name, ["ess", "r_hat"]]
            each.set_title(f"{each.get_title()}\nESS {ess:,.0f}, R-hat {r_hat:.3f}")
        else:
            _histogram(each, draws[name].ravel(), wide)
    if best.mode is not None:
        notes.append("There are no chains to judge, and the draws are approximate.")
        return style.finish(figure, "Draws around the mode", notes)
    for each in axes[-3:]:
        each.set_xlabel("Draw after warm-up")
    chains = range(min(best.posterior.sizes["chain"], len(style.COLOURS)))
    style.legend(figure, {f"{k}": Line2D([], [], color=style.colour(k)) for k in chains}, "Chain")
    return style.finish(figure, "Traces", notes)


def _chosen(names: list[str], wanted: Sequence[str] | None) -> list[str]:
    if wanted is None:
        return names
    wanted = [wanted] if isinstance(wanted, str) else list(wanted)
    known = {*names, *(name.partition("[")[0] for name in names)}
    if not wanted or not known.issuperset(wanted):
        raise CovregError(f"Choose parameters from {values_text(names, 30)}, not {wanted}.")
    return [name for name in names if name in wanted or name.partition("[")[0] in wanted]


def _trace(axes: Axes, chains: np.ndarray, logarithmic: bool) -> str:
    step = -(-chains.shape[1] // _MOST_DRAWS)
    for k, chain in enumerate(chains):
        draws = np.arange(len(chain))[::step]
        axes.plot(draws, chain[::step], color=style.colour(k), lw=0.4, alpha=0.75, rasterized=True)
    axes.margins(x=0)
    if logarithmic:
        axes.set_yscale("log")
        style.log_ticks(axes.yaxis, chains.min(), chains.max())
    return f"One draw in {step} is shown." if step > 1 else ""


def _histogram(axes: Axes, draws: np.ndarray, logarithmic: bool) -> None:
    draws = draws[np.isfinite(draws)]
    if logarithmic:
        axes.hist(draws, list(np.geomspace(draws.min(), draws.max(), 31)), color=style.BLUE)
        axes.set_xscale("log")
        style.log_ticks(axes.xaxis, draws.min(), draws.max())
    else:
        axes.hist(draws, 30, color=style.BLUE)
        style.few_ticks(axes.xaxis, 4)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
