"""Labels with characters that the figure's font lacks, such as a column's Chinese name."""

from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.text import Text

# How the names begin of fonts for mathematics and other scripts, on Linux, macOS and Windows.
_FALLBACKS = (
    *("STIXGeneral", "Noto Sans CJK", "Noto Sans Devanagari", "Noto Sans Thai", "Droid Sans"),
    *("WenQuanYi", "Arial Unicode", "PingFang", "Hiragino Sans"),
    *("Microsoft YaHei", "Yu Gothic", "Malgun Gothic", "Nirmala UI", "Leelawadee"),
)


def cover_characters(figure: Figure) -> None:
    """matplotlib takes each glyph from the first family that has it, and warns if none does."""
    regular = {font.name for font in fontManager.ttflist if font.weight == 400}
    fallbacks = sorted(name for name in regular if name.startswith(_FALLBACKS))
    for text in figure.findobj(Text):
        if isinstance(text, Text) and not text.get_text().isascii():
            text.set_fontfamily([*text.get_fontfamily(), *fallbacks])
