"""The benchmark's results, and their tables."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np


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
