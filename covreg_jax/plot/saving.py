"""Writing a figure to a file."""

from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from covreg_jax.errors import CovregError
from covreg_jax.util.atomic import replacing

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
