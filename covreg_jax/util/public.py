"""What users see of an object: its members in completion, and its tables in a notebook."""

from html import escape
from typing import Any, ClassVar


class Public:
    """Completion lists `_public`, and not the members that only this package calls."""

    _public: ClassVar[tuple[str, ...]] = ()

    def __dir__(self) -> list[str]:
        return sorted({n for kind in type(self).__mro__ for n in vars(kind).get("_public", ())})


def as_text(*parts: Any) -> str:
    """Paragraphs and DataFrames, for a terminal."""
    shown = (p if isinstance(p, str) else p.to_string(**_NUMBERS) for p in parts)
    return "\n\n".join(filter(None, shown))


def as_html(*parts: Any) -> str:
    """The same for a notebook. Users' text is escaped."""
    shown = (f"<p>{escape(p)}</p>" if isinstance(p, str) else p.to_html(**_NUMBERS) for p in parts)
    return "\n".join(shown)


_NUMBERS: dict[str, Any] = {"float_format": "{:.4g}".format, "na_rep": ""}
