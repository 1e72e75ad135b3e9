"""The report: one HTML page that needs no other file."""

import warnings
from pathlib import Path
from typing import Any

from covreg_jax import __version__
from covreg_jax.diagnostics.accessors import single
from covreg_jax.errors import CovregWarning, warn
from covreg_jax.plot.html import sections
from covreg_jax.plot.html.rendering import render
from covreg_jax.runtime.jobs import Progress
from covreg_jax.util.atomic import check_writable, replacing

# Each function fills the template of its own name.
_SECTIONS = {
    "Data": sections.data,
    "Selection": sections.selection,
    "Model": sections.model,
    "What the covariates do": sections.effects,
    "Maps": sections.maps,
    "Checks of fit": sections.checks,
    "Parameters and convergence": sections.convergence,
}


def report(
    fit: Any,
    path: str | Path,
    grid: Any = None,
    *,
    title: str | None = None,
    draws: int | None = None,
    progress: Progress | None = None,
) -> None:
    """Write the data, the model, its effects, maps, checks and convergence to an HTML file.

    Args:
        fit: A `Fit` or a `Selection`.
        path: The file. One that exists is replaced only once the new one is whole.
        grid: A table of cells to map. By default the fitted sites.
        title: The page's heading.
        draws: How many posterior draws the maps and the leave-one-out checks use. By default as
            many as `predict` and `loo` take, but fewer where each draw is expensive.
        progress: As for `Model.fit`.
    """
    is_selection = single(fit) is not fit
    check_writable(path)
    wanted = {name: fill for name, fill in _SECTIONS.items() if is_selection or name != "Selection"}
    parts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CovregWarning)
        subject = sections.Subject.of(fit, grid, draws)
        for done, (name, fill) in enumerate(wanted.items()):
            if progress:
                progress("Writing the report", done, len(wanted))
            parts.append({"heading": name, "template": fill.__name__, "content": fill(subject)})
    found = dict.fromkeys((each.category, str(each.message)) for each in caught)
    warned = [message for category, message in found if issubclass(category, CovregWarning)]
    text = render(
        "report.html",
        title=title or f"A Gaussian process for {fit.training.encoder.response_name}",
        doubts=list(dict.fromkeys([*fit.doubts, *warned])),
        notes=list(dict.fromkeys([*fit.notes, *single(fit).notes])),
        sections=parts,
        version=__version__,
    )
    with replacing(path) as temporary:
        temporary.write_text(text, "utf-8", errors="backslashreplace")
    for category, message in found:
        if issubclass(category, CovregWarning):
            warn(message)
        else:
            warnings.warn(message, category, stacklevel=2)
