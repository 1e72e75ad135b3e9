"""HTML in which all text is escaped, unless this module made it."""

import base64
import html
import io
from collections.abc import Iterable
from importlib.resources import files
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from covreg_jax.plot.style import number

_DPI, _CSS_DPI = 150, 100
_MOST_ROWS = 300
_EMPTY_TAGS = ("img", "meta")
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Html(str):
    """Finished markup. Every other string is text."""


def tag(name: str, /, *children: Any, **attributes: Any) -> Html:
    """An element. Write `class_` for class, and `_` for the hyphen in an attribute's name."""
    pairs = ((key.rstrip("_").replace("_", "-"), value) for key, value in attributes.items())
    opening = "".join(f' {key}="{html.escape(str(value))}"' for key, value in pairs if value)
    closing = "" if name in _EMPTY_TAGS else f"{joined(children)}</{name}>"
    return Html(f"<{name}{opening}>{closing}")


def joined(parts: Iterable[Any]) -> Html:
    return Html("".join(p if isinstance(p, Html) else html.escape(str(p)) for p in parts))


def bullets(items: Iterable[Any], **attributes: Any) -> Html:
    rows = [tag("li", item) for item in items]
    return tag("ul", *rows, **attributes) if rows else Html()


def table(frame: pd.DataFrame, marked: Iterable[bool] | None = None) -> Html:
    """The columns without the index, and the `marked` rows in bold."""
    kinds = ["number" * (dtype.kind in "iuf") for dtype in frame.dtypes]
    head = [tag("th", name, class_=kind) for name, kind in zip(frame, kinds, strict=True)]
    marks = [False] * len(frame) if marked is None else marked
    rows = []
    for row, mark in zip(frame[:_MOST_ROWS].itertuples(index=False), marks, strict=False):
        cells = [tag("td", _cell(v), class_=kind) for v, kind in zip(row, kinds, strict=True)]
        rows.append(tag("tr", *cells, class_="marked" * bool(mark)))
    whole = tag("table", tag("thead", tag("tr", *head)), tag("tbody", *rows))
    cut = tag("p", f"These are the first {_MOST_ROWS} of {len(frame):,} rows.")
    return tag("div", whole, cut if len(frame) > _MOST_ROWS else "", class_="table")


def picture(figure: Figure) -> Html:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=_DPI, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()
    words = " ".join(f"{figure.get_suptitle()}. {figure.get_supxlabel()}".split())
    width = round(figure.get_figwidth() * _CSS_DPI)
    return tag("figure", tag("img", src=source, alt=words, width=width))


def page(title: str, *body: Any) -> str:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", Html(files(__package__).joinpath("report.css").read_text("utf-8"))),
    )
    return "<!DOCTYPE html>\n" + tag("html", head, tag("body", *body), lang="en") + "\n"


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str):
        return value
    return "" if pd.api.types.is_scalar(value) and pd.isna(value) else number(value, 4)
