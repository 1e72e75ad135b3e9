"""Finding columns by the names that people type, and naming rows and values in messages."""

import difflib
import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from covreg_jax.errors import CovregError

_LONGEST_ITEM = 60
_LONGITUDE = re.compile(r"(^|[\W_]|decimal)(lon|long|lng|longitude)($|[\W_])")
_LATITUDE = re.compile(r"(^|[\W_]|decimal)(lat|latitude)($|[\W_])")

_LONGEST = 60
_UNSAFE = re.compile(r"[^A-Za-z0-9_=,+.-]+")
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)  # of Windows


def find_column(frame: pd.DataFrame, name: str) -> pd.Series:
    """The column called `name`, or else the only one that differs from it just in spelling."""
    return frame.iloc[:, column_position(frame, name)]


def column_position(frame: pd.DataFrame, name: str) -> int:
    names = [str(column) for column in frame.columns]
    matches = [i for i, other in enumerate(names) if other == name] or [
        i for i, other in enumerate(names) if name_key(other) == name_key(name)
    ]
    if not matches:
        raise CovregError(_unknown_column(name, names))
    if len(matches) > 1:
        raise CovregError(
            f"{len(matches)} columns could be {name!r}: {values_text([names[i] for i in matches])}."
            " Rename or remove all but one."
        )
    return matches[0]


def has_column(frame: pd.DataFrame, name: str) -> bool:
    return any(name_key(str(column)) == name_key(name) for column in frame.columns)


def name_key(name: str) -> str:
    """What is left of a name without its case, Unicode form and choice of separator."""
    folded = unicodedata.normalize("NFKC", name).casefold().replace("\ufeff", "")
    return re.sub(r"[\s._]+", "_", folded.strip())


def rows_text(labels: Iterable) -> str:
    """Rows by index label, such as "rows 4, 9", or "lines 4, 9" for an index named "line"."""
    index = labels if isinstance(labels, pd.Index) else pd.Index(list(labels))
    noun = "line" if index.name == "line" else "row"
    plural = "" if len(index) == 1 else "s"
    return f"{noun}{plural} {_first_few([str(label) for label in index[:5]], len(index))}"


def values_text(values: Sequence, most: int = 5) -> str:
    """The first few values, with text in quotes."""
    shown = [repr(str(v)) if isinstance(v, str) else str(v) for v in values[:most]]
    return _first_few(shown, len(values))


def count_text(count: int | np.integer, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def shorten(text: str) -> str:
    return text if len(text) <= _LONGEST_ITEM else text[:_LONGEST_ITEM] + "..."


def _first_few(shown: list[str], total: int) -> str:
    rest = f" and {total - len(shown):,} more" if total > len(shown) else ""
    return ", ".join(map(shorten, shown)) + rest


def _unknown_column(name: str, names: list[str]) -> str:
    by_key = {name_key(other): other for other in names}
    near = difflib.get_close_matches(name_key(name), by_key, n=3)
    hint = f" Did you mean {' or '.join(repr(by_key[key]) for key in near)}?" if near else ""
    return f"There is no column {name!r}.{hint} The columns are: {values_text(names, 30)}."


def named_as_degrees(lon: str, lat: str) -> bool:
    return bool(_LONGITUDE.search(name_key(lon)) and _LATITUDE.search(name_key(lat)))


def file_names(names: Iterable[str], taken: Iterable[str] = ()) -> dict[str, str]:
    """A different stem for each name, also where case is ignored. A plain name stays as it is."""
    names = list(names)
    counts = Counter(name.casefold() for name in (*names, *taken))
    return {
        name: name
        if name and name == _plain(name) and counts[name.casefold()] == 1
        else with_digest(name, name)
        for name in names
    }


def with_digest(label: str, identity: str) -> str:
    """What can be kept of the label, and then eight characters that follow from `identity`."""
    digest = hashlib.sha256(identity.encode(errors="replace")).hexdigest()[:8]
    return f"{_plain(label)}-{digest}".lstrip("-")


def _plain(name: str) -> str:
    plain = _UNSAFE.sub("_", name)[:_LONGEST].strip(".-")
    return f"_{plain}" if _DEVICE.match(plain) else plain
