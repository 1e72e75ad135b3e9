"""The report: one HTML page that needs no other file."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from covreg_jax import __version__
from covreg_jax.diagnostics.accessors import Fitted, single
from covreg_jax.errors import CovregWarning, warn
from covreg_jax.plot.html import sections
from covreg_jax.plot.html.rendering import render
from covreg_jax.plot.html.subject import Subject
from covreg_jax.plot.html.worries import Worry, of_errors, of_map
from covreg_jax.plot.maps.basemap import Basemap
from covreg_jax.plot.registry import suitable
from covreg_jax.runtime.jobs import Progress
from covreg_jax.util.atomic import check_writable, replacing

# Each function fills the template of its own name.
_SECTIONS = {
    "What was found": sections.findings,
    "Data": sections.data,
    "Selection": sections.selection,
    "Model": sections.model,
    "Components": sections.components,
    "What the covariates do": sections.effects,
    "Maps": sections.maps,
    "Checks of fit": sections.checks,
    "Parameters and convergence": sections.convergence,
}


def report(
    fit: Fitted,
    path: str | Path,
    grid: Any = None,
    *,
    title: str | None = None,
    basemap: Basemap | None = None,
    draws: int | None = None,
    reword: Callable[[str], str] = str,
    progress: Progress | None = None,
) -> None:
    """Write one HTML page: what was found and what to worry about, and then the evidence.

    Args:
        fit: A `Fit` or a `Selection`.
        path: The file. One that exists is replaced only once the new one is whole.
        grid: A table of cells to map. By default the fitted sites.
        title: The page's heading.
        basemap: Borders, a mask, a projection and units, as a `Basemap`.
        draws: How many posterior draws the maps and the leave-one-out checks use. By default as
            many as `predict` and `loo` take, but fewer where each draw is expensive.
        reword: A function of each warning and remedy. The command's puts flags for Python's names.
        progress: As for `Model.fit`.
    """
    is_selection = single(fit) is not fit
    check_writable(path)
    applies = {"Selection": is_selection, "Components": "shares" in suitable(fit)}
    wanted = {name: fill for name, fill in _SECTIONS.items() if applies.get(name, True)}
    parts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CovregWarning)
        subject = Subject.of(fit, grid, basemap, draws)
        for done, (name, fill) in enumerate(wanted.items()):
            if progress:
                progress("Writing the report", done, len(wanted))
            parts.append({"heading": name, "template": fill.__name__, "content": fill(subject)})
        own = [*of_errors(subject), *of_map(subject)]
    found = dict.fromkeys((each.category, str(each.message)) for each in caught)
    warned = [message for category, message in found if issubclass(category, CovregWarning)]
    # Second on the page, but made last: it holds the warnings that the other sections raised.
    doubts = list(dict.fromkeys(fit.doubts))
    others = [message for message in warned if message not in doubts]
    content = {
        "worries": [*map(Worry.of, doubts), *own, *map(Worry.of, others)],
        "notes": [n for n in dict.fromkeys([*fit.notes, *single(fit).notes]) if n not in doubts],
    }
    parts.insert(1, {"heading": "What to worry about", "template": "worries", "content": content})
    text = render(
        "report.html",
        title=title or f"A Gaussian process for {fit.training.encoder.response_name}",
        reword=reword,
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
