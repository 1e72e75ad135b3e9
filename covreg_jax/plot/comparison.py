"""Models' scores over holdouts."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from covreg_jax.errors import CovregError
from covreg_jax.plot import style
from covreg_jax.util.names import values_text
from covreg_jax.validation.comparison import win_counts

_LABELS = {
    "mspe": "Mean squared error\n(lower is better)",
    "mae": "Mean absolute error\n(lower is better)",
    "crps": "CRPS\n(lower is better)",
    "crps_per_draw": "CRPS per draw\n(lower is better)",
    "log_score": "Log score\n(higher is better)",
    "log_density": "Mean log density\n(higher is better)",
    "coverage": "Coverage\n(0.95 is best)",
    "interval": "Interval score\n(lower is better)",
}


def scores(table: pd.DataFrame, which: Sequence[str] = ("mspe", "crps", "log_score")) -> Figure:
    """Boxplots of `cr.cross_validate`'s scores, and below them how often each model is the best.

    Args:
        table: What `cr.cross_validate` gave.
        which: The names of the scores to draw.

    Returns:
        A matplotlib `Figure`.
    """
    wins, which = win_counts(table), [which] if isinstance(which, str) else list(which)
    if not which or not set(which) <= set(wins.columns):
        raise CovregError(f"Choose scores from {values_text(list(wins), 10)}, not {which}.")
    names, count = list(wins.index), len(which)
    size = (max(0.7 * len(names) + 0.5, 2.3, 4 / count), 2.1)
    figure, axes = style.panels(2 * count, count, size, sharex=True, height_ratios=[2, 1])
    colours = [style.colour(k) for k in range(len(names))]
    for score, above, below in zip(which, axes[:count], axes[count:], strict=True):
        for k, name in enumerate(names):
            _box(above, k, table.loc[table["model"] == name, score].dropna().to_numpy(), colours[k])
        above.set_title(_LABELS[score])
        bars = below.bar(range(len(names)), wins[score], 0.6, color=colours)
        below.bar_label(bars, [f"{won:.3g}" for won in wins[score]], fontsize=8, padding=1)
        below.set_ylim(0, 1.25 * max(wins[which].max(axis=None), 1))
        below.yaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 5, 10]))
        style.name_ticks(below, range(len(names)), list(map(str, names)))
    axes[0].set_ylabel("Score in each holdout")
    axes[count].set_ylabel("Holdouts won")
    notes = ["Boxes span the quartiles. A tie is shared."]
    if failed := int(table[which].isna().any(axis=1).sum()):
        notes.append(f"Fits with no score: {failed}. Their holdouts count for no model's wins.")
    return style.finish(figure, f"Scores over {table['holdout'].nunique():,} holdouts", notes)


def _box(axes: Axes, place: int, values: np.ndarray, colour: str) -> None:
    axes.boxplot(
        values,
        positions=[place],
        widths=0.6,
        patch_artist=True,
        showfliers=False,
        showcaps=False,
        manage_ticks=False,
        boxprops={"facecolor": colour + "40", "edgecolor": colour},
        whiskerprops={"color": colour},
        medianprops={"color": style.INK, "linewidth": 1.4},
    )
    axes.plot(place + np.linspace(-0.18, 0.18, len(values)), values, ".", color=colour, ms=3.5)
