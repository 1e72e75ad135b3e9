"""The benchmark's results, their tables and their plot."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from matplotlib import figure
from matplotlib.axes import Axes

_CURVES_HEIGHT, _ROW_HEIGHT, _MARGINS = 4.0, 0.22, 1.0  # inches


@dataclass(frozen=True)
class Figure:
    """One quantity, with a value from each repeat."""

    name: str
    unit: str
    values: Sequence[float]
    n: int | None = None
    compile_seconds: float | None = None
    memory_mb: float | None = None

    @property
    def median(self) -> float:
        return float(np.median(self.values))

    def to_dict(self) -> dict[str, Any]:
        known = {name: value for name, value in asdict(self).items() if value is not None}
        return known | {"values": [float(value) for value in self.values], "median": self.median}

    def cells(self) -> dict[str, str]:
        low, high = map(_rounded, (min(self.values), max(self.values)))
        return {
            "Figure": self.name,
            "n": "" if self.n is None else f"{self.n:,}",
            "Median": _rounded(self.median),
            "Unit": self.unit,
            "Range": f"{low} to {high}" if len(self.values) > 1 else "",
            "Repeats": str(len(self.values)) if len(self.values) > 1 else "",
            "Per second": _rounded(1000 / self.median) if self.unit == "ms" else "",
            "Compile, s": _rounded(self.compile_seconds),
            "Peak MB": _rounded(self.memory_mb),
        }


def ratio(name: str, above: Figure, below: Figure) -> Figure:
    """Repeat by repeat, so that a slow spell of the machine cancels."""
    return Figure(name, "×", np.divide(above.values, below.values).tolist(), above.n)


@dataclass
class Section:
    figures: list[Figure] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    error: str | None = None
    seconds: float = 0.0

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"figures": [figure.to_dict() for figure in self.figures]}

    def paragraphs(self) -> list[str]:
        parts = [" ".join(self.notes), markdown_table(self.figures)]
        return [part for part in (*parts, self.error and f"Failed. {self.error}") if part]


def markdown_table(figures: Sequence[Figure]) -> str:
    return aligned_table([figure.cells() for figure in figures], texts=("Figure", "Unit"))


def aligned_table(rows: Sequence[dict[str, str]], texts: Sequence[str]) -> str:
    """Markdown that also reads well in a terminal. Empty columns are left out."""
    columns = []
    for title in rows[0] if rows else ():
        if any(cells := [row[title] for row in rows]):
            width = max(3, *map(len, (title, *cells)))
            is_text = title in texts
            lines = (title, "-" * (width - 1) + ("-" if is_text else ":"), *cells)
            columns.append([text.ljust(width) if is_text else text.rjust(width) for text in lines])
    return "\n".join(f"| {' | '.join(line)} |" for line in zip(*columns, strict=True))


def _rounded(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def draw(sections: dict[str, Sequence[Figure]]) -> figure.Figure:
    """Each section shows the figures that have the same unit as its first."""
    shown = {
        title: [f for f in figures if f.unit == figures[0].unit]
        for title, figures in sections.items()
        if figures
    }
    heights = [
        _CURVES_HEIGHT if _follows_size(figures) else _MARGINS + _ROW_HEIGHT * len(figures)
        for figures in shown.values()
    ]
    page = figure.Figure((9, sum(heights) or 1), dpi=110, layout="constrained")
    if not shown:
        page.suptitle("Nothing was measured")
        return page
    panels = page.subfigures(len(shown), squeeze=False, height_ratios=heights)[:, 0]
    for panel, (title, figures) in zip(panels, shown.items(), strict=True):
        panel.suptitle(title)
        (_curves if _follows_size(figures) else _bars)(panel.subplots(), figures)
    return page


def _follows_size(figures: Sequence[Figure]) -> bool:
    return len({f.n for f in figures}) > 1


def _curves(axes: Axes, figures: Sequence[Figure]) -> None:
    for name in dict.fromkeys(f.name for f in figures):
        sizes = np.array([f.n for f in figures if f.name == name])
        low, middle, high = 1000 / _spans([f for f in figures if f.name == name])
        style = "o-" if name.startswith("covreg") else "s--"
        (line,) = axes.loglog(sizes, middle, style, label=name, markersize=4)
        axes.fill_between(sizes, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ticks = sorted({f.n for f in figures if f.n})
    axes.set_xticks(ticks, [f"{n:,}" for n in ticks])
    axes.set_xticks([], minor=True)
    axes.set(xlabel="Sites", ylabel="Evaluations per second")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize="small")


def _bars(axes: Axes, figures: Sequence[Figure]) -> None:
    low, middle, high = _spans(figures)
    colours = ["C0" if f.name.startswith("covreg") else "0.6" for f in figures]
    axes.barh([f.name for f in figures], middle, xerr=[middle - low, high - middle], color=colours)
    axes.invert_yaxis()
    axes.set_xlabel(figures[0].unit)
    axes.tick_params(axis="y", labelsize="small")


def _spans(figures: Sequence[Figure]) -> np.ndarray:
    return np.array([(min(f.values), f.median, max(f.values)) for f in figures]).T
