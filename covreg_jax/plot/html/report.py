"""The report: one HTML page that needs no other file."""

import warnings
from pathlib import Path
from typing import Any

from covreg_jax import __version__
from covreg_jax.diagnostics.accessors import single
from covreg_jax.errors import CovregWarning, warn
from covreg_jax.plot.html import sections
from covreg_jax.plot.html.markup import Html, bullets, page, tag
from covreg_jax.runtime.jobs import Progress
from covreg_jax.util.atomic import check_writable, replacing

_SECTIONS = {
    "Data": sections.data,
    "Selection": sections.selection,
    "Model": sections.model,
    "What the covariates do": sections.effects,
    "Maps": sections.maps,
    "Checks of fit": sections.checking,
    "Parameters and convergence": sections.convergence,
}


def report(
    fit: Any,
    path: str | Path,
    grid: Any = None,
    *,
    title: str | None = None,
    progress: Progress | None = None,
) -> None:
    """Write the data, the model, its effects, maps, checks and convergence to an HTML file."""
    is_selection = single(fit) is not fit
    check_writable(path)
    wanted = {
        name: write for name, write in _SECTIONS.items() if is_selection or name != "Selection"
    }
    links, parts = [], []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CovregWarning)
        grid = None if grid is None else fit.new_rows(grid, check=False)
        for done, (name, write) in enumerate(wanted.items()):
            if progress:
                progress("Writing the report", done, len(wanted))
            anchor = name.lower().replace(" ", "-")
            links.append(tag("a", name, href=f"#{anchor}"))
            parts.append(tag("section", tag("h2", name), *write(fit, grid), id=anchor))
    found = dict.fromkeys((each.category, str(each.message)) for each in caught)
    doubts = [message for category, message in found if issubclass(category, CovregWarning)]
    title = title or f"A Gaussian process for {fit.training.encoder.response_name}"
    text = page(
        title,
        tag("header", tag("h1", title), tag("nav", *links)),
        tag("main", *_notes(fit, doubts), *parts),
        tag("footer", f"Made by covreg-jax {__version__}."),
    )
    with replacing(path) as temporary:
        temporary.write_text(text, "utf-8", errors="backslashreplace")
    for category, message in found:
        if issubclass(category, CovregWarning):
            warn(message)
        else:
            warnings.warn(message, category, stacklevel=2)


def _notes(fit: Any, warned: list[str]) -> list[Html]:
    """Doubts come first, since they bear on everything below them."""
    doubts = dict.fromkeys([*fit.doubts, *warned])
    notes = dict.fromkeys([*fit.notes, *single(fit).notes])
    return [
        tag("h3", "Doubts") if doubts else Html(),
        bullets(doubts, class_="doubts"),
        tag("h3", "Notes") if notes else Html(),
        bullets(notes),
    ]
