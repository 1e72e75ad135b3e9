"""The report: one HTML page that needs no other file."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from covreg_jax import __version__
from covreg_jax.diagnostics.accessors import Fitted, response_label, single, training_of
from covreg_jax.errors import CovregWarning, warn
from covreg_jax.plot.html import answer, sections
from covreg_jax.plot.html.rendering import render
from covreg_jax.plot.html.subject import Subject
from covreg_jax.plot.html.wording import plain
from covreg_jax.plot.html.worries import Worry, of_errors, of_map
from covreg_jax.plot.maps.basemap import Basemap
from covreg_jax.plot.maps.facets import At
from covreg_jax.plot.registry import suitable
from covreg_jax.runtime.jobs import Progress
from covreg_jax.util.atomic import check_writable, replacing

# Each function fills the template of its own name.
_SECTIONS = {
    "What was found": answer.findings,
    "The course in time": answer.course,
    "What the covariates do": answer.mean_effects,
    "Map of the uncertainty": sections.maps,
    "Data": sections.data,
    "Selection": sections.selection,
    "Model": sections.model,
    "Components": sections.components,
    "How near values are related": sections.covariance,
    "Checks of fit": sections.checks,
    "Parameters and convergence": sections.convergence,
}


def report(
    fit: Fitted,
    path: str | Path,
    grid: Any = None,
    *,
    exceed: float | Sequence[float] = (),
    by: str | Sequence[str] | None = None,
    regions: Any = None,
    weights: str | float | None = None,
    total: bool = False,
    per: str | None = None,
    at: At = None,
    title: str | None = None,
    basemap: Basemap | None = None,
    draws: int | None = None,
    reword: Callable[[str], str] | None = None,
    progress: Progress | None = None,
) -> None:
    """Write one HTML page: how much, where and how sure, what to worry about, and the evidence.

    Args:
        fit: A `Fit` or a `Selection`.
        path: The file. One that exists is replaced only once the new one is whole.
        grid: A table of cells, by default the fitted sites. If it has no times it takes the data's.
        exceed: Thresholds, in the response's own units.
        by: Columns that name regions or times, as for `Fit.average`.
        regions: Polygons, as for `Fit.average`.
        weights: A column or one number, such as the cells' area.
        total: Whether to give weighted sums too, at each time if there are several.
        per: A period such as "month", for maps of each one, as for `Fit.over_time`.
        at: The times of the small maps, as in `{"day": [12, 19]}`.
        title: The page's heading.
        basemap: Borders, a mask, a projection and units, as a `Basemap`.
        draws: How many posterior draws the maps and the leave-one-out checks use. By default as
            many as `predict` and `loo` take, but fewer where each draw is expensive.
        reword: A function of each warning and remedy. By default Python's names become words.
        progress: As for `Model.fit`.
    """
    training = training_of(fit)
    check_writable(path)
    parts = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CovregWarning)
        asked = {"regions": regions, "weights": weights, "total": total, "per": per}
        subject = Subject.of(fit, grid, basemap, draws, at=at, exceed=exceed, by=by, **asked)
        applies = {
            answer.course: bool(subject.question.steps),
            answer.mean_effects: len(subject.mean_effects) > 0,
            sections.selection: single(fit) is not fit,
            sections.components: "shares" in suitable(fit),
        }
        wanted = {name: fill for name, fill in _SECTIONS.items() if applies.get(fill, True)}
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
    worries = [*map(Worry.of, doubts), *own, *map(Worry.of, others)]
    told = {*doubts, *(worry.problem for worry in worries)}
    notes = dict.fromkeys([*fit.notes, *single(fit).notes, *subject.question.notes])
    content = {"worries": worries, "notes": [note for note in notes if note not in told]}
    parts.insert(1, {"heading": "What to worry about", "template": "worries", "content": content})
    text = render(
        "report.html",
        title=title or f"Estimates of {response_label(training)}",
        reword=reword or plain,
        worries=len(worries),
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
