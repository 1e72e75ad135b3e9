"""Users' names as the names of files, on any system."""

import hashlib
import re
from collections import Counter
from collections.abc import Iterable

_LONGEST = 60
_UNSAFE = re.compile(r"[^A-Za-z0-9_=,+.-]+")
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)  # of Windows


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
