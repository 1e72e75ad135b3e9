"""The draws of each parameter."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from covreg_jax.diagnostics.accessors import Fitted, single
from covreg_jax.errors import CovregError
from covreg_jax.model.parameter_names import scalars
from covreg_jax.plot import style
from covreg_jax.util.names import values_text

_MOST_PANELS, _MOST_DRAWS = 18, 2000
_POSITIVE = ("sigma2", "tau2", "psi", "nu", "time_range", "dispersion", "scale", "df")


def traces(fit: Fitted, parameters: Sequence[str] | None = None) -> Figure:
    """Each chain's path. MAP's draws have no path, so their histograms are drawn.

    Args:
        fit: A `Fit` or a `Selection`.
        parameters: Names such as "sigma2", "gamma" or "beta[Intercept]". By default all.

    Returns:
        A matplotlib `Figure`.
    """
    best = single(fit)
    summary, draws = best.summary(), dict(scalars(best.posterior))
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
        notes.append("MAP has no chains to judge, and its draws are approximate.")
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
