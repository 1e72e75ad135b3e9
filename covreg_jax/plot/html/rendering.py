"""Filling the templates. Every value is escaped as text; markup stands in the templates alone."""

import base64
import io
from collections.abc import Callable
from typing import Any, NamedTuple

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from covreg_jax.errors import CovregError
from covreg_jax.plot.html.wording import plain
from covreg_jax.plot.style import number
from covreg_jax.util.names import count_text

_DPI, _CSS_DPI = 150, 100

Values = dict[str, Any]


class Picture(NamedTuple):
    """A figure as a PNG in base 64, or else the `error` that kept it from being drawn."""

    png: str = ""
    description: str = ""
    width: int = 0
    error: str = ""


def picture(function: Callable[..., Figure], *arguments: Any, **options: Any) -> Picture:
    try:
        figure = function(*arguments, **options)
    except CovregError as error:
        return Picture(error=str(error))
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=_DPI, metadata={"Software": None})
    words = " ".join(f"{figure.get_suptitle()}. {figure.get_supxlabel()}".split())
    width = round(figure.get_figwidth() * _CSS_DPI)
    return Picture(base64.b64encode(stream.getvalue()).decode(), words, width)


def render(template: str, /, **values: Any) -> str:
    return _TEMPLATES.get_template(template).render(values)


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, str):
        return value
    return "" if pd.api.types.is_scalar(value) and pd.isna(value) else number(value, 4)


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters |= {
    "number": number,
    "cell": _cell,
    "counted": count_text,
    "plain": plain,
    "formatted": format,
}
