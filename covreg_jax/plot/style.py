"""The look that all figures share. It is set on each figure, never in matplotlib's settings."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from covreg_jax.diagnostics.accessors import Fitted, single
from covreg_jax.errors import CovregError
from covreg_jax.util.atomic import replacing

# How the names begin of fonts for mathematics and other scripts, on Linux, macOS and Windows.
_FALLBACKS = (
    *("STIXGeneral", "Noto Sans CJK", "Noto Sans Devanagari", "Noto Sans Thai", "Droid Sans"),
    *("WenQuanYi", "Arial Unicode", "PingFang", "Hiragino Sans"),
    *("Microsoft YaHei", "Yu Gothic", "Malgun Gothic", "Nirmala UI", "Leelawadee"),
)

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#F0E442", "#000000")
BLUE, RED = COLOURS[:2]
INK, GREY = "#222222", "#666666"
_LETTERS_AN_INCH = 17


def cover_characters(figure: Figure) -> None:
    """matplotlib takes each glyph from the first family that has it, and warns if none does."""
    regular = {font.name for font in fontManager.ttflist if font.weight == 400}
    fallbacks = sorted(name for name in regular if name.startswith(_FALLBACKS))
    for text in figure.findobj(Text):
        if isinstance(text, Text) and not text.get_text().isascii():
            text.set_fontfamily([*text.get_fontfamily(), *fallbacks])


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def panels(
    count: int, across: int, size: tuple[float, float], **shared: Any
) -> tuple[Figure, list]:
    """A figure of `count` axes in rows of at most `across`, each about `size` inches."""
    across = min(across, count)
    down = math.ceil(count / across)
    figure = Figure((across * size[0] + 0.5, down * size[1] + 0.7), layout="constrained")
    axes = list(figure.subplots(down, across, squeeze=False, **shared).flat)
    for place in range(count, len(axes)):
        axes[place - across].xaxis.set_tick_params(labelbottom=True)
        axes[place].remove()
    for each in axes[:count]:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes[:count]


def finish(figure: Figure, title: str, notes: Iterable[str] = ()) -> Figure:
    """Add the title and the footnote, and keep every label from being read as mathematics."""
    letters = int(figure.get_figwidth() * _LETTERS_AN_INCH)
    figure.suptitle(textwrap.fill(title, int(letters * 0.65)), fontsize=11, color=INK)
    if footnote := " ".join(dict.fromkeys(filter(None, notes))):
        footnote = textwrap.fill(footnote, letters)
        figure.supxlabel(footnote, fontsize=7.5, color=GREY, x=0.015, ha="left")
        figure.set_figheight(figure.get_figheight() + 0.125 * (footnote.count("\n") + 1))
    figure.get_layout_engine().set(w_pad=0.07, h_pad=0.06)  # type: ignore[union-attr, call-arg]
    for axes in figure.axes:
        axes.tick_params(labelsize=8, length=2.5, color=GREY)
        axes.title.set_fontsize(9.5)
        for name in ("xaxis", "yaxis", "zaxis"):
            if axis := getattr(axes, name, None):
                axis.label.set_fontsize(9)
                axis.offsetText.set_fontsize(8)
        for spine in axes.spines.values():
            spine.set(linewidth=0.6, edgecolor=GREY)
    for text in figure.findobj(Text):
        if not isinstance(text, Text) or text.get_text():  # numbers are filled in when drawn
            text.set(parse_math=False, usetex=False)
    cover_characters(figure)
    return figure


def legend(figure: Figure, entries: dict[str, Any], title: str | None = None) -> None:
    """A legend to the right of the axes, for artists by their labels."""
    box = figure.legend(
        entries.values(),
        ["-"] * len(entries),
        loc="outside right center",
        title=title and brief(title, 24),
        frameon=False,
        fontsize=8,
        title_fontsize=8.5,
    )
    for text, label in zip(box.get_texts(), entries, strict=True):
        text.set_text(brief(label, 24))  # given directly, one that starts with _ could be dropped
    figure.set_figwidth(figure.get_figwidth() + 0.6 + 0.06 * min(max(map(len, entries)), 24))


def brief(text: str, width: int = 36) -> str:
    """A label on at most three lines."""
    return textwrap.fill(str(text), width, max_lines=3, placeholder="…", break_on_hyphens=False)


def number(value: Any, digits: int = 3) -> str:
    """A value as people write it: a few digits of a number, a date, or a category."""
    if isinstance(value, pd.Timestamp | np.datetime64):
        return pd.Timestamp(value).isoformat(" ", "minutes").removesuffix(" 00:00")
    if not isinstance(value, int | float | np.number):
        return str(value)
    value = float(value)
    whole = 10 ** (digits - 1) <= abs(value) < 1e12
    text = f"{value:,.0f}" if whole else f"{value + 0.0:.{digits}g}"
    return (text.replace(",", "") if abs(value) < 1e4 else text).replace("-", "−")


def few_ticks(axis: Axis, most: int = 5) -> None:
    axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 2.5, 5, 10]))


def date_ticks(axis: Axis, most: int) -> None:
    axis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=most))
    axis.set_major_formatter(ConciseDateFormatter(locator))


def log_ticks(axis: Axis, low: float, high: float) -> None:
    """Plain numbers along a logarithmic axis with these limits."""
    steps = (1, 2, 3, 5) if high / low < 15 else (1, 2, 5) if high / low < 100 else (1,)
    few_ticks(axis)
    if high / low > 6:
        axis.set_major_locator(LogLocator(subs=steps, numticks=7))
    axis.set_major_formatter(FuncFormatter(lambda value, _: number(value, 4)))
    axis.set_minor_locator(NullLocator())


def name_ticks(axes: Axes, places: Any, names: Sequence[str]) -> None:
    """Names along the x axis, slanted if they would run into each other."""
    crowded = max(map(len, names)) * len(names) > 26
    slant: Any = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axes.set_xticks(places, [brief(name, 24) for name in names], **slant)


def shown_note(most: int, count: int, things: str) -> str:
    """A footnote, if there are more things than a figure shows."""
    return f"These are {most} of {count} {things}." if count > most else ""


def selection_note(fit: Fitted) -> str:
    """A footnote for a figure of parameters, if the fit is a selection."""
    return "" if single(fit) is fit else "This shows the selection's best candidate alone."


# Without their dates, the same figure gives the same file.
_METADATA: dict[str, dict[str, Any]] = {
    "png": {},
    "pdf": {"CreationDate": None},
    "svg": {"Date": None},
}
FORMATS = tuple(_METADATA)


def save(figure: Figure, path: str | Path, *, dpi: float = 200) -> None:
    """Write a PNG, PDF or SVG file, by the path's ending. A failure leaves an earlier one whole.

    Args:
        figure: A matplotlib `Figure`.
        path: The file.
        dpi: Dots to the inch, for a PNG and for images within the others.

    Example:
        >>> cr.plot.save(cr.plot.data(fit), "data.pdf")
    """
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in FORMATS:
        raise CovregError(f"Cannot write a figure to {path}: end the name in .png, .pdf or .svg.")
    # Journals refuse Type 3 fonts, and savefig has no argument for the kind.
    settings: Any = {"pdf.fonttype": 42, "svg.hashsalt": "covreg"}
    with replacing(path) as temporary, matplotlib.rc_context(settings):
        figure.savefig(temporary, format=kind, dpi=dpi, metadata=_METADATA[kind])
