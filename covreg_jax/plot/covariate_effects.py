"""How the mean and the covariance follow each covariate."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from covreg_jax.diagnostics.accessors import Fitted, is_category, response_label, single
from covreg_jax.diagnostics.covariate_effects import effect_curves, has_units, multiplies
from covreg_jax.errors import CovregError
from covreg_jax.model.derived import distance_unit, in_degrees
from covreg_jax.model.fit import Fit
from covreg_jax.plot import style

_MOST_PANELS, _MOST_IN_RUG, _MOST_LABELS = 24, 300, 12


def effects(fit: Fitted, *, relative: bool = True, of: str | None = None) -> Figure:
    """The response, variance, range and direction against each covariate, with intervals.

    Args:
        fit: A `Fit` or a `Selection`.
        relative: Draw each quantity's change from that at the covariate's typical value.
        of: "mean" or "covariance", for that alone.

    Returns:
        A matplotlib `Figure`.
    """
    best, curves = single(fit), effect_curves(fit, relative=relative)
    if of not in (None, "mean", "covariance"):
        raise CovregError(f'of is "mean" or "covariance", not {of!r}.')
    if (curves["quantity"] == "response").any():
        curves = curves[curves["quantity"] != "mean"].replace({"quantity": {"response": "mean"}})
    if of is not None:
        curves = curves[(curves["quantity"] == "mean") == (of == "mean")]
    if curves.empty:
        raise CovregError(f"No covariate changes this fit's {of or 'model'}, so it has no effects.")
    parts = list(curves.groupby(["covariate", "quantity"], sort=False))
    parts.sort(key=lambda part: part[0][1] != "mean")
    notes = [
        "Posterior medians and 95% intervals, with other covariates at their median or commonest "
        "level. Ticks mark the data.",
        style.shown_note(_MOST_PANELS, len(parts), "effects"),
        style.selection_note(fit),
    ]
    parts = parts[:_MOST_PANELS]
    across = 2 if len(parts) == 4 else 3 if len(parts) in (3, 5, 6, 9) else 4
    figure, axes = style.panels(
        len(parts),
        across,
        (2.4, 2.0) if len(parts) > 4 or across == 3 == len(parts) else (3.2, 2.3),
    )
    for each, ((name, quantity), curve) in zip(axes, parts, strict=True):
        (_levels if is_category(best.training, name) else _curve)(
            each, curve, best.training.frame[name]
        )
        label = _label(best, quantity)
        if relative and has_units(quantity):
            label = f"{quantity[0].upper()}{quantity[1:]} ÷ typical"
            each.axhline(1, color=style.GREY, lw=0.6, ls=":")
        if relative and quantity == "mean":
            label = f"{label} {'÷' if multiplies(best) else '−'} typical"
            each.axhline(float(multiplies(best)), color=style.GREY, lw=0.6, ls=":")
        each.set(xlabel=style.brief(name, 28), ylabel=style.brief(label, 26))
        low, high = curve["lower"].min(), curve["upper"].max()
        if quantity == "direction":
            each.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 1.5, 3, 4.5, 9, 10]))
            each.yaxis.set_major_formatter(FuncFormatter(lambda angle, _: f"{angle % 180:g}°"))
        elif 0 < low < high < np.inf and (quantity != "mean" or multiplies(best)):
            each.set_yscale("log")
            style.log_ticks(each.yaxis, low, high)
    changed = dict.fromkeys("mean" if key[1] == "mean" else "covariance" for key, _ in parts)
    return style.finish(
        figure, f"What each covariate does to the {' and the '.join(changed)}", notes
    )


def _label(fit: Fit, quantity: str) -> str:
    if quantity == "direction":
        start = "east" if in_degrees(fit.training) else fit.model.coords[0]
        return f"Long axis, anticlockwise from {start}"
    if quantity.startswith("range"):
        return f"R{quantity[1:]} ({distance_unit(fit.training)})"
    if quantity == "mean":
        return response_label(fit.training)
    if quantity in ("variance", "nugget"):
        return f"{quantity.capitalize()} of {fit.training.field_scale}"
    return "Long axis ÷ short axis" if quantity == "elongation" else quantity.capitalize()


def _curve(axes: Axes, curve: pd.DataFrame, column: pd.Series) -> None:
    values = curve["value"].astype(column.dtype).to_numpy()
    axes.fill_between(values, curve["lower"], curve["upper"], color=style.BLUE, alpha=0.2, lw=0)
    axes.plot(values, curve["median"], color=style.BLUE)
    rug = np.sort(column.to_numpy())[:: -(-len(column) // _MOST_IN_RUG)]
    look: dict[str, Any] = {"color": style.INK, "ms": 6, "mew": 0.4, "alpha": 0.6}
    axes.plot(rug, np.full(len(rug), 0.02), "|", transform=axes.get_xaxis_transform(), **look)
    axes.margins(y=0.08)
    if column.dtype.kind == "M":
        style.date_ticks(axes.xaxis, 5)
    else:
        style.few_ticks(axes.xaxis, 4)


def _levels(axes: Axes, curve: pd.DataFrame, _: pd.Series) -> None:
    places, step = np.arange(len(curve)), -(-len(curve) // _MOST_LABELS)
    axes.vlines(places, curve["lower"], curve["upper"], color=style.BLUE)
    axes.plot(places, curve["median"], "o", color=style.BLUE, ms=4)
    axes.set_xlim(-0.5, len(curve) - 0.5)
    style.name_ticks(axes, places[::step], [style.number(v, 10) for v in curve["value"][::step]])
