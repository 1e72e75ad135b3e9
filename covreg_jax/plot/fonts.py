"""Labels with characters that the figure's font lacks, such as a column's Chinese name."""

from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from covreg_jax.errors import warn
from covreg_jax.util.names import values_text

_REGULAR = (400, "normal")


def cover_characters(figure: Figure) -> None:
    """Draw them in any installed font that has them, or else write their codes and say so."""
    spelled: dict[str, str] = {}
    for text in figure.findobj(Text):
        if isinstance(text, Text) and (lacking := _add_fonts(text)):
            label = text.get_text()
            spelled[label] = "".join(f"<U+{ord(c):04X}>" if c in lacking else c for c in label)
            text.set_text(spelled[label])
    if not spelled:
        return
    # Ticks take their labels from the axis again whenever they are drawn.
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        labels = axis.get_major_formatter().format_ticks(list(axis.get_majorticklocs()))
        if spelled.keys() & set(labels):
            axis.set_ticks(axis.get_majorticklocs(), [spelled.get(each, each) for each in labels])
    characters = dict.fromkeys(c for label, new in spelled.items() for c in label if c not in new)
    warn(
        f"No font that matplotlib knows has the characters {values_text(list(characters))}, so "
        "figures show their codes. Install a font that has them, such as Noto Sans, and delete the "
        "list of fonts in matplotlib.get_cachedir(), or rename the column or category."
    )


def _add_fonts(text: Text) -> set[str]:
    """Give a text the fonts that it needs. The result is the characters that none has."""
    lacking = {c for c in text.get_text() if not c.isascii() and not c.isspace()}
    if not lacking:
        return lacking
    families = list(text.get_fontfamily())
    for family in families:
        properties = text.get_fontproperties().copy()
        properties.set_family(family)
        lacking -= _characters(font_manager.findfont(properties))
    for font in font_manager.fontManager.ttflist:
        # The Last Resort font has a box for every character.
        usable = (font.weight, font.style) == _REGULAR and "Last Resort" not in font.name
        if lacking and usable and lacking & _characters(font.fname):
            lacking -= _characters(font.fname)
            families.append(font.name)
    text.set_fontfamily(families)
    return lacking


@cache
def _characters(path: str) -> frozenset[str]:
    return frozenset(map(chr, font_manager.get_font(path).get_charmap()))
