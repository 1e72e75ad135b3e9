"""Each component's share of the variance, and the correlations between responses."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from covreg_jax.diagnostics.accessors import Fitted, composition_of
from covreg_jax.errors import CovregError
from covreg_jax.plot import style


def shares(fit: Fitted) -> Figure:
    """Each component's share of the variance, and any correlations between responses.

    Args:
        fit: A `Fit` with groupings, further fields or several responses.

    Returns:
        A matplotlib `Figure`.
    """
    of_variance, correlations = composition_of(fit)
    if of_variance.empty:
        raise CovregError("The model has one field and no groupings, so there are no shares.")
    count = 1 if correlations.empty else 2
    height = 0.8 + 0.28 * max(len(of_variance), len(correlations))
    figure, axes = style.panels(count, count, (4.2, height))
    _intervals(axes[0], of_variance, 0, "Share of the variance")
    axes[0].xaxis.set_major_formatter(PercentFormatter(1))
    if count == 2:
        _intervals(axes[1], correlations, -1, "Correlation at one site, with the noise")
        axes[1].axvline(0, color=style.INK, lw=0.5)
    note = "Dots are posterior means, and lines 95% intervals, of what the mean's formula leaves."
    return style.finish(figure, "What the variance is made of", [note])


def _intervals(axes: Axes, table: pd.DataFrame, least: float, label: str) -> None:
    places = np.arange(len(table))
    axes.hlines(places, table["lower"], table["upper"], color=style.BLUE)
    axes.plot(table["mean"], places, "o", color=style.BLUE, ms=4, clip_on=False)
    axes.set_yticks(places, [style.brief(name) for name in table.index])
    axes.set(xlim=(least, 1), ylim=(len(table) - 0.5, -0.5), xlabel=label)
